"""Nastran bulk data in small, large or free fields. Each property number is a group.

Gmsh's reader passes over cards in silence and misreads some large fields, so it is not used.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from meshes.errors import MeshError, damaged, quoted, unsupported
from meshes.files.blocks import (
    AXISYMMETRIC,
    MOST_GROUPS,
    Block,
    Contents,
    Label,
    Numbering,
    rows_by_value,
)
from meshes.files.cell_types import CORNERS, DEGREES, UPRIGHT_EDGES_FIRST
from meshes.readers.guard import blaming, read_text

# The kind of cell, and the most nodes that the card has.
_ELEMENTS = {
    **dict.fromkeys(("CBAR", "CBEAM", "CROD", "CTUBE"), ("interval", 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3", "CTRAX3"), ("triangle", 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6", "CTRAX6", "CTRIAX"), ("triangle", 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), ("quadrilateral", 4)),
    "CQUADX4": ("quadrilateral", 4),
    **dict.fromkeys(("CQUAD8", "CPLSTN8", "CPLSTS8", "CQUADX8"), ("quadrilateral", 8)),
    **dict.fromkeys(("CQUAD", "CQUAD9", "CQUADX"), ("quadrilateral", 9)),
    **dict.fromkeys(("CPYRA", "CPYRAM"), ("pyramid", 13)),
    "CPENTA": ("prism", 15),
    "CTETRA": ("tetrahedron", 10),
    "CHEXA": ("hexahedron", 20),
}
_OTHER_ELEMENTS = re.compile(r"C(TRIA|TRAX|QUAD|HEX|PENT|PYRA|ONROD|BEND|BEAM|AXIF)")
_AXISYMMETRIC = re.compile(r"C(TRAX|TRIAX|QUADX)")
# Nodes, and what gives no cell or group: properties, materials, loads, axes and settings.
_HARMLESS = re.compile(
    r"GRID$|GRDSET|ENDDATA|P|MAT|CORD|CONM|SPC|FORCE|MOMENT|GRAV|LOAD|TEMP|TABLE|EIG|NLPARM"
)
_DATA_COLUMNS = range(8, 72)

type Card = list[str]  # its name, and then its fields


def read(path: Path) -> Contents:
    """Read the GRID and element cards. Others that may matter, as RBE2, get a notice."""
    cards = list(_cards(read_text(path).upper()))
    names = {name for name, *_ in cards}
    _refuse(cards, names)
    with blaming(lambda error: damaged(f"a field holds no proper number ({error})")):
        grids = [[*card, *[""] * 5] for card in cards if card[0] == "GRID"]
        nodes = Numbering([int(grid[1]) for grid in grids])
        points = np.reshape([[_real(word) for word in grid[3:6]] for grid in grids], (-1, 3))
        contents = Contents(points, list(_blocks(cards, nodes)))
    if "ENDDATA" not in names:
        contents.notices.append("The file does not end with ENDDATA, so it may be truncated.")
    if others := sorted(name for name in names - _ELEMENTS.keys() if not _HARMLESS.match(name)):
        contents.notices.append(f"The file's {quoted(others)} entries were left out.")
    if any(map(_AXISYMMETRIC.match, names)):
        contents.notices.append(AXISYMMETRIC)
        if not points[:, 1].any():  # some have z as their axis
            contents.points = points[:, [0, 2, 1]]
    return contents


def _cards(text: str) -> Iterator[Card]:
    """Yield the cards. A line that begins with +, *, a comma or an empty field continues one."""
    card: Card = []
    for line in re.split(r"(?m)^ *BEGIN +BULK.*$", text, maxsplit=1)[-1].splitlines():
        line = line.partition("$")[0].expandtabs(8)
        if not line.strip():
            continue
        head, *fields = _fields(line)
        if not head or head[0] in "+*":
            card += fields if card else []
            continue
        if card:
            yield card
        card = [head.rstrip("*_ "), *fields]  # meshio ends the names of quadratic cells with _
        if head == "ENDDATA":
            break
    if card:
        yield card


def _fields(line: str) -> list[str]:
    """Return a line's first field, and then eight small or four large ones."""
    free = "," in line and not line.startswith("INCLUDE")
    head, *given = (word.strip() for word in (line.split(",") if free else [line[:8]]))
    width = 16 if "*" in head else 8
    starts = _DATA_COLUMNS[::width]
    if not free:
        return [head, *(line[start : start + width].strip() for start in starts)]
    if len(given) == len(starts) + 1 and not given[-1].isdecimal():
        given.pop()  # the mark that the next line begins with
    return [head, *given, *[""] * (len(starts) - len(given))]


def _real(word: str) -> float:
    """Read a real. Nastran also writes 1.5E-3 as 1.5-3 or 1.5D-3, and zero as nothing."""
    return float(re.sub(r"(?<=[\d.])(?=[+-])", "E", word.replace("D", "E")) or 0)


def _refuse(cards: list[Card], names: set[str]) -> None:
    """Refuse the cards that would make the mesh wrong if they were left out."""
    if "INCLUDE" in names:
        raise MeshError("Nastran's INCLUDE is not followed. Export the model as one file.")
    if any(name.startswith("=") for name in names):
        raise MeshError("Nastran's replication, by = and *, is not read. Export each entry whole.")
    if others := sorted(filter(_OTHER_ELEMENTS.match, names - _ELEMENTS.keys())):
        raise unsupported(others[0])
    if any(system.lstrip("0") for name, _, system, *_ in cards if name in ("GRID", "GRDSET")):
        raise MeshError(
            "its nodes are given in local coordinate systems, which are not read. Export the "
            "mesh in the basic system (CP = 0)."
        )


def _blocks(cards: list[Card], nodes: Numbering) -> Iterator[Block]:
    by_type: dict[tuple[str, int], list[list[int]]] = {}
    for name, number, tag, *fields in (card for card in cards if card[0] in _ELEMENTS):
        kind, most = _ELEMENTS[name]
        listed = [int(word or 0) for word in fields[:most]]
        while len(listed) > CORNERS[kind] and not listed[-1]:
            listed.pop()
        if 0 in listed or DEGREES[kind].get(len(listed)) not in (1, 2):
            raise MeshError(f"{name} {int(number)} lacks some of its nodes.")
        by_type.setdefault((kind, len(listed)), []).append([int(tag or 0), *listed])
    for (kind, count), rows in by_type.items():
        tags, numbers = np.hsplit(np.array(rows, dtype=np.int64), [1])
        numbers = numbers[:, UPRIGHT_EDGES_FIRST.get((kind, count), slice(None))]
        groups = {Label(str(tag), tag): own for tag, own in rows_by_value(tags).items() if tag}
        if len(groups) > MOST_GROUPS:
            raise MeshError(f"it has more than {MOST_GROUPS:,} properties, and each is a region.")
        yield Block(kind, nodes.rows(numbers), groups)
