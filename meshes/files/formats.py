"""Which reader opens a mesh file, and what is said of the files that none opens."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from meshes.errors import MeshError, damaged
from meshes.files.blocks import Contents, in_space
from meshes.files.elements import check_nodes
from meshes.readers import abaqus, apart, dolfin, msh, nastran, netgen, su2, tetgen, xdmf
from meshes.readers.guard import guarded

HEAD = 65_536  # bytes in which a file shows its format

VTK = (".vtu", ".vtk", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvd", ".vtm", ".vtkhdf")
EXODUS = (".exo", ".e", ".ex2", ".exii", ".g", ".gen")
NASTRAN = (".bdf", ".nas", ".fem")
_OWN_READERS: dict[str, Callable[[Path], Contents]] = {
    ".inp": abaqus.read,
    ".xml": dolfin.read,
    ".xml.gz": dolfin.read,
    ".vol": netgen.read,
    ".vol.gz": netgen.read,
    ".su2": su2.read,
    ".node": tetgen.read,
    ".ele": tetgen.read,
    ".xdmf": xdmf.read,
    ".xmf": xdmf.read,
}

_MESH_IT = "Mesh it in Gmsh, and name the .msh file here"
# What a file is, and the way from it to a mesh that is read.
_REFUSED = {
    (".geo", ".geo_unrolled"): (
        "a Gmsh script, which is never run here, since scripts can call the shell",
        'If you trust it, run "gmsh -3 NAME.geo", and name the .msh file here',
    ),
    (".step", ".stp"): ("a STEP geometry, not a mesh", _MESH_IT),
    (".iges", ".igs", ".brep", ".xao"): ("a CAD geometry, not a mesh", _MESH_IT),
    (".mph", ".mphtxt", ".mphbin"): (
        "a COMSOL file, which is not read",
        "In COMSOL, export the mesh as a Nastran file (.nas or .bdf)",
    ),
    (".cgns",): (
        "a CGNS file, which is not read",
        "Open it in ParaView, apply Merge Blocks, and save it as .vtu",
    ),
    (".cae", ".odb"): ("an Abaqus database", "In Abaqus/CAE, write the job's input file (.inp)"),
    (".cdb", ".cas", ".neu"): (
        "an Ansys file, which is not read",
        "Export it as Abaqus or Nastran input",
    ),
    (".hdf",): ("a Salome study or plain HDF data", "Export the mesh as .med"),
    (".h5",): ("HDF5 data without its description", "Name the .xdmf file that goes with it"),
    (".bp",): ("ADIOS2 output, which is not read", "Write the mesh as .xdmf or .vtu"),
    (".zip", ".gz", ".bz2", ".xz", ".tar", ".7z"): ("an archive", "Unpack it"),
}
_PACKED = (".vol.gz", ".xml.gz", ".post.gz", ".dato.gz")
_GMSH_MESH = re.compile(rb"(?m)^(\xef\xbb\xbf)?\s*\$(MeshFormat|NOD)\s*$")
_GMSH_SCRIPT = re.compile(
    rb"(?m)^\s*(SetFactory|Point|Line|Rectangle|Box|System|SystemCall|Merge|Include)\s*[(\"]"
)


def read_contents(path: Path, with_fields: bool = False) -> Contents:
    """Read and check a file. Costly fields that give no regions are read only `with_fields`."""
    with guarded():
        return _checked(_read(path, with_fields))


def read_tags(path: Path, mesh: Contents) -> Contents:
    """Read a file of tags, which may leave the nodes or the cells to the mesh's own file."""
    with guarded():
        if _suffix(path) in (".xdmf", ".xmf"):
            return _checked(xdmf.read(path, mesh.points))
        if _suffix(path) in (".xml", ".xml.gz"):
            return Contents(mesh.points, [dolfin.read_tags(path, mesh)])
        return _checked(_read(path, with_fields=False))


def _suffix(path: Path) -> str:
    name = path.name.lower()
    return next((suffix for suffix in _PACKED if name.endswith(suffix)), path.suffix.lower())


def _read(path: Path, with_fields: bool) -> Contents:
    """Choose the reader. Those that can crash or loop run in a process of their own."""
    suffix = _suffix(path)
    _refuse(suffix)
    head = _head(path)
    if _GMSH_MESH.search(head) or (suffix == ".msh" and head.lstrip().startswith(b"$")):
        return msh.read(path, with_fields)
    if suffix == ".msh" and _GMSH_SCRIPT.search(head):
        _refuse(".geo")
    if suffix in VTK:
        return apart.read("vtk", path)
    if suffix in EXODUS or re.search(r"\.(e|exo|g)(-s\d+|\.\d+\.\d+)$", path.name.lower()):
        return apart.read("exodus", path)
    if suffix in NASTRAN or (suffix == ".dat" and re.search(rb"(?im)^(GRID\b|BEGIN BULK)", head)):
        return nastran.read(path)
    if suffix == ".unv":
        return apart.read("unv", path)
    return _OWN_READERS[suffix](path) if suffix in _OWN_READERS else apart.read("others", path)


def _refuse(suffix: str) -> None:
    for suffixes, (what, remedy) in _REFUSED.items():
        if suffix in suffixes:
            raise MeshError(f"it is {what}. {remedy}.")


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise MeshError("it is not a regular file.")
    with path.open("rb") as file:
        head = file.read(HEAD)
    if not head.strip():
        raise MeshError("the file is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise MeshError('it is a Git LFS pointer, not the mesh itself. Run "git lfs pull".')
    return head


def _checked(contents: Contents) -> Contents:
    """Check what the later stages rely on, whichever reader was used."""
    contents = replace(contents, points=in_space(contents.points))
    check_nodes(contents)
    for block in contents.blocks:
        for rows in block.groups.values():
            if rows.size and not 0 <= rows.min() <= rows.max() < len(block.nodes):
                raise damaged("a group refers to a cell that is not there")
        if any(len(values) != len(block.nodes) for values in block.fields.values()):
            raise damaged("a cell field does not have a value for each cell")
    if any(len(values) != len(contents.points) for values in contents.point_fields.values()):
        raise damaged("a point field does not have a value for each point")
    return contents
