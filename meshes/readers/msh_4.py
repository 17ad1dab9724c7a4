"""The sections of Gmsh's format 4.1, in text or binary. Each is one stream of numbers."""

import re
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from meshes.files.blocks import Block, Contents, Numbering
from meshes.files.cell_types import OF_GMSH_TYPE

type Tags = dict[tuple[int, int], list[int]]
"""The physical tags of each (dimension, entity)."""
type Kind = Literal["size", "tag", "real"]


class _Section:
    """A section gives its numbers in turn, and raises a ValueError if they run out."""

    def __init__(self, data: bytes, name: bytes, width: int | None) -> None:
        """`width` is that of a size in a binary file, and None in text."""
        (start,) = re.finditer(rb"\$" + name + rb"[ \t]*\r?\n", data)
        self._data, self._width = data[start.end() : data.index(b"$End" + name)], width
        self._place = 0
        if width is None:
            # Whole numbers are read four times as fast.
            self._text = np.fromstring(self._data, int if name == b"Elements" else float, sep=" ")

    def take(self, kind: Kind, count: int) -> NDArray[Any]:
        """Return the next numbers, as integers unless they are real."""
        if self._width is None:
            values = self._text[self._place : self._place + count]
            self._place += count
        else:
            dtype = {"size": f"u{self._width}", "tag": "i4", "real": "f8"}[kind]
            values = np.frombuffer(self._data, dtype, count, self._place)
            self._place += values.nbytes
        if len(values) != count:
            raise ValueError("the section ends too soon")
        return values if kind == "real" else values.astype(np.int64, copy=False)

    def whole(self, kind: Kind, count: int = 1) -> list[int]:
        """Return the next few integers."""
        return [int(value) for value in self.take(kind, count)]


def read(data: bytes, width: int | None) -> tuple[Contents, list[NDArray[Any]]]:
    """Return the nodes and cells, and for each block the entity that each of its cells is in."""
    section = _Section(data, b"Nodes", width)
    numbers, points = [], []
    for _ in range(section.whole("size", 4)[0]):
        _, _, is_parametric = section.whole("tag", 3)
        if is_parametric:
            raise ValueError("the nodes have parametric coordinates")
        (count,) = section.whole("size")
        numbers.append(section.take("size", count))
        points.append(section.take("real", 3 * count).reshape(count, 3))
    nodes, contents = Numbering(np.concatenate(numbers)), Contents(np.concatenate(points), [])

    section, entities = _Section(data, b"Elements", width), []
    for _ in range(section.whole("size", 4)[0]):
        _, entity, cell_type = section.whole("tag", 3)
        (count,), (kind, size) = section.whole("size"), OF_GMSH_TYPE[cell_type]
        rows = section.take("size", count * (1 + size)).reshape(count, 1 + size)
        contents.blocks.append(Block(kind, nodes.rows(rows[:, 1:]), order="gmsh"))
        entities.append(np.full(count, entity))
    return contents, entities


def physical_tags(data: bytes, width: int | None) -> Tags | None:
    """Return the physical tags of the entities, or None if the file lists no entities."""
    if b"$Entities" not in data:
        return None
    section, tags = _Section(data, b"Entities", width), {}
    for dimension, count in enumerate(section.whole("size", 4)):
        for _ in range(count):
            (entity,) = section.whole("tag")
            section.take("real", 6 if dimension else 3)  # its bounding box
            tags[dimension, entity] = list(map(abs, section.whole("tag", *section.whole("size"))))
            if dimension:
                section.take("tag", *section.whole("size"))  # the entities that bound it
    return tags
