"""A field of a mesh file, which can be read at any point of that mesh. It needs no MPI."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from meshes.errors import MeshError, quoted
from meshes.files.blocks import Block, Contents, Points, flatten, used_nodes
from meshes.files.elements import check_volumes, complete, place_of
from meshes.files.formats import read_contents
from meshes.files.locate import Locator
from meshes.files.solids import as_tetrahedra
from meshes.files.tags import find_field

# In cell sizes. Another mesh of the same curved body reaches out of this one by about so much.
NEAR = 0.1


class _Part(NamedTuple):
    """The cells of one kind, and a row of values for each of them or for each node."""

    locator: Locator
    values: Points


class FileField:
    """A field that is constant in each cell, or interpolated as the cell's own map is."""

    def __init__(self, path: Path, name: str, scale: float = 1.0) -> None:
        contents = as_tetrahedra(read_contents(path, with_fields=True))
        if contents.dimension == 0:
            raise MeshError("the mesh is empty: it has no cells.")
        self.name, self.on_cells = _find(contents, name)
        blocks, points = _blocks(contents, self.name, self.on_cells), scale * contents.points
        self._parts = [self._part(block, points, contents) for block in blocks]
        used = np.concatenate([block.nodes.ravel() for block in blocks])
        self.axes = flatten(points[used_nodes(used)]).shape[1]
        self.components = self._parts[0].values.shape[1]
        if self.components in (2, 3):  # VTK pads the vectors of a plane mesh with zeros
            live = np.any([part.values.any(axis=0) for part in self._parts], axis=0)
            needed = max(self.axes, int(np.flatnonzero(live).max(initial=0)) + 1)
            self.components = min(self.components, needed)

    def _part(self, block: Block, points: Points, contents: Contents) -> _Part:
        values = block.fields[self.name] if self.on_cells else contents.point_fields[self.name]
        if values.dtype.kind not in "fiub":
            raise MeshError(
                f"the field {quoted([self.name])} holds no numbers. If it names the regions, "
                "give it as mesh.regions."
            )
        values = values.reshape(len(values), -1).astype(float)
        if not np.isfinite(values if self.on_cells else values[block.nodes]).all():
            raise MeshError(f"the field {quoted([self.name])} has values that are not numbers.")
        completed, points = complete(block, points)
        check_volumes(block.kind, block.degree, completed.nodes, points)
        if not self.on_cells:
            _, values = complete(block, values)
        return _Part(Locator(completed, points, NEAR), values)

    def at(self, points: Points) -> Points:
        """Return a row of values for each row of three coordinates, or refuse a point outside."""
        values, gaps = np.zeros((len(points), self.components)), np.full(len(points), np.inf)
        for locator, given in self._parts:
            with np.errstate(all="ignore"):
                places = locator.locate(points)
            found = given[places.cells] if self.on_cells else locator.interpolate(given, places)
            nearer = places.gaps < gaps
            values[nearer], gaps[nearer] = found[nearer, : self.components], places.gaps[nearer]
        if np.isinf(gaps).any():
            point = points[gaps.argmax()]
            shown = point if point[self.axes :].any() else point[: self.axes]
            raise MeshError(
                f"the field {quoted([self.name])} is needed at {place_of(shown[None])}, which is "
                "outside the file's mesh."
            )
        return values


def _find(contents: Contents, wanted: str) -> tuple[str, bool]:
    """Return the field's own name, and whether it is on the cells, which go before the nodes."""
    on_cells = [name for b in contents.of_dimension(contents.dimension) for name in b.fields]
    known = list(dict.fromkeys([*on_cells, *contents.point_fields]))
    name = find_field(wanted, known)
    if name is None:
        raise MeshError(f"it has no field {quoted([wanted])}. It has: {quoted(known) or 'none'}.")
    if name in contents.unsteady:
        raise MeshError(
            f"the field {quoted([name])} is stored for several times, and only a steady field is "
            "read. Save the time that you want to a file of its own."
        )
    return name, name in on_cells


def _blocks(contents: Contents, name: str, on_cells: bool) -> list[Block]:
    """Return the domain's cells that have the field, in one block for each type."""
    by_type: dict[tuple[str, int, str], list[Block]] = {}
    for block in contents.of_dimension(contents.dimension):
        if not on_cells or name in block.fields:
            by_type.setdefault((block.kind, block.nodes.shape[1], block.order), []).append(block)
    return [
        Block(
            alike[0].kind,
            np.concatenate([block.nodes for block in alike]),
            fields={name: np.concatenate([b.fields[name] for b in alike])} if on_cells else {},
            order=alike[0].order,
        )
        for alike in by_type.values()
    ]
