"""Fields at any points, in NumPy alone. So one rank can read them without the others."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import basix.ufl
import numpy as np

from meshes import reference
from meshes.errors import MeshError
from meshes.files.blocks import Block, Points
from meshes.files.cell_types import DEGREES


class Nodal(NamedTuple):
    """A field has these values at the equispaced nodes of each cell, as (cell, node, component)."""

    kind: str
    degree: int
    values: Points


def cells_of(mesh: Any) -> Nodal:
    """Return the coordinates of this rank's own cells of a DOLFINx mesh."""
    kind, geometry, cmap = mesh.basix_cell().name, mesh.geometry, mesh.geometry.cmaps[0]
    degree = min(cmap.degree, max(DEGREES[kind].values()))
    own = basix.ufl.element("Lagrange", kind, cmap.degree, basix.LagrangeVariant(cmap.variant))
    shapes = own.basix_element.tabulate(0, reference.lattice(kind, degree) / degree)[0, :, :, 0]
    return Nodal(kind, degree, shapes @ geometry.x[geometry.dofmaps[0][: _own_cells(mesh)]])


def nodal_values(function: Any) -> Nodal:
    """Return a DOLFINx function on this rank's own cells, with all its parts. All ranks ask."""
    from dolfinx import fem  # its import starts MPI

    mesh, parts = function.function_space.mesh, list(parts_of(function, blocks_too=True))
    elements = [part.function_space.ufl_element() for part in parts]
    if any(element.is_quadrature for element in elements):
        raise MeshError("a field of quadrature elements has values only at its rule's own points.")
    kind, degree = mesh.basix_cell().name, max(1, *(e.embedded_superdegree for e in elements))
    found = []
    for part in parts:
        element = reference.lagrange(kind, degree, part.ufl_shape or None, discontinuous=True)
        (target := fem.Function(fem.functionspace(mesh, element))).interpolate(part)
        dofmap = target.function_space.dofmap
        found.append(target.x.array.reshape(-1, dofmap.bs)[dofmap.list[: _own_cells(mesh)]])
    return Nodal(kind, degree, np.concatenate(found, axis=2))


def parts_of(function: Any, blocks_too: bool) -> Iterator[Any]:
    """Yield the parts of a function in a mixed space, and perhaps their components instead."""
    space = function.function_space
    if space.ufl_element().is_mixed or (blocks_too and space.num_sub_spaces):
        for place in range(space.num_sub_spaces):
            yield from parts_of(function.sub(place), blocks_too)
    else:
        yield function


def _own_cells(mesh: Any) -> int:
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


class Sampler:
    """A point counts as in a cell within `reach` cell sizes of it."""

    def __init__(self, cells: Nodal, reach: float) -> None:
        from meshes.files.locate import Locator  # SciPy's trees are slow to import

        count, nodes, _ = cells.values.shape
        block = Block(cells.kind, np.arange(count * nodes).reshape(count, nodes), order="basix")
        self._locator = Locator(block, cells.values.reshape(-1, 3), reach) if count else None

    def __call__(self, field: Nodal, points: Points) -> tuple[Points, Points]:
        """Return a row of values for each point, and its gap. Outside they are NaN and infinite."""
        if self._locator is None:
            shape = len(points), field.values.shape[2]
            return np.full(shape, np.nan), np.full(len(points), np.inf)
        with np.errstate(all="ignore"):
            cells, places, gaps = self._locator.locate(points)
        element = reference.lagrange(field.kind, field.degree).basix_element
        shapes = element.tabulate(0, places)[0, :, :, 0]
        values = np.einsum("pn,pnc->pc", shapes, field.values[cells])
        return np.where(np.isinf(gaps)[:, None], np.nan, values), gaps
