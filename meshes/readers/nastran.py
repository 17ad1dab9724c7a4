"""Nastran bulk data, through Gmsh. Each property number is a group. This runs apart.

Gmsh passes over the cards that it does not know, so the cards that would matter are refused here.
"""

import re
from pathlib import Path

from meshes.blocks import MOST_GROUPS, Contents
from meshes.errors import MeshError, quoted
from meshes.readers import by_gmsh
from meshes.readers.guard import read_text

_READ = {"CBAR", "CROD", "CBEAM", "CTRIA3", "CTRIA6", "CQUAD4", "CQUAD8", "CTETRA", "CHEXA"}
_READ |= {"CPENTA", "CPYRAM"}  # so that they are refused as the cells that they are
_ELEMENT = re.compile(r"C(TRIA|TRAX|QUAD|PLST|SHEAR|HEX|TETR|PENT|PYRA|TUBE|ONROD|BEND|AXIF)")
_LINK = re.compile(r"RB[AE]|RROD|MPC$|CELAS|CBUSH|CGAP|CWELD|CHBDY")


def read(path: Path) -> Contents:
    lines = _bulk(read_text(path).upper())
    cards = {match[0] for line in lines if (match := re.match(r"[A-Z][A-Z0-9]*", line))}
    if "INCLUDE" in cards:
        raise MeshError("Nastran's INCLUDE is not followed. Export the model as one file.")
    if unknown := sorted(card for card in cards - _READ if _ELEMENT.match(card)):
        raise MeshError(
            f"its Nastran elements {quoted(unknown)} are not read. Export the mesh with "
            "CTRIA3, CTRIA6, CQUAD4, CQUAD8, CTETRA or CHEXA."
        )
    if any(_coordinate_system(line) for line in lines if line.startswith(("GRID", "GRDSET"))):
        raise MeshError(
            "its nodes are given in local coordinate systems, which are not read. Export the "
            "mesh in the basic system (CP = 0)."
        )
    with by_gmsh.opened("\n".join([*lines, ""]).encode(), ".bdf"):
        contents, _ = by_gmsh.contents(MOST_GROUPS)
    if "ENDDATA" not in cards:
        contents.notices.append("The file does not end with ENDDATA, so it may be truncated.")
    if links := sorted(filter(_LINK.match, cards)):
        contents.notices.append(f"The file's {quoted(links)} entries were left out.")
    return contents


def _bulk(text: str) -> list[str]:
    """The lines of the bulk section, without comments."""
    text = re.split(r"(?m)^BEGIN +BULK.*$", text, maxsplit=1)[-1]
    lines = (line.partition("$")[0].expandtabs(8) for line in text.splitlines())
    return [line for line in lines if line.strip()]


def _coordinate_system(line: str) -> str:
    """The third field of a card, in free, large or small format; empty for the basic system."""
    if "," in line:
        field = [*line.split(","), ""][2]
    else:
        width = 16 if "*" in line[:8] else 8
        field = line[8 + width : 8 + 2 * width]
    return field.strip().lstrip("0")
