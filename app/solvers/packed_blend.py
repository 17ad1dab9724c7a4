"""A combination of packed matrices, for the solvers that need only products and sweeps."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.model.loops import Loops
from app.model.matrix import Matrix
from app.model.packed import Packed
from app.model.segments import Sum
from app.solvers.blend import DIAGONAL, Factors, Sweep
from meshes.reference import Indices

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class PackedBlend:
    """As `Blend`, for vectors that are zero at the fixed rows. `mat` is a shell for KSP."""

    def __init__(self, loops: Loops, sizes: tuple[int, int], comm: Any) -> None:
        """`sizes` are the rows of this rank, and of all."""
        self.factors: Factors = {}
        self.mat = PETSc.Mat().createPython((sizes, sizes), None, comm)
        self._loops = loops
        self._copies: weakref.WeakKeyDictionary[Matrix, tuple[int, Packed]]
        self._copies = weakref.WeakKeyDictionary()

    def forget(self) -> None:
        """The matrices or the fixed rows may have changed. What is stale gives up its memory."""
        self.factors = {}
        self.mat.setPythonContext(None)
        for matrix, (version, _) in list(self._copies.items()):
            if version != matrix.version:
                del self._copies[matrix]

    def set(
        self, factors: Factors, fixed: Indices, packed_of: Callable[[Matrix], Packed] | None = None
    ) -> None:
        """`fixed` are this rank's own rows, and must stay the same until `forget`."""
        if factors and factors == self.factors:
            return
        if list(factors) != list(self.factors):
            self.forget()
            terms = list(map(packed_of or self._packed, factors))
            self.mat.setPythonContext(_Shell(terms, fixed, self.mat.local_size[0]))
            self.mat.setUp()
        self.mat.getPythonContext().set(factors)
        self.factors = factors
        self.mat.assemble()  # which tells the preconditioner

    def _packed(self, matrix: Matrix) -> Packed:
        """A matrix whose rows do not repeat has no packed copy of its own."""
        if matrix.packed:
            return matrix.packed
        if matrix not in self._copies:
            self._copies[matrix] = matrix.version, Packed.of(self._loops, matrix.mat)
        return self._copies[matrix][1]

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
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
        """They are in the order of the terms."""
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
