"""Netgen's .vol files, with the names of their materials and boundaries."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.errors import MeshError, damaged, quoted, unsupported
from meshes.files.blocks import Block, Contents, Label, gather, rows_by_value
from meshes.readers.guard import Lines, blaming

# By dimension and number of nodes: the kind, and where VTK's nodes stand in Netgen's cell.
# fmt: off
_TYPES = {
    (0, 1): ("point", [0]),
    (1, 2): ("interval", [0, 1]),
    (2, 3): ("triangle", [0, 1, 2]),
    (2, 6): ("triangle", [0, 1, 2, 5, 3, 4]),
    (2, 4): ("quadrilateral", [0, 1, 2, 3]),
    (2, 8): ("quadrilateral", [0, 1, 2, 3, 4, 7, 5, 6]),
    (3, 4): ("tetrahedron", [0, 2, 1, 3]),
    (3, 10): ("tetrahedron", [0, 2, 1, 3, 5, 7, 4, 6, 9, 8]),
    (3, 5): ("pyramid", [0, 3, 2, 1, 4]),
    (3, 6): ("prism", [0, 2, 1, 3, 5, 4]),
    (3, 8): ("hexahedron", [0, 3, 2, 1, 4, 7, 6, 5]),
    (3, 20): ("hexahedron", [0, 3, 2, 1, 4, 7, 6, 5, 10, 9, 11, 8, 16, 19, 18, 17, 14, 13, 15, 12]),
}
# fmt: on
_CELL_SECTIONS = ("pointelements", "edgesegments", "surfaceelements", "volumeelements")
_CODIMENSIONS = {"materials": 0, "bcnames": 1, "cd2names": 2, "cd3names": 3}
_HARMLESS = ("geomtype", "face", "edgedescriptors", "singular_", "identification", "meshsize")
_UNNAMED = "default"
_LEFT_OUT = {
    "curvedelements": "Netgen's curved elements are read as straight. Save after SecondOrder().",
    "identifications": "Netgen's periodic identifications were left out.",
}

type Cell = tuple[int, int, list[int]]  # its dimension, its tag and its nodes


def read(path: Path) -> Contents:
    """Read the sections of points, cells and names, and name any unknown one."""
    lines = Lines(path, comment="#")
    if lines.next() != "mesh3d":
        raise MeshError('it does not begin with "mesh3d", as a Netgen mesh does.')
    dimension, points, notices = 3, [], []
    cells: list[Cell] = []
    names: dict[tuple[int, int], str] = {}
    lines_per_segment = 1
    with blaming(lines.fault):
        for section in lines:
            if section == "endmesh":
                break
            if section == "dimension":
                dimension = int(lines.next())
            elif section == "points":
                points = [_point(line) for line in lines.take(int(lines.next()))]
            elif section.startswith(_CELL_SECTIONS):
                cells += _cells(section, lines, lines_per_segment, dimension)
            elif section in _CODIMENSIONS:
                for line in lines.take(int(lines.next())):
                    tag, *name = line.split(maxsplit=1)
                    keeps_number = section == "cd2names" and name in ([], [_UNNAMED])
                    own = tag if keeps_number else "".join(name)
                    names[dimension - _CODIMENSIONS[section], int(tag)] = own
            elif section.split() == ["surf1", "surf2", "p1", "p2"]:  # a heading of early versions
                lines_per_segment = 2
            elif section in _LEFT_OUT:
                notices += [_LEFT_OUT[section]] if lines.next() != "0" else []
            elif section.isidentifier() and not section.startswith(_HARMLESS):
                notices.append(f"Netgen's section {quoted([section])} was left out.")
        else:
            notices.append('The file does not end with "endmesh", so it may be truncated.')
        blocks = list(_blocks(cells, names))
    if not points:
        raise damaged("it has no points")
    return Contents(np.array(points), blocks, notices=notices)


def _point(line: str) -> list[float]:
    return [float(word) for word in [*line.split(), "0", "0"][:3]]


def _cells(section: str, lines: Lines, lines_per_segment: int, axes: int) -> Iterator[Cell]:
    for line in lines.take(int(lines.next())):
        words = line.split()
        if section == "pointelements":
            dimension, tag, nodes = 0, int(words[1]), words[:1]
        elif section == "edgesegmentsgi3":
            dimension, tag, nodes = 1, int(words[-1]) + 1, words[:2]
        elif section.startswith("edgesegments"):
            edge = 8 if axes == 3 and section == "edgesegmentsgi2" else 0  # else its boundary
            dimension, tag, nodes = 1, int(words[edge]), [words[2], words[3]]
            list(lines.take(lines_per_segment - 1))
        elif section.startswith("surfaceelements"):
            dimension, tag, nodes = 2, int(words[1]), _counted(words[4:])
        else:
            dimension, tag, nodes = 3, int(words[0]), _counted(words[1:])
        yield dimension, tag, [int(node) - 1 for node in nodes]


def _counted(words: list[str]) -> list[str]:
    """Return as many words after the first as that one says."""
    return [words[1 + k] for k in range(int(words[0]))]


def _blocks(cells: list[Cell], names: dict[tuple[int, int], str]) -> Iterator[Block]:
    by_type: dict[tuple[int, int], list[Cell]] = {}
    for cell in cells:
        dimension, _, nodes = cell
        by_type.setdefault((dimension, len(nodes)), []).append(cell)
    for (dimension, count), alike in by_type.items():
        if (dimension, count) not in _TYPES:
            raise unsupported(f"{dimension}D cell of {count} nodes")
        kind, order = _TYPES[dimension, count]
        _, tags, listed = zip(*alike, strict=True)
        own = {tag: name for (d, tag), name in names.items() if d == dimension}
        bearers = Counter(own.values())
        parts = rows_by_value(np.array(tags, dtype=np.int64)).items()
        groups = gather((_label(tag, own, bearers), rows) for tag, rows in parts)
        yield Block(kind, np.array(listed, dtype=np.int64)[:, order], groups)


def _label(tag: int, names: dict[int, str], bearers: Counter[str]) -> Label:
    """Return a tag's label. Tags of one name are one group; if nothing is named, numbers serve."""
    name = names.get(tag) or _UNNAMED
    if not bearers.keys() - {"", _UNNAMED}:
        return Label(str(tag), tag)
    return Label(name, tag if bearers[name] == 1 else None)
