"""One mesh of an adaptive run, with the two degrees whose difference gives its error."""

from functools import cached_property

import numpy as np
from mpi4py import MPI

from app.accuracy.jumps import fitted, still_cut
from app.base.arrays import Array, Mask
from app.case.schema import Case
from app.run.discretisation import Discretisation
from meshes.adapt import bisect
from meshes.domain import Names
from meshes.whole import WholeMesh, deal


class Stage:
    """`mesh` is what is refined. The runs are on `fitted`, which is cut along the data's jumps."""

    def __init__(self, case: Case, comm: MPI.Comm, mesh: WholeMesh, names: Names, degree: int):
        self.case, self.comm, self.mesh, self.names, self.degree = case, comm, mesh, names, degree
        self.fitted, self.parents = fitted(mesh, case)
        self.cut = self.on_parents(still_cut(self.fitted, case)) > 0

    def on(self, mesh: WholeMesh) -> "Stage":
        return Stage(self.case, self.comm, mesh, self.names, self.degree)

    def raised(self) -> "Stage":
        """The same mesh with the next degree. This stage's higher degree is its lower one."""
        later = Stage(self.case, self.comm, self.mesh, self.names, self.degree + 1)
        later.coarse = self.fine
        return later

    def _discretise(self, mesh: WholeMesh, degree: int) -> Discretisation:
        return Discretisation(
            self.case, self.comm, deal(mesh, self.comm, self.names, degree), degree
        )

    @cached_property
    def fine(self) -> Discretisation:
        return self._discretise(self.fitted, self.degree)

    @cached_property
    def coarse(self) -> Discretisation:
        return self._discretise(self.fitted, self.degree - 1)

    @cached_property
    def closer(self) -> Discretisation:
        """As `coarse`, but it follows curved jumps with chords of half the length."""
        mesh = bisect(self.mesh, self.mesh.dimension * self.cut).mesh
        return self._discretise(fitted(mesh, self.case).mesh, self.degree - 1)

    @cached_property
    def unknowns(self) -> int:
        return count_unknowns(self.fitted, self.degree)

    def on_parents(self, values: Array | Mask, combine: np.ufunc = np.add) -> Array:
        """From the cells of `fitted` to those of `mesh`."""
        firsts = np.searchsorted(self.parents, np.arange(len(self.mesh)))
        return np.asarray(combine.reduceat(values.astype(float), firsts))


def count_unknowns(mesh: WholeMesh, degree: int) -> int:
    return len(mesh.divided(mesh.as_simplices(), degree).points)
