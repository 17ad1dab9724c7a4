"""The formats that meshio reads: MED, Medit, STL and many more."""

import re
from pathlib import Path

import meshio
import numpy as np

from meshes.errors import MeshError, printable
from meshes.files.blocks import MOST_GROUPS, Block, Contents, Label, gather, rows_by_value

_KINDS = {"vertex": "point", "line": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
_KINDS |= {"wedge": "prism"}
_MED_BEYOND_MESHIO = ("QU9", "H27", "P13", "P15", "P18")


def read(path: Path) -> Contents:
    """Read a file by its suffix, with its sets and MED's families as groups."""
    _refuse_namesakes(path)
    if contents := _beyond_meshio(path):
        return contents
    mesh = meshio.read(path)
    contents = from_meshio(mesh)
    for index, block in enumerate(contents.blocks):
        for name, sets in mesh.cell_sets.items():
            if index < len(sets) and sets[index] is not None and len(sets[index]):
                block.groups[Label(name)] = np.asarray(sets[index], dtype=np.int64)
    contents.node_sets = {Label(k): np.asarray(v, dtype=int) for k, v in mesh.point_sets.items()}
    _add_families(contents, mesh)
    return contents


def _beyond_meshio(path: Path) -> Contents | None:
    """Read a Medit or MED file by Gmsh, if it has quadratic cells that meshio lacks."""
    suffix = path.suffix.lower()
    is_medit = suffix == ".mesh" and re.search(rb"[a-z][PQ]2\s", path.read_bytes())
    is_med = suffix == ".med" and not _med_types(path).isdisjoint(_MED_BEYOND_MESHIO)
    if not (is_medit or is_med):
        return None
    from meshes.readers import by_gmsh  # only these files need Gmsh

    if is_medit:
        with by_gmsh.opened(path.read_bytes(), ".mesh"):
            return by_gmsh.contents(MOST_GROUPS)[0]
    with by_gmsh.opened(path.read_bytes(), ".med"):
        contents = by_gmsh.contents()[0]
    contents.notices.append("With these cells, MED's fields and groups of nodes are not read.")
    return contents


def _med_types(path: Path) -> set[str]:
    """Return the names of a MED file's HDF5 groups, among which are its types of cell."""
    import h5py

    names: set[str] = set()
    with h5py.File(path, "r") as file:
        file.visit(lambda name: names.add(name.rpartition("/")[2]))
    return names


def from_meshio(mesh: meshio.Mesh) -> Contents:
    """Return meshio's points, cells and fields, without any groups."""
    blocks = []
    for index, cells in enumerate(mesh.cells):
        name = re.sub(r"\d+$", "", cells.type)
        fields = {key: np.asarray(data[index]) for key, data in mesh.cell_data.items()}
        blocks.append(Block(_KINDS.get(name, name), cells.data, fields=fields))
    return Contents(mesh.points, blocks, point_fields=dict(mesh.point_data))


def _add_families(contents: Contents, mesh: meshio.Mesh) -> None:
    """Add MED's groups. Each cell or node has one family, which lists the groups that it is in."""

    def groups(tags: np.ndarray, families: dict[int, list[str]]) -> dict[Label, np.ndarray]:
        return gather(
            (Label(name), rows)
            for family, rows in rows_by_value(tags).items()
            for name in families.get(family, [])
        )

    if families := getattr(mesh, "cell_tags", None):
        for block in contents.blocks:
            block.groups |= groups(block.fields.pop("cell_tags"), families)
    if (families := getattr(mesh, "point_tags", None)) and "point_tags" in contents.point_fields:
        contents.node_sets |= groups(contents.point_fields.pop("point_tags"), families)


def _refuse_namesakes(path: Path) -> None:
    """Refuse files of other programs that bear the same suffix, and suffixes that nobody knows."""
    if not any(path.name.lower().endswith(suffix) for suffix in meshio.extension_to_filetypes):
        raise MeshError(
            f'the suffix "{printable(path.suffix)}" names no mesh format that is read. Save the '
            "mesh as .msh, .vtu, .xdmf, .inp, .exo or .med; docs/meshes.md lists all formats."
        )
    data = path.read_bytes()
    if data.startswith(b"MFEM "):
        raise MeshError("it is an MFEM mesh, which is not read. Save it with Mesh::PrintVTU.")
    if path.suffix.lower() == ".msh":
        if not data.lstrip().startswith(b"("):
            raise MeshError(
                'it does not begin with "$MeshFormat", as a Gmsh mesh does. A Gmsh script is '
                "never run here: mesh it in Gmsh, and save the mesh."
            )
        if re.search(rb"\(\s*(20|30)?13\s*\(", data):  # a section of faces
            raise MeshError(
                "it is a Fluent mesh, whose cells are given by their faces and are not read. "
                "Open it in ParaView, and save it as .vtu."
            )
