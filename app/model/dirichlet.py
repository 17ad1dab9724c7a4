"""The unknowns whose values are given, and those values."""

from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Instant
from app.formulas.evaluate import at_instant, at_points
from app.formulas.separate import separate
from app.formulas.symbols import Expr
from app.model.assembly import Assembler
from app.model.data import Data
from app.model.regions import Layout
from app.runtime.parallel import together
from meshes.reference import Indices


class Dirichlet:
    """A node on several parts takes the mean of their values, and shares its inflow equally."""

    def __init__(self, layout: Layout, assembler: Assembler) -> None:
        self._assembler = assembler
        given = {m: part.value.expr for m, part in layout.conditions.items() if part.value}
        self.exists = bool(given)
        self._nodes = {mark: self._nodes_on(layout.facets[mark]) for mark in given}
        everything = np.concatenate([np.zeros(0, dtype=np.int32), *self._nodes.values()])
        self.nodes, self._sharers = np.unique(everything, return_counts=True)
        self.values = Data(assembler.comm, "a boundary value", len(self.nodes))
        for mark, expr in given.items():
            terms, rest = separate(expr)
            for g, phi in terms:
                vector = self._sample(mark, phi, START)
                if assembler.comm.allreduce(int(not np.isfinite(vector).all())):
                    raise InputError("a boundary value is NaN or infinite at a node of the mesh.")
                if assembler.comm.allreduce(np.count_nonzero(vector)):
                    self.values.add(g, at_instant(g), vector)
            if rest != 0:
                self.values.rest.append(partial(self._sample, mark, rest))

    def _nodes_on(self, facets: Indices) -> Indices:
        space = self._assembler.space
        closures = np.array(space.element.basix_element.entity_closure_dofs[-2])
        nodes = space.dofmap.list[facets[:, :1], closures[facets[:, 1]]]
        return np.flatnonzero(self._assembler.summed(nodes, 1.0)).astype(np.int32)

    def _sample(self, mark: int, expr: Expr, instant: Instant) -> Array:
        vector, places = np.zeros(len(self.nodes)), np.searchsorted(self.nodes, self._nodes[mark])
        points = self._assembler.points[:, self._nodes[mark]]
        with together(self._assembler.comm):
            vector[places] = at_points(expr, points, instant) / self._sharers[places]
        return vector

    def shares(self, marks: frozenset[int]) -> Array:
        """How much of each given node belongs to a boundary."""
        counts = np.zeros(len(self.nodes))
        for mark in marks & self._nodes.keys():
            counts[np.searchsorted(self.nodes, self._nodes[mark])] += 1
        return np.asarray(counts / self._sharers)

    def spread(self, values: Array) -> Array:
        """Values at the given nodes as a whole vector, zero elsewhere."""
        vector = np.zeros(self._assembler.size)
        vector[self.nodes] = values
        return vector
