"""Gmsh's own format. Plain files of versions 2.2 and 4.1 go through meshio, which starts sooner
than Gmsh and keeps the tag of each single cell. All other variants go to Gmsh."""

import codecs
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from meshes.errors import MeshError
from meshes.files.blocks import MOST_ENTITIES_AS_GROUPS, Contents, Label, rows_by_value
from meshes.readers import apart
from meshes.readers.others import from_meshio

_ONLY_FOR_GMSH = (b"$PartitionedEntities", b"$ParametricNodes")
# meshio would lay a view's values on the cells in turn, whatever cells they are meant for.
_VIEWS = (b"$NodeData", b"$ElementData")

type Tags = dict[tuple[int, int], list[int]]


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
            return _read_plain(data, version, binary == b"1", int(width))
        except MeshError:
            raise
        except Exception:  # Gmsh may know the variant, and otherwise says what is wrong
            pass
    return apart.read("by_gmsh", path)


def _read_plain(data: bytes, version: bytes, binary: bool, width: int) -> Contents:
    """meshio alone would keep only one group for each entity, so the entities are read here."""
    physical: Tags | None = None
    names = _names(data)
    section = re.search(rb"\$Entities\r?\n(.*?)\$EndEntities\r?\n", data, re.DOTALL)
    if version == b"4.1" and section:
        physical = _entities(section[1], binary, width)
        data = data[: section.start()] + data[section.end() :]
    data = data[: data.rindex(b"$EndElements")] + b"$EndElements\n"  # without the views
    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        Path(copy.name).write_bytes(data)
        contents = from_meshio(meshio.gmsh.read(copy.name))
    for block in contents.blocks:
        if block.degree == 3 or block.nodes.shape[1] in (14, 18):  # meshio reorders all others
            block.order = "gmsh"
    _add_groups(contents, physical, names)
    if physical and any(physical.values()) and max(physical)[0] > contents.dimension > 0:
        contents.notices.append(
            f"The geometry is {max(physical)[0]}D, but the file has only {contents.dimension}D "
            "cells, and they are the domain. Gmsh saves only the cells that are in physical groups."
        )
    return contents


def _names(data: bytes) -> dict[tuple[int, int], str]:
    section = data.partition(b"$EndPhysicalNames")[0].rpartition(b"$PhysicalNames")[2]
    lines = re.findall(rb'(?m)^(\d) +(\d+) +"(.*)"', section) if b"$PhysicalNames" in data else []
    return {(int(d), int(tag)): name.decode(errors="replace") for d, tag, name in lines if name}


def _add_groups(
    contents: Contents, physical: Tags | None, names: dict[tuple[int, int], str]
) -> None:
    """Without physical groups, a few entities stand in as numbered groups."""
    direct, entities = (
        [block.fields.pop(key) for block in contents.blocks if key in block.fields]
        for key in ("gmsh:physical", "gmsh:geometrical")
    )
    if physical is not None and any(physical.values()):
        tags = entities
    elif any(block.any() for block in direct):
        tags, physical = direct, None
    else:
        few = sum(len(np.unique(block)) for block in entities) <= MOST_ENTITIES_AS_GROUPS
        tags, physical = entities if few else [], None
    for block, values in zip(contents.blocks, tags, strict=False):
        for tag, rows in rows_by_value(values).items():
            numbers = physical.get((block.dimension, tag), []) if physical else [tag]
            for number in filter(None, numbers):
                name = names.get((block.dimension, number), str(number))
                block.groups[Label(name, number)] = rows
    contents.point_fields.pop("gmsh:dim_tags", None)


def _entities(section: bytes, binary: bool, width: int) -> Tags:
    """The physical tags of each (dimension, entity)."""
    stream, words = io.BytesIO(section), iter(section.split())

    def take(kind: str, count: int = 1) -> list[int]:
        dtype = np.dtype({"size": f"u{width}", "tag": "i4", "real": "f8"}[kind])
        if binary:
            values = np.frombuffer(stream.read(count * dtype.itemsize), dtype).tolist()
        else:
            values = [next(words) for _ in range(count)]
        return [] if kind == "real" else [abs(int(value)) for value in values]

    tags: Tags = {}
    for dimension, count in enumerate(take("size", 4)):
        for _ in range(count):
            (entity,) = take("tag")
            take("real", 6 if dimension else 3)
            tags[dimension, entity] = take("tag", *take("size"))
            if dimension:
                take("tag", *take("size"))
    return tags
