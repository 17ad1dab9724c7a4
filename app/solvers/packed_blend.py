"""A combination of packed matrices, for the solvers that need only products and sweeps."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.model.matrix import Matrix
from app.model.packed import Packed
from app.model.segments import Loops, Sum
from app.solvers.blend import DIAGONAL, Factors, Sweep
from meshes.reference import Indices

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class PackedBlend:
    """As `Blend`, for vectors that are zero at the fixed rows. `mat` is a shell for KSP."""

    def __init__(self, loops: Loops, sizes: tuple[int, int], comm: Any) -> None:
        """`sizes` are the rows of this rank, and of all."""
        self.factors: Factors = {}
        self._loops = loops
        self._copies: weakref.WeakKeyDictionary[Matrix, tuple[int, Packed]]
        self._copies = weakref.WeakKeyDictionary()
        self._shell = _Shell(sizes[0])
        self.mat = PETSc.Mat().createPython((sizes, sizes), self._shell, comm)
        self.mat.setUp()

    def forget(self) -> None:
        """The matrices or the fixed rows may have changed."""
        self.factors = {}

    def _packed(self, matrix: Matrix) -> Packed:
        """A matrix whose rows do not repeat has no packed copy of its own."""
        if matrix.packed:
            return matrix.packed
        if matrix not in self._copies or self._copies[matrix][0] != matrix.version:
            self._copies[matrix] = matrix.version, Packed.of(self._loops, matrix.mat)
        return self._copies[matrix][1]

    def set(
        self, factors: Factors, fixed: Indices, packed_of: Callable[[Matrix], Packed] | None = None
    ) -> None:
        """`fixed` are this rank's own rows, and must stay the same until `forget`."""
        if factors and factors == self.factors:
            return
        terms, shell = list(map(packed_of or self._packed, factors)), self._shell
        if list(factors) != list(self.factors):
            shell.lay_out(terms, fixed)
        shell.own.set(list(factors.values()))
        if shell.links:
            shell.links.mat.zeroEntries()
            for factor, term in zip(factors.values(), terms, strict=True):
                assert term.links
                shell.links.mat.axpy(factor, term.links.mat, _SAME_PATTERN)
        self.factors = shell.factors = factors
        self.mat.assemble()  # which tells the preconditioner

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
        shell, linked, from_others = self._shell, np.zeros(0, dtype=np.int64), np.zeros(0)
        if shell.links:
            linked, from_others = shell.links.rows, shell.links.times(result)
        for step in sweep.value:
            shell.own.sweep(step, shell.is_free, given.array_r, result.array_w, linked, from_others)


class _Shell:
    """The context of a matrix of PETSc's type "python"."""

    def __init__(self, size: int) -> None:
        self.is_free = np.ones(size, dtype=bool)
        self.factors: Factors = {}

    def lay_out(self, terms: list[Packed], fixed: Indices) -> None:
        self.own, self.links = Sum([term.own for term in terms]), terms[0].links
        if self.links:
            self.links = self.links._replace(mat=self.links.mat.duplicate())
        self._fixed = fixed
        self.is_free[:], self.is_free[fixed] = True, False

    def mult(self, _: Any, given: Any, result: Any) -> None:
        Packed(self.own, self.links).mult(given, result)
        result.array_w[self._fixed] = 0

    def getDiagonal(self, _: Any, result: Any) -> None:
        result.array_w[:] = sum(factor * matrix.diagonal for matrix, factor in self.factors.items())
        result.array_w[self._fixed] = DIAGONAL
