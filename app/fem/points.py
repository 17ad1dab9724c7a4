"""Forms that act in single points: Dirac's measure in the place of dx."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_points
from app.problem.coefficients import Coefficient
from app.problem.probes import Probe
from meshes.reference import Indices


def basis_at(unknowns: Unknowns, point: Probe) -> Array:
    """Return the values that the basis functions of a point's cell have there."""
    element = unknowns.space.element.basix_element
    return np.asarray(element.tabulate(0, point.reference[None]).ravel())


class AtPoints:
    """This is Σ c(t, u) v, or the matrix of Σ c(t, u) u v, over the points of a coefficient.

    It is for the whole body, whatever its symmetry. `u` is the function that c may hold.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        coefficient: Coefficient,
        locate: Callable[[tuple[float, ...]], Probe],
        u: Any = None,
    ) -> None:
        located = [(locate(place.point), c) for place, (c,) in coefficient.items()]
        own = ((point, c) for point, c in located if point.cell is not None)
        self.unknowns, self._u = unknowns, u
        self._own = [(unknowns.of_cells[p.cell], basis_at(unknowns, p), c) for p, c in own]

    def _each(self, instant: Instant) -> Iterator[tuple[Indices, Array, float]]:
        for nodes, shapes, c in self._own:
            u = None if self._u is None else np.array([shapes @ self._u.x.array[nodes]])
            yield nodes, shapes, at_points(c, np.zeros((3, 1)), instant, u)[0]

    def vector(self, instant: Instant = START) -> Array:
        """Return this rank's own entries of Σ c v."""
        work = self.unknowns.work.array
        work[:] = 0
        for nodes, shapes, value in self._each(instant):
            work[nodes] += value * shapes
        return self.unknowns.gathered()

    def add_to(self, mat: Any, instant: Instant = START) -> None:
        """Add the matrix of Σ c u v."""
        numbering = self.unknowns.space.dofmap.index_map
        for nodes, shapes, value in self._each(instant):
            rows = numbering.local_to_global(nodes).astype(PETSc.IntType)
            mat.setValues(rows, rows, value * np.outer(shapes, shapes), addv=True)
