"""XDMF with any number of grids, such as a mesh followed by its tags. meshio takes only one."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError, damaged, printable, unsupported
from meshes.files.blocks import Block, Contents, Points, in_space
from meshes.files.cell_types import CORNERS
from meshes.files.elements import join
from meshes.readers.guard import blaming, companion

# The name of a topology is one of these, and then _N if it has N nodes and more than its corners.
_KINDS = {
    "polyvertex": "point",
    "polyline": "interval",
    "edge": "interval",
    "tri": "triangle",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "quadrilateral": "quadrilateral",
    "tet": "tetrahedron",
    "tetrahedron": "tetrahedron",
    "hex": "hexahedron",
    "hexahedron": "hexahedron",
}
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_CONVERT = "Open it in ParaView, and save it as .vtu"


def read(path: Path, given_points: Points | None = None) -> Contents | None:
    """Read all grids, or return None for mixed cells. A file of tags alone uses `given_points`."""
    root = ElementTree.parse(path).getroot()
    if any(_type(topology) == "mixed" for topology in root.iter("Topology")):
        return None
    with blaming(lambda error: damaged(f"its description does not fit its data ({error})")):
        return _File(path, root).contents(given_points)


def _type(element: Element) -> str:
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _grids(parent: Element) -> Iterator[tuple[Element, Element]]:
    """Each grid that holds data, at its first time and at its last."""
    for grid in parent.iterfind("Grid"):
        children = grid.findall("Grid")
        if not children:
            yield grid, grid
        elif grid.get("CollectionType", "").lower() == "temporal":
            firsts, lasts = (list(_grids(c)) or [(c, c)] for c in (children[0], children[-1]))
            yield from ((a, b) for (a, _), (_, b) in zip(firsts, lasts, strict=False))
        else:
            yield from _grids(grid)


class _File:
    def __init__(self, path: Path, root: Element) -> None:
        self.path, self.root = path, root

    def contents(self, given_points: Points | None) -> Contents:
        """Join the pieces, each of which is made of the grids that have the same points."""
        pieces: list[Contents] = []
        grids = [pair for domain in self.root.iter("Domain") for pair in _grids(domain)]
        for grid, last in grids:
            piece = self._piece(grid, pieces, given_points)
            if (topology := grid.find("Topology")) is not None and not self._is_link(topology):
                piece.blocks.append(block := self._block(topology))
            elif piece.blocks:
                block = piece.blocks[0]
            else:
                raise MeshError("it has a grid without cells of its own.")
            self._add_fields(grid, last, block, piece)
        if not pieces:
            raise MeshError("it holds no grid.")
        return join(pieces) if len(pieces) > 1 else pieces[0]

    def _piece(self, grid: Element, pieces: list[Contents], given: Points | None) -> Contents:
        geometry = grid.find("Geometry")
        if geometry is not None and not self._is_link(geometry):
            points = self._points(geometry)
        elif pieces:
            return self._linked_piece(grid, pieces)
        elif (geometry := self.root.find(".//Geometry[DataItem]")) is not None:
            points = self._points(geometry)
        elif given is not None:
            points = given
        else:
            raise MeshError("it has no points. A file of boundary tags goes under mesh.facets.")
        for piece in pieces:
            if np.array_equal(piece.points, points):
                return piece
        pieces.append(Contents(points, []))
        return pieces[-1]

    def _linked_piece(self, grid: Element, pieces: list[Contents]) -> Contents:
        if len(pieces) > 1:
            name = printable(grid.get("Name", ""))
            raise MeshError(
                f'it holds several meshes, and the grid "{name}" refers to one of them. Write '
                "each mesh to a file of its own."
            )
        return pieces[0]

    @staticmethod
    def _is_link(element: Element) -> bool:
        return element.find("DataItem") is None and "Reference" in element.attrib

    def _points(self, geometry: Element) -> Points:
        layout, items = _type(geometry) or "xyz", geometry.findall("DataItem")
        if layout in ("x_y_z", "x_y"):
            return in_space(np.column_stack([self._data(item).ravel() for item in items]))
        if layout not in ("xyz", "xy", "x"):
            raise MeshError(f"structured XDMF grids are not read. {_CONVERT}.")
        data = self._data(items[0])
        return in_space(data if data.ndim == 2 else data.reshape(-1, len(layout)))

    def _block(self, topology: Element) -> Block:
        name, _, count = _type(topology).partition("_")
        if name not in _KINDS:
            raise unsupported(_type(topology))
        nodes = self._data(topology.findall("DataItem")[0])
        if nodes.ndim != 2:
            width = topology.get("NodesPerElement", count or CORNERS[_KINDS[name]])
            nodes = nodes.reshape(-1, int(width))
        return Block(_KINDS[name], nodes.astype(np.int64) - int(topology.get("BaseOffset", 0)))

    def _add_fields(self, grid: Element, last: Element, block: Block, piece: Contents) -> None:
        """Attributes of other forms, such as DOLFIN's checkpoints, are no fields here."""
        later = {attribute.get("Name", ""): attribute for attribute in last.iterfind("Attribute")}
        places = {"cell": (block.fields, block.nodes), "node": (piece.point_fields, piece.points)}
        for attribute in grid.iterfind("Attribute"):
            name, items = attribute.get("Name", ""), attribute.findall("DataItem")
            centre = attribute.get("Center", "Node").lower()
            if centre not in places or len(items) != 1 or len(items[0]):
                continue
            (fields, rows), values = places[centre], self._data(items[0])
            if len(rows) == 0 or values.size == 0 or values.size % len(rows):
                raise damaged(f'the attribute "{name}" does not have a value for each {centre}')
            if name in fields and not np.array_equal(fields[name].ravel(), values.ravel()):
                piece.unsteady.add(name)
            fields.setdefault(name, values.reshape(len(rows), -1))
            if later.get(name, attribute) is not attribute:
                final = self._data(later[name].findall("DataItem")[0])
                if not np.array_equal(values, final):
                    piece.unsteady.add(name)

    def _data(self, item: Element) -> NDArray[Any]:
        if reference := item.get("Reference"):
            item = self._follow((item.text or "") if reference == "XML" else reference)
        if (form := item.get("ItemType", "Uniform")) != "Uniform":
            raise MeshError(f'XDMF items of type "{printable(form)}" are not read. {_CONVERT}.')
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        shape = [int(n) for n in item.get("Dimensions", "-1").split()]
        letter = _NUMBER_TYPES[item.get("DataType", item.get("NumberType", "Float")).lower()]
        if storage == "XML":
            values = np.array(text.split(), dtype=float).reshape(shape)
            return values if letter == "f" or (values % 1).any() else values.astype(np.int64)
        if storage == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = np.dtype(f"{order}{letter}{int(item.get('Precision', 4))}")
            raw = companion(self.path, text).read_bytes()[int(item.get("Seek", 0)) :]
            return np.frombuffer(raw, dtype, int(np.prod(shape))).reshape(shape)
        return self._from_hdf5(text, shape)

    def _from_hdf5(self, address: str, shape: list[int]) -> NDArray[Any]:
        import h5py

        name, _, dataset = address.rpartition(":")
        with h5py.File(companion(self.path, name), "r") as file:
            values = np.asarray(file[dataset])
        # Legacy DOLFIN and others state sizes loosely, so a table keeps its own shape.
        return values if values.ndim == 2 else values.reshape(shape)

    def _follow(self, xpath: str) -> Element:
        found = self.root.find(re.sub(r"^/Xdmf", ".", xpath.strip()))
        if found is None:
            raise damaged(f'it refers to "{xpath}", which is not there')
        return found
