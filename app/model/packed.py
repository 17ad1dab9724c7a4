"""A copy of a PETSc matrix that multiplies faster, if its unknowns lie on a lattice."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.model.loops import Loops
from app.model.segments import Csr, Segments
from meshes.reference import Indices


class Links(NamedTuple):
    """The entries in other ranks' columns. `mat` has only those of our rows that hold any."""

    rows: Indices
    mat: Any
    work: Any  # a vector with a value for each of them

    def times(self, given: Any) -> Array:
        """Collective. The result lasts until the next product."""
        self.mat.mult(given, self.work)
        return np.asarray(self.work.array_r)


class Packed:
    """It has the products of a PETSc matrix, under their names, and so can stand in for one."""

    def __init__(self, own: Segments, links: Links | None) -> None:
        self.own, self.links = own, links

    @classmethod
    def of(cls, loops: Loops, mat: Any, stride: int = 1) -> "Packed":
        """Collective. `stride` is how far the columns mostly move from one row to the next."""
        csr, links = mat.getValuesCSR(), None
        if mat.comm.size > 1:
            csr, links = _split(mat, csr)
        return cls(Segments.of(loops, csr, stride), links)

    def mult(self, given: Any, result: Any) -> None:
        self.own.multiply(given.array_r, result.array_w)
        if self.links:
            result.array_w[self.links.rows] += self.links.times(given)

    def multTranspose(self, given: Any, result: Any) -> None:
        self.own.multiply_transposed(given.array_r, result.array_w)
        if self.links:
            rows, mat, work = self.links
            work.array_w[:] = given.array_r[rows]
            mat.multTransposeAdd(work, result, result)


def _split(mat: Any, csr: Csr) -> tuple[Csr, Links]:
    """The entries in this rank's own columns, and the others."""
    (starts, columns, values), (first, stop) = csr, mat.getOwnershipRangeColumn()
    is_own = (first <= columns) & (columns < stop)
    foreign = np.flatnonzero(~is_own)
    counts = np.bincount(np.searchsorted(starts, foreign, "right") - 1, minlength=len(starts) - 1)
    rows = np.flatnonzero(counts)
    bounds = np.append(0, np.cumsum(counts[rows])).astype(PETSc.IntType)
    others = PETSc.Mat().createAIJ(
        ((len(rows), None), mat.sizes[1]),
        csr=(bounds, columns[foreign], values[foreign]),
        comm=mat.comm,
    )
    own = starts - np.append(0, np.cumsum(counts)), columns[is_own] - first, values[is_own]
    return own, Links(rows, others, others.createVecLeft())
