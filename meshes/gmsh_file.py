"""Gmsh files through meshio, which alone would keep only one group for each entity of 4.1."""

import codecs
import io
import re
import tempfile
from pathlib import Path

import meshio
import numpy as np

from meshes.blocks import Block, Contents, Label, rows_by_tag
from meshes.domain import MeshError

MAX_ENTITIES_AS_GROUPS = 100

type Tags = dict[tuple[int, int], list[int]]


def read_gmsh(path: Path) -> Contents:
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8)
    if b"$EndElements" not in data:
        raise MeshError("it is truncated, or has no elements.")
    version, binary, width = data[data.index(b"$MeshFormat") :][:64].split()[1:4]
    physical: Tags | None = None
    section = re.search(rb"\$Entities\r?\n(.*?)\$EndEntities\r?\n", data, re.DOTALL)
    if version == b"4.1" and section:
        physical = _entities(section[1], binary == b"1", int(width))
        data = data[: section.start()] + data[section.end() :]
    with tempfile.NamedTemporaryFile(suffix=".msh") as copy:
        Path(copy.name).write_bytes(data)
        mesh = meshio.gmsh.read(copy.name)
    return Contents(mesh.points, _blocks(mesh, physical, _names(data)))


def _names(data: bytes) -> dict[tuple[int, int], str]:
    section = data.partition(b"$EndPhysicalNames")[0].rpartition(b"$PhysicalNames")[2]
    lines = re.findall(rb'(?m)^(\d) +(\d+) +"(.*)"', section) if b"$PhysicalNames" in data else []
    return {(int(d), int(tag)): name.decode(errors="replace") for d, tag, name in lines if name}


def _blocks(
    mesh: meshio.Mesh, physical: Tags | None, names: dict[tuple[int, int], str]
) -> list[Block]:
    """Without physical groups, a few entities stand in as numbered groups."""
    direct, entities = (
        mesh.cell_data.get(f"gmsh:{key}", []) for key in ("physical", "geometrical")
    )
    if physical is not None and any(physical.values()):
        tags = entities
    elif any(block.any() for block in direct):
        tags, physical = direct, None
    else:
        few = sum(len(np.unique(block)) for block in entities) <= MAX_ENTITIES_AS_GROUPS
        tags, physical = entities if few else [], None
    blocks = [Block(cells.type, cells.data) for cells in mesh.cells]
    for block, cells, values in zip(blocks, mesh.cells, tags, strict=False):
        for tag, rows in rows_by_tag(values).items():
            for number in filter(None, physical.get((cells.dim, tag), []) if physical else [tag]):
                block.groups[Label(names.get((cells.dim, number), str(number)), number)] = rows
    return blocks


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
