"""The Lagrange space, and vectors of a rank's own unknowns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem, la

from app.base.arrays import Array
from meshes import reference
from meshes.domain import Domain, node_points
from meshes.interfaces import CutSpace, Interfaces, Pair
from meshes.periodic import joined_space
from meshes.reference import Indices

type Renumbering = Callable[[Domain, Any], Any]
"""Gives the same space, perhaps with its unknowns in another order."""


class Unknowns:
    """The unknowns are the nodal values, with one for each side of a cut and one for each bath."""

    def __init__(
        self,
        domain: Domain,
        degree: int,
        interfaces: Interfaces | None = None,
        cuts: frozenset[Pair] = frozenset(),
        baths: int = 0,
        renumber: Renumbering | None = None,
        periodic: Sequence[int] = (),
        discontinuous: bool = False,
    ) -> None:
        self.domain, self.mesh, self.comm = domain, domain.mesh, domain.mesh.comm
        self.degree, self.interfaces = degree, interfaces
        element = reference.lagrange(domain.kind, degree, discontinuous=discontinuous)
        self._plain = fem.functionspace(self.mesh, element)
        self._whole = self._plain
        self._joined_points: Array | None = None
        if periodic:
            self._whole, self._joined_points = joined_space(self._plain, periodic)
        elif renumber and not (cuts or baths):
            self._whole = renumber(domain, self._plain)
        self.cut = None
        if cuts or baths:
            assert interfaces
            self.cut = CutSpace(self._whole, interfaces, cuts, baths)
        self.space = self.cut.space if self.cut else self._whole
        self.baths: Indices = self.cut.scalars if self.cut else np.zeros(0, dtype=int)
        self.size: int = self.space.dofmap.index_map.size_local
        self.count: int = self.space.dofmap.index_map.size_global
        self.work = la.vector(self.space.dofmap.index_map)

    @cached_property
    def points(self) -> Array:
        """This rank's own unknowns lie here, as three rows. A bath stands at some node."""
        points = node_points(self._whole) if self._joined_points is None else self._joined_points
        if self.cut:
            somewhere = next(filter(len, self.comm.allgather(points[:1])))
            points = np.vstack([points, somewhere])[self.cut.origins]
        return np.array(points[: self.size].T, order="C")

    @property
    def of_cells(self) -> Indices:
        """Each own cell has a row of its unknowns, of which some may be other ranks'."""
        return np.asarray(self.space.dofmap.list[: len(self.domain.serial)])

    def of_bath(self, number: int) -> Array:
        """Return the unit vector of a bath's unknown."""
        vector = np.zeros(self.size)
        vector[self.baths[number : number + 1]] = 1
        return vector

    def on_facets(self, facets: Indices) -> Indices:
        """Return this rank's own unknowns on facets, which any rank may hold."""
        closures = np.array(self.space.element.basix_element.entity_closure_dofs[-2])
        return self._owned_among(self.of_cells[facets[:, :1], closures[facets[:, 1]]])

    def in_regions(self, marks: frozenset[int]) -> Indices:
        """Return this rank's own unknowns in the cells of these regions."""
        return self._owned_among(self.of_cells[self.domain.cells(marks)])

    def _owned_among(self, indices: Indices) -> Indices:
        return np.flatnonzero(self.summed(indices, 1.0)).astype(np.int32)

    def function(self, values: Array, into: Any = None) -> Any:
        """Return the DOLFINx function with these values, which is new unless `into` gives one."""
        function = fem.Function(self.space, name="u") if into is None else into
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def for_callers(self, function: Any) -> Any:
        """Return the function in the numbering that a caller's own space on this mesh has."""
        if (space := self._plain) is self._whole:
            return function
        renumbered = fem.Function(space, name=function.name)
        renumbered.x.array[space.dofmap.list] = function.x.array[self.space.dofmap.list]
        return renumbered

    def summed(self, indices: Indices, values: Array | float) -> Array:
        """Return the vector with these entries, own or not, added up over the ranks."""
        self.work.array[:] = 0
        self.work.array[indices] = values
        return self.gathered()

    def gathered(self) -> Array:
        """Return the work vector's own entries, with what other ranks hold of them added."""
        self.work.scatter_reverse(la.InsertMode.add)
        return np.array(self.work.array[: self.size])
