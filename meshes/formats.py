"""Open a mesh file of any format, on one rank."""

import contextlib
import io
import warnings
from pathlib import Path

import meshio
import numpy as np

from meshes.blocks import Block, Contents, Label, numbered, rows_by_tag
from meshes.domain import MeshError
from meshes.gmsh_file import read_gmsh
from meshes.xdmf_file import read_xdmf


def read_contents(path: Path) -> Contents:
    """meshio prints, exits, and raises whatever its parsers meet; here all of it is a MeshError."""
    chatter = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(chatter),
            contextlib.redirect_stderr(chatter),
            warnings.catch_warnings(action="ignore"),
        ):
            return _read(path)
    except MeshError:
        raise
    except OSError as error:
        raise MeshError(f"it cannot be read: {error}.") from None
    except (Exception, SystemExit) as error:
        detail = chatter.getvalue() if isinstance(error, SystemExit) else str(error)
        detail = " ".join(detail.split())[:120]
        raise MeshError(
            f"it is truncated, damaged, or in a form that is unknown ({detail})."
        ) from None


def _read(path: Path) -> Contents:
    with path.open("rb") as file:
        head = file.read(4096)
    if not head.strip():
        raise MeshError("the file is empty.")
    if b"$MeshFormat" in head or (b"$" in head[:4] and path.suffix.lower() == ".msh"):
        return read_gmsh(path)
    if path.suffix.lower() in (".xdmf", ".xmf") and (contents := read_xdmf(path)):
        return contents
    mesh = meshio.read(path)
    node_sets = {Label(name): np.asarray(nodes) for name, nodes in mesh.point_sets.items()}
    return Contents(mesh.points, [_block(mesh, i) for i in range(len(mesh.cells))], node_sets)


def _block(mesh: meshio.Mesh, index: int) -> Block:
    """Groups are the cell sets, MED's families, or else the first field of whole numbers."""
    block = Block(mesh.cells[index].type, mesh.cells[index].data)
    fields = [data[index] for data in mesh.cell_data.values()]
    tags = [
        field for field in fields if field.dtype.kind in "iu" and field.size == len(block.nodes)
    ]
    if families := getattr(mesh, "cell_tags", None):
        for family, rows in rows_by_tag(mesh.cell_data["cell_tags"][index]).items():
            for label in map(Label, families.get(family, [])):
                block.groups[label] = np.concatenate([block.groups.get(label, rows[:0]), rows])
    elif tags:
        block.groups = numbered(tags[0])
    for name, sets in mesh.cell_sets.items():
        if index < len(sets) and sets[index] is not None and len(sets[index]):
            block.groups[Label(name)] = np.asarray(sets[index], dtype=np.int64)
    return block
