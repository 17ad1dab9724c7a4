"""Gmsh's own format. Plain files of versions 2.2 and 4.1 are read without Gmsh, which takes a
process of its own and loses the tags of single cells. All other variants go to Gmsh."""

import codecs
import re
import tempfile
from pathlib import Path

import numpy as np

from meshes.errors import MeshError
from meshes.files.blocks import MOST_ENTITIES_AS_GROUPS, Contents, Indices, Label, rows_by_value
from meshes.readers import apart, msh_4

_ONLY_FOR_GMSH = (b"$PartitionedEntities", b"$ParametricNodes")
_VIEWS = (b"$NodeData", b"$ElementData")


def read(path: Path, with_views: bool) -> Contents:
    """Read a .msh file. Its views become fields only `with_views`, since they need Gmsh."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if b"$EndElements" not in data and b"$ENDELM" not in data:
        raise MeshError("it is truncated, or has no elements.")
    contents = _read(path, data, with_views)
    if re.search(rb"\$Periodic\r?\n(?!0\s|\0)", data):
        contents.notices.append(
            "The file's periodic links were left out: those boundaries need conditions like others."
        )
    return contents


def _read(path: Path, data: bytes, with_views: bool) -> Contents:
    header = re.search(rb"\$MeshFormat\s+(2[.\d]*|4\.1)\s+([01])\s+([48])\s", data)
    only_for_gmsh = _ONLY_FOR_GMSH + _VIEWS if with_views else _ONLY_FOR_GMSH
    if header and not any(section in data for section in only_for_gmsh):
        version, binary, width = header.groups()
        try:
            return _read_plain(data, version, int(width) if binary == b"1" else None)
        except MeshError:
            raise
        except Exception:  # Gmsh may know the variant, and otherwise says what is wrong
            pass
    return apart.read("by_gmsh", path)


def _read_plain(data: bytes, version: bytes, width: int | None) -> Contents:
    """Read the cells and their groups. `width` is that of a size in a binary file."""
    physical, of_cells = None, list[Indices]()
    if version == b"4.1":
        (contents, entities), physical = msh_4.read(data, width), msh_4.physical_tags(data, width)
    else:
        contents, entities, of_cells = _read_version_2(data)
    if physical and any(physical.values()):
        _add_groups(contents, entities, _names(data), physical)
    elif any(tags.any() for tags in of_cells):
        _add_groups(contents, of_cells, _names(data))
    elif sum(len(np.unique(tags)) for tags in entities) <= MOST_ENTITIES_AS_GROUPS:
        _add_groups(contents, entities, _names(data))  # a few entities stand in as groups
    if physical and any(physical.values()) and max(physical)[0] > contents.dimension > 0:
        contents.notices.append(
            f"The geometry is {max(physical)[0]}D, but the file has only {contents.dimension}D "
            "cells, and they are the domain. Gmsh saves only the cells that are in physical groups."
        )
    return contents


def _read_version_2(data: bytes) -> tuple[Contents, list[Indices], list[Indices]]:
    """Return the cells, and for each block its cells' entities and their physical tags."""
    import meshio  # slow to import

    from meshes.readers.others import from_meshio

    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        # meshio would lay a view's values on the cells in turn, whatever cells they are meant for.
        Path(copy.name).write_bytes(data[: data.rindex(b"$EndElements")] + b"$EndElements\n")
        contents = from_meshio(meshio.gmsh.read(copy.name))
    for block in contents.blocks:
        if block.degree == 3 or block.nodes.shape[1] in (14, 18):  # meshio reorders all others
            block.order = "gmsh"
    entities, physical = (
        [block.fields.pop(key) for block in contents.blocks if key in block.fields]
        for key in ("gmsh:geometrical", "gmsh:physical")
    )
    return contents, entities, physical


def _names(data: bytes) -> dict[tuple[int, int], str]:
    section = data.partition(b"$EndPhysicalNames")[0].rpartition(b"$PhysicalNames")[2]
    lines = re.findall(rb'(?m)^(\d) +(\d+) +"(.*)"', section) if b"$PhysicalNames" in data else []
    return {(int(d), int(tag)): name.decode(errors="replace") for d, tag, name in lines if name}


def _add_groups(
    contents: Contents,
    tags: list[Indices],
    names: dict[tuple[int, int], str],
    physical: msh_4.Tags | None = None,
) -> None:
    """Group each block's cells by their tags, or by the `physical` tags that these stand for."""
    for block, values in zip(contents.blocks, tags, strict=False):
        for tag, rows in rows_by_value(values).items():
            numbers = physical.get((block.dimension, tag), []) if physical else [tag]
            for number in filter(None, numbers):
                name = names.get((block.dimension, number), str(number))
                block.groups[Label(name, number)] = rows
