"""Copies of PETSc matrices that multiply faster on a lattice, and their sums."""

import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from app.accel.loops import Loops
from app.accel.segments import Csr, Segments, Sum
from app.base.arrays import Array
from app.solvers.matrix_sum import DIAGONAL, Factors, MatrixSum, Sweep
from app.system.matrix import Matrix
from meshes.reference import Indices

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class _Links(NamedTuple):
    """The entries in other ranks' columns. `mat` has only those of our rows that hold any."""

    rows: Indices
    mat: Any
    work: Any  # a vector with a value for each of them

    def times(self, given: Any) -> Array:
        """Collective. The result lasts until the next product."""
        self.mat.mult(given, self.work)
        return np.asarray(self.work.array_r)


class Packed:
    """A packed matrix has the products of a PETSc one, under their names, to stand in for it."""

    def __init__(self, own: Segments, links: _Links | None) -> None:
        self.own, self.links = own, links

    @classmethod
    def of(cls, loops: Loops, mat: Any, stride: int = 1) -> "Packed":
        """Pack a matrix on all ranks. The columns mostly move by `stride` from row to row."""
        csr, links = mat.getValuesCSR(), None
        if mat.comm.size > 1:
            csr, links = _split(mat, csr)
        return cls(Segments.of(loops, csr, stride), links)

    def mult(self, given: Any, result: Any) -> None:
        """Set result = A given."""
        self.own.multiply(given.array_r, result.array_w)
        if self.links:
            result.array_w[self.links.rows] += self.links.times(given)

    def multTranspose(self, given: Any, result: Any) -> None:
        """Set result = Aᵀ given."""
        self.own.multiply_transposed(given.array_r, result.array_w)
        if self.links:
            rows, mat, work = self.links
            work.array_w[:] = given.array_r[rows]
            mat.multTransposeAdd(work, result, result)


def _split(mat: Any, csr: Csr) -> tuple[Csr, _Links]:
    """Return the entries in this rank's own columns, and the others."""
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
    return own, _Links(rows, others, others.createVecLeft())


class PackedSum(MatrixSum):
    """A packed sum acts on vectors that are 0 at the fixed rows. `mat` is its shell for KSP."""

    def __init__(self, loops: Loops, sizes: tuple[int, int], comm: Any) -> None:
        """`sizes` are the rows of this rank, and of all."""
        self.factors, self.structure = {}, _SAME_PATTERN
        self.mat = PETSc.Mat().createPython((sizes, sizes), None, comm)
        self._loops = loops
        self._copies: weakref.WeakKeyDictionary[Matrix, tuple[int, Packed]]
        self._copies = weakref.WeakKeyDictionary()

    def forget(self) -> None:
        """Make the next sum afresh, and free the copies of matrices that have changed."""
        self.factors = {}
        self.mat.setPythonContext(None)
        for matrix, (version, _) in list(self._copies.items()):
            if version != matrix.version:
                del self._copies[matrix]

    def set(
        self, factors: Factors, fixed: Indices, mat_of: Callable[[Matrix], Any] | None = None
    ) -> None:
        """Add the matrices up. `fixed` are this rank's own rows, the same until `forget`."""
        if factors and factors == self.factors:
            return
        if list(factors) != list(self.factors):
            self.forget()
            terms = list(map(mat_of or self._packed, factors))
            self.mat.setPythonContext(_Shell(terms, fixed, self.mat.local_size[0]))
            self.mat.setUp()
        self.mat.getPythonContext().set(factors)
        self.factors = factors
        self.mat.assemble()  # which tells the preconditioner

    def _packed(self, matrix: Matrix) -> Packed:
        """Return the matrix's packed copy, or make one if its rows do not repeat."""
        if isinstance(matrix.multiplier, Packed):
            return matrix.multiplier
        if matrix not in self._copies:
            self._copies[matrix] = matrix.version, Packed.of(self._loops, matrix.mat)
        return self._copies[matrix][1]

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
        """Improve the result by one sweep."""
        self.mat.getPythonContext().smooth(given, result, sweep)


class _Shell:
    """Σ factor · term, as the context of a matrix of PETSc's type "python"."""

    def __init__(self, terms: list[Packed], fixed: Indices, size: int) -> None:
        self._own, self._links = Sum([term.own for term in terms]), terms[0].links
        self._terms_links = [term.links.mat for term in terms if term.links]
        if self._links:
            self._links = self._links._replace(mat=self._links.mat.duplicate())
        self._fixed, self._is_free = fixed, np.ones(size, dtype=bool)
        self._is_free[fixed] = False
        self._factors: Factors = {}

    def set(self, factors: Factors) -> None:
        """Set the factors, which are in the order of the terms."""
        self._factors = factors
        self._own.set(list(factors.values()))
        if self._links:
            self._links.mat.zeroEntries()
            for factor, mat in zip(factors.values(), self._terms_links, strict=True):
                self._links.mat.axpy(factor, mat, _SAME_PATTERN)

    def mult(self, _: Any, given: Any, result: Any) -> None:
        Packed(self._own, self._links).mult(given, result)
        result.array_w[self._fixed] = 0

    def getDiagonal(self, _: Any, result: Any) -> None:
        parts = (factor * matrix.diagonal for matrix, factor in self._factors.items())
        result.array_w[:] = sum(parts)
        result.array_w[self._fixed] = DIAGONAL

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
        linked, from_others = np.zeros(0, dtype=np.int64), np.zeros(0)
        if self._links:
            linked, from_others = self._links.rows, self._links.times(result)
        for step in sweep.value:
            self._own.sweep(step, self._is_free, given.array_r, result.array_w, linked, from_others)
