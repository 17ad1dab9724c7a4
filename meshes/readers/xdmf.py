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
from meshes.files.blocks import Block, Contents, Indices, Points, differ, in_space, rows_by_value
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
    "wedge": "prism",
    "pyramid": "pyramid",
}
# The codes in a mixed topology, with the kind and the number of nodes: 0 if that follows the code.
# fmt: off
_MIXED = {
    1: ("point", 0), 2: ("interval", 0), 34: ("interval", 3), 4: ("triangle", 3),
    36: ("triangle", 6), 5: ("quadrilateral", 4), 37: ("quadrilateral", 8),
    35: ("quadrilateral", 9), 6: ("tetrahedron", 4), 38: ("tetrahedron", 10), 7: ("pyramid", 5),
    39: ("pyramid", 13), 8: ("prism", 6), 40: ("prism", 15), 41: ("prism", 18),
    9: ("hexahedron", 8), 48: ("hexahedron", 20), 50: ("hexahedron", 27),
}
# fmt: on
_NUMBER_TYPES = {"float": "f", "int": "i", "uint": "u", "char": "i", "uchar": "u"}
_CONVERT = "Open it in ParaView, and save it as .vtu"

type Cells = list[tuple[Block, Indices]]  # blocks, each with the rows that it has of its grid


def read(path: Path, given_points: Points | None = None) -> Contents:
    """Read all grids. A file of tags alone uses `given_points`."""
    root = ElementTree.parse(path).getroot()
    with blaming(lambda error: damaged(f"its description does not fit its data ({error})")):
        return _File(path, root).contents(given_points)


def _type(element: Element) -> str:
    return element.get(f"{element.tag}Type", element.get("Type", "")).lower()


def _grids(parent: Element) -> Iterator[tuple[Element, ...]]:
    """Yield each grid that holds data, at all its times."""
    for grid in parent.iterfind("Grid"):
        children = grid.findall("Grid")
        if not children:
            yield (grid,)
        elif grid.get("CollectionType", "").lower() == "temporal":
            times = ([own[0] for own in _grids(child)] or [child] for child in children)
            yield from zip(*times, strict=False)
        else:
            yield from _grids(grid)


def _mixed(listed: Indices) -> Cells:
    """Return the cells of a mixed topology, which lists each one's code and then its nodes."""
    words, place, cells = listed.tolist(), 0, []
    while place < len(words):
        if (code := words[place]) not in _MIXED:
            raise unsupported(f"XDMF {code}")
        count, place = _MIXED[code][1], place + 1
        if not count:
            count, place = max(words[place], 0), place + 1
        cells.append((code, count, place))
        place += count
    codes, counts, starts = np.array(cells, dtype=np.int64).reshape(-1, 3).T
    return [
        (Block(_MIXED[code][0], listed[starts[alike[rows], None] + np.arange(count)]), alike[rows])
        for code, alike in rows_by_value(codes).items()
        for count, rows in rows_by_value(counts[alike]).items()
    ]


def _attributes(grid: Element) -> dict[str, tuple[str, Element]]:
    """Return where each field lies, and its data. DOLFIN's checkpoints and such are no fields."""
    found = {}
    for attribute in grid.iterfind("Attribute"):
        centre, items = attribute.get("Center", "Node").lower(), attribute.findall("DataItem")
        if centre in ("cell", "node") and len(items) == 1 and not len(items[0]):
            found[attribute.get("Name", "")] = centre, items[0]
    return found


class _File:
    """A file's data items may refer to one another, and to other files beside it."""

    def __init__(self, path: Path, root: Element) -> None:
        self.path, self.root = path, root

    def contents(self, given_points: Points | None) -> Contents:
        """Join the pieces, each of which is made of the grids that have the same points."""
        pieces: list[Contents] = []
        first_cells: dict[int, Cells] = {}  # of each piece
        for grid, *later in (own for domain in self.root.iter("Domain") for own in _grids(domain)):
            piece = self._piece(grid, pieces, given_points)
            if (topology := grid.find("Topology")) is not None and not self._is_link(topology):
                first_cells.setdefault(id(piece), cells := self._cells(topology))
                piece.blocks += [block for block, _ in cells]
            elif piece.blocks:
                cells = first_cells[id(piece)]
            else:
                raise MeshError("it has a grid without cells of its own.")
            self._add_fields(grid, later, cells, piece)
        if not pieces:
            raise MeshError("it holds no grid.")
        return join(pieces) if len(pieces) > 1 else pieces[0]

    def _piece(self, grid: Element, pieces: list[Contents], given: Points | None) -> Contents:
        """Return the piece that has this grid's points. A new one is added to `pieces`."""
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

    def _cells(self, topology: Element) -> Cells:
        name, _, count = _type(topology).partition("_")
        if name not in (*_KINDS, "mixed"):
            raise unsupported(_type(topology))
        nodes = self._data(topology.findall("DataItem")[0]).astype(np.int64)
        if name == "mixed":
            return _mixed(nodes.ravel())
        if nodes.ndim != 2:
            width = topology.get("NodesPerElement", count or CORNERS[_KINDS[name]])
            nodes = nodes.reshape(-1, int(width))
        block = Block(_KINDS[name], nodes - int(topology.get("BaseOffset", 0)))
        return [(block, np.arange(len(nodes)))]

    def _add_fields(
        self, grid: Element, later: list[Element], cells: Cells, piece: Contents
    ) -> None:
        """Add a grid's attributes to its piece, and note those that differ at a `later` time."""
        places = {
            "cell": [(block.fields, rows) for block, rows in cells],
            "node": [(piece.point_fields, np.arange(len(piece.points)))],
        }
        for name, (centre, item) in _attributes(grid).items():
            values, count = self._data(item), sum(len(rows) for _, rows in places[centre])
            if count == 0 or values.size == 0 or values.size % count:
                raise damaged(f'the attribute "{name}" does not have a value for each {centre}')
            for fields, rows in places[centre]:
                own = values.reshape(count, -1)[rows]
                if differ(fields.setdefault(name, own), own):
                    piece.unsteady.add(name)
            others = (found[name][1] for found in map(_attributes, later) if name in found)
            if any(differ(values, self._data(other)) for other in others):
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

        address, _, slab = address.partition("|")  # its starts, strides and counts
        name, _, dataset = address.rpartition(":")
        axes = zip(*(map(int, part.split()) for part in slab.split(":")[:3]), strict=True)
        wanted = tuple(
            slice(start, start + stride * count, stride) for start, stride, count in axes
        )
        with h5py.File(companion(self.path, name), "r") as file:
            values = np.asarray(file[dataset][wanted])
        # Legacy DOLFIN and others state sizes loosely, so a table keeps its own shape.
        return values if values.ndim == 2 and not slab else values.reshape(shape)

    def _follow(self, xpath: str) -> Element:
        found = self.root.find(re.sub(r"^/Xdmf", ".", xpath.strip()))
        if found is None:
            raise damaged(f'it refers to "{xpath}", which is not there')
        return found
