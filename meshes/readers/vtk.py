"""VTK's formats, through VTK. apart.py runs it."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonExecutionModel import vtkStreamingDemandDrivenPipeline

from meshes.errors import MeshError, damaged, unsupported
from meshes.files.blocks import Block, Contents, Fields, Indices, Label, differ, rows_by_value
from meshes.files.elements import join, weld
from meshes.files.tags import tagged
from meshes.readers.guard import companion

MOST_NESTED_FILES = 4

# By VTK's numbers for the linear, quadratic and Lagrange cells.
_TYPES = {
    "point": (1, 2),
    "interval": (3, 4, 21, 35, 68),
    "triangle": (5, 22, 69),
    "quadrilateral": (8, 9, 23, 28, 70),
    "tetrahedron": (10, 24, 71),
    "hexahedron": (11, 12, 25, 29, 72),
    "prism": (13, 26, 32, 73),
    "pyramid": (14, 27),
}
_KINDS = {number: kind for kind, numbers in _TYPES.items() for number in numbers}
_POLY_VERTEX, _POLY_LINE, _POLYGON, _PIXEL, _VOXEL = 2, 4, 7, 8, 11
_POLYGONS = {3: "triangle", 4: "quadrilateral"}
_DUPLICATE, _HIDDEN = 1, 32  # bits of a cell's vtkGhostType


def read(path: Path, depth: int = 0) -> Contents:
    """Read a data set, or the files that an index lists. `depth` counts the indexes above it."""
    if depth > MOST_NESTED_FILES:
        raise MeshError(f"its files refer to one another more than {MOST_NESTED_FILES} deep.")
    suffix = path.suffix.lower()
    if suffix in (".pvd", ".pvtu", ".vtm"):
        return _read_index(path, depth)
    grids = _load(path)
    contents, ghosts = _contents(next(grids))
    for later in grids:
        contents.unsteady |= _changed(contents, _contents(later)[0])
    if ghosts and depth == 0:
        contents.notices.append(
            "The file has ghost cells, so it is one piece of a mesh that was written in parallel. "
            "For the whole mesh, name its .pvtu file."
        )
    xml = b"" if suffix in (".vtk", ".vtkhdf") else path.read_bytes()
    # Of an array that the XML holds for several times, VTK reads the first.
    timed = re.findall(rb'<DataArray(?=[^>]*TimeStep="[1-9])[^>]*Name="([^"]*)"', xml)
    contents.unsteady |= {name.decode(errors="replace") for name in timed}
    return weld(contents) if len(re.findall(rb"<Piece\s", xml)) > 1 else contents


def _changed(first: Contents, later: Contents) -> set[str]:
    """Return the names of the fields that differ between two times."""
    ours, theirs = ([own.point_fields, *(b.fields for b in own.blocks)] for own in (first, later))
    pairs = zip_longest(ours, theirs, fillvalue=dict[str, Any]())
    return {name for a, b in pairs for name in a if differ(a[name], b.get(name, np.empty(0)))}


def _read_index(path: Path, depth: int) -> Contents:
    """Read a list of other files: the pieces of a mesh, its named blocks, or its times."""
    root = ElementTree.parse(path).getroot()
    entries = [e for e in root.iter() if e.tag in ("Piece", "DataSet")]
    entries = [entry for entry in entries if entry.get("Source") or entry.get("file")]
    if not entries:
        raise MeshError("it lists no files with a mesh.")
    times = [entry.get("timestep") for entry in entries]
    pieces, parents = [], {child: parent for parent in root.iter() for child in parent}
    for entry in (e for e, time in zip(entries, times, strict=True) if time == times[0]):
        piece = read(companion(path, entry.get("Source") or entry.attrib["file"]), depth + 1)
        if root.get("type") == "vtkMultiBlockDataSet":
            _name_blocks(piece, entry, parents)
        pieces.append(piece)
    pieces = [piece for piece in pieces if piece.blocks] or pieces
    contents = join(pieces) if len(pieces) > 1 else pieces[0]
    if len(set(times)) > 1:
        names = {*contents.point_fields, *(name for b in contents.blocks for name in b.fields)}
        return replace(contents, unsteady=names)
    return contents


def _name_blocks(piece: Contents, entry: Element, parents: dict[Element, Element]) -> None:
    """Make a data set a group, under its own name or that of the nearest element around it.

    In the second case it also takes its number from a field of tags, if that has one value in it.
    """
    named = entry
    while not named.get("name") and named in parents:
        named = parents[named]
    if not named.get("name"):
        return
    for block in piece.blocks:
        tags = list(tagged(block).groups) if named is not entry else []
        label = Label(named.attrib["name"], tags[0].number if len(tags) == 1 else None)
        block.groups[label] = np.arange(len(block.nodes))


def _load(path: Path) -> Iterator[Any]:
    """Yield the file as an unstructured grid, at each of its times if it is VTKHDF."""
    window = vtkCommonCore.vtkStringOutputWindow()
    vtkCommonCore.vtkOutputWindow.SetInstance(window)
    reader = _reader(path)
    reader.SetFileName(str(path))
    reader.Update()
    yield _as_grid(reader.GetOutputDataObject(0), window, path)
    times = reader.GetOutputInformation(0).Get(vtkStreamingDemandDrivenPipeline.TIME_STEPS())
    if times and reader.IsA("vtkHDFReader"):
        for time in times[1:]:
            reader.UpdateTimeStep(time)
            yield _as_grid(reader.GetOutputDataObject(0), window, path)


def _as_grid(data: Any, window: Any, path: Path) -> Any:
    """Return the data as an unstructured grid, or raise what VTK has written to its window."""
    complaint = re.search(
        r"(?m)^(?:ERROR|Generic Warning).*\n(?:vtk\w+ \(\w+\): )?(.*)", window.GetOutput()
    )
    if complaint or data is None:
        said = complaint[1].replace(str(path), path.name) if complaint else "no data"
        raise damaged(f'VTK says "{said}"')
    if data.IsA("vtkUnstructuredGrid"):
        return data
    if not data.IsA("vtkDataSet"):
        raise MeshError(f"it holds a {data.GetClassName()}. Save it from ParaView as .vtu.")
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    convert = vtkAppendFilter()
    convert.SetOutputPointsPrecision(convert.DOUBLE_PRECISION)
    convert.AddInputData(data)
    convert.Update()
    return convert.GetOutput()


def _reader(path: Path) -> Any:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(b"\x89HDF"):
        from vtkmodules.vtkIOHDF import vtkHDFReader

        return vtkHDFReader()
    if head.lstrip().lower().startswith(b"# vtk"):
        from vtkmodules.vtkIOLegacy import vtkDataSetReader

        reader = vtkDataSetReader()
        for kind in ("Scalars", "ColorScalars", "Vectors", "Normals", "Tensors", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
        return reader
    return vtkIOXML.vtkXMLGenericDataObjectReader()


def _contents(grid: Any) -> tuple[Contents, bool]:
    """Return the mesh without its ghost cells, and whether it had any."""
    if grid.GetNumberOfCells() == 0 or grid.GetPoints() is None:
        return Contents(np.empty((0, 3)), []), False
    offsets = vtk_to_numpy(grid.GetCells().GetOffsetsArray()).astype(np.int64)
    nodes = vtk_to_numpy(grid.GetCells().GetConnectivityArray())
    types, counts = vtk_to_numpy(grid.GetCellTypes()), np.diff(offsets)
    if len(types) != len(counts) or counts.min() < 0 or offsets[-1] > len(nodes):
        raise damaged("its lists of cells do not agree")
    fields = _fields(grid.GetCellData())
    flags = fields.pop("vtkGhostType", np.zeros(len(types))).astype(int)
    wanted = (flags & (_DUPLICATE | _HIDDEN) == 0) & (types != vtkCommonDataModel.VTK_EMPTY_CELL)
    blocks = []
    for cell_type, of_type in rows_by_value(types).items():
        of_type = of_type[wanted[of_type]]
        for count, rows in rows_by_value(counts[of_type]).items():
            cells = of_type[rows]
            own = {name: values[cells] for name, values in fields.items()}
            blocks.append(_block(cell_type, nodes[offsets[cells, None] + np.arange(count)], own))
    points = vtk_to_numpy(grid.GetPoints().GetData()).astype(float)
    contents = Contents(points, blocks, point_fields=_fields(grid.GetPointData()))
    return contents, bool((flags & _DUPLICATE).any())


def _block(cell_type: int, nodes: Indices, fields: Fields) -> Block:
    count = nodes.shape[1]
    if cell_type in (_POLY_VERTEX, _POLY_LINE):
        width = 1 if cell_type == _POLY_VERTEX else 2
        nodes = np.lib.stride_tricks.sliding_window_view(nodes, width, axis=1).reshape(-1, width)
        fields = {k: np.repeat(v, count - width + 1, axis=0) for k, v in fields.items()}
    kind = _POLYGONS.get(count) if cell_type == _POLYGON else _KINDS.get(cell_type)
    if kind is None:
        name = vtkCommonDataModel.vtkCellTypeUtilities.GetClassNameFromTypeId(cell_type)
        raise unsupported(name.removeprefix("vtk").lower())
    return Block(kind, nodes, {}, fields, "basix" if cell_type in (_PIXEL, _VOXEL) else "vtk")


def _fields(data: Any) -> Fields:
    fields: Fields = {}
    for array in map(data.GetAbstractArray, range(data.GetNumberOfArrays())):
        name = array.GetName() or "unnamed"
        if array.IsA("vtkStringArray") and array.GetNumberOfComponents() == 1:
            texts = map(array.GetValue, range(array.GetNumberOfValues()))
            fields[name] = np.array(
                [t if isinstance(t, str) else t.decode("latin-1") for t in texts]
            )
        elif array.IsA("vtkBitArray"):
            fields[name] = np.array([array.GetValue(i) for i in range(array.GetNumberOfValues())])
        elif array.IsNumeric():
            fields[name] = vtk_to_numpy(array).copy()
    return fields
