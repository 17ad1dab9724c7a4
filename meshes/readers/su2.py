"""SU2's text meshes. Each marker is a boundary."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.errors import MeshError, damaged
from meshes.files.blocks import Block, Contents, Label
from meshes.files.cell_types import CORNERS
from meshes.readers.guard import Lines, blaming

# SU2 uses VTK's numbers.
_KINDS = {1: "point", 3: "interval", 5: "triangle", 9: "quadrilateral", 10: "tetrahedron"}
_KINDS |= {12: "hexahedron", 13: "prism", 14: "pyramid"}


def read(path: Path) -> Contents:
    """Read a mesh of one zone. A marker whose name is no number is numbered by its position."""
    lines = Lines(path, comment="%")
    axes, markers, stated_markers, marker = 3, 0, None, Label("")
    points: list[list[float]] = []
    blocks: list[Block] = []
    with blaming(lines.fault):
        for line in lines:
            key, _, value = (part.strip() for part in line.partition("="))
            if key == "NZONE" and int(value) > 1:
                raise MeshError("it has several SU2 zones. Export each zone as a file of its own.")
            if key == "NDIME":
                axes = int(value)
            elif key == "NPOIN":
                rows = map(str.split, lines.take(int(value.split()[0])))
                points = [[float(words[axis]) for axis in range(axes)] for words in rows]
            elif key == "NELEM":
                blocks += _blocks(lines, int(value), None)
            elif key == "NMARK":
                stated_markers = int(value)
            elif key == "MARKER_TAG":
                marker = Label(value, int(value) if value.isdecimal() else markers + 1)
            elif key == "MARKER_ELEMS":
                blocks += _blocks(lines, int(value), marker)
                markers += 1
    if not points or stated_markers is None or markers < stated_markers:
        raise damaged("it lacks its points or some of its markers")
    return Contents(np.array(points), blocks)


def _blocks(lines: Lines, count: int, label: Label | None) -> Iterator[Block]:
    cells: dict[str, list[list[int]]] = {}
    for line in lines.take(count):
        number, *nodes = map(int, line.split())
        kind = _KINDS[number]
        cells.setdefault(kind, []).append([nodes[k] for k in range(CORNERS[kind])])
    for kind, listed in cells.items():
        yield Block(kind, np.array(listed), {label: np.arange(len(listed))} if label else {})
