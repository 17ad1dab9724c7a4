"""What the name of an element type says of its shape, and the faces of each shape."""

import re
from typing import NamedTuple

from meshes.errors import unsupported
from meshes.files.cell_types import DEGREES, DIMENSIONS

# The dimension of each family. The number after it counts the nodes.
_FAMILIES = {
    3: r"(?:D?C|DCC|AC|EMC|Q)3D|C3D",
    2: r"(?:DCC?|AC|EMC|WARP)2D|CPEG|CP[ES]|(?:DCC?|A?C|CG)AX|D?S|STRI|(?:SF)?M3D|R3D",
    1: r"T[23]D|DCC?1D|DCCAX|AC1D|R2D|RB[23]D|RAX",
}
_BEAM = re.compile(r"(?:B|PIPE|FRAME)[23]([123D])")
# They join or weigh nodes, and fill no space.
_DISCRETE = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT")
# Abaqus has the centre before the faces, and the faces in the order of their numbers.
_HEXAHEDRON_TO_VTK = [*range(20), 26, 24, 23, 25, 21, 22, 20]

# The corners of the faces S1, S2, …
FACES = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 2], [0, 3, 1], [1, 3, 2], [2, 3, 0]],
    "hexahedron": [
        [0, 1, 2, 3], [4, 7, 6, 5], [0, 4, 5, 1], [1, 5, 6, 2], [2, 6, 7, 3], [3, 7, 4, 0]
    ],
    "prism": [[0, 1, 2], [3, 5, 4], [0, 3, 4, 1], [1, 4, 5, 2], [2, 5, 3, 0]],
    "pyramid": [[0, 1, 2, 3], [0, 4, 1], [1, 4, 2], [2, 4, 3], [3, 4, 0]],
}  # fmt: skip


class Shape(NamedTuple):
    """The kind of cell that an element type has, and the order of its nodes."""

    kind: str
    to_vtk: list[int]  # where each of VTK's nodes stands in the element
    is_beam: bool = False  # then a node that gives its orientation may follow


def shape_of(element_type: str) -> Shape | None:
    """Return the shape of an element type, or None for a discrete one such as a spring."""
    name = element_type.upper().replace("STRI65", "STRI6")
    if _DISCRETE.match(name):
        return None
    if beam := _BEAM.match(name):
        return Shape("interval", [0, 2, 1] if beam[1] == "2" else [0, 1], is_beam=True)
    for dimension, family in _FAMILIES.items():
        if match := re.match(rf"(?:{family})(\d\d?)(?!\d)", name):
            count = int(match[1])
            for kind, degrees in DEGREES.items():
                if DIMENSIONS[kind] == dimension and degrees.get(count) in (1, 2):
                    return Shape(kind, _to_vtk(kind, count))
    raise unsupported(element_type)


def _to_vtk(kind: str, count: int) -> list[int]:
    special = {("interval", 3): [0, 2, 1], ("hexahedron", 27): _HEXAHEDRON_TO_VTK}
    return special.get((kind, count), list(range(count)))
