"""A sum of matrices, in one PETSc matrix that KSP can take."""

from collections import defaultdict
from collections.abc import Callable
from enum import Enum
from typing import Any

from petsc4py import PETSc

from app.system.matrix import Combination, Matrix
from meshes.reference import Indices

type Factors = dict[Matrix, float]

DIAGONAL = 1e6  # the mean that a matrix is scaled to, so that pivots stay far from PETSc's "zero"


class Sweep(Enum):
    """A sweep is Gauss-Seidel over each rank's own rows, by these steps from row to row."""

    FORWARD, BACKWARD, SYMMETRIC = (1,), (-1,), (1, -1)


def factors_of(combination: Combination, over: float) -> Factors:
    """Return one factor for each matrix, which may serve several operators."""
    factors: Factors = defaultdict(float)
    for factor, part in combination:
        factors[part.matrix] += factor / over
    return {matrix: factor for matrix, factor in factors.items() if factor}


class MatrixSum:
    """`mat` holds Σ factor · matrix, but for the fixed rows, which hold only a diagonal."""

    def __init__(self, mat: Any, structure: Any = PETSc.Mat.Structure.SAME_NONZERO_PATTERN) -> None:
        """`structure` tells how the patterns of the matrices compare with that of `mat`."""
        self.mat, self.structure = mat, structure
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        self.factors: Factors = {}

    def forget(self) -> None:
        """Make the next sum afresh, as the matrices or the fixed rows may have changed."""
        self.factors = {}

    def set(
        self, factors: Factors, fixed: Indices, mat_of: Callable[[Matrix], Any] | None = None
    ) -> None:
        """Add the matrices up. `fixed` are this rank's own rows, the same until `forget`."""
        if factors and factors == self.factors:
            return
        self.mat.zeroEntries()
        for matrix, factor in factors.items():
            self.mat.axpy(factor, mat_of(matrix) if mat_of else matrix.mat, self.structure)
        self.factors = factors
        self.mat.zeroRows(self._numbers(fixed), DIAGONAL)

    def set_scaled(self, combination: Combination, fixed: Indices) -> float:
        """Add the combination up over a scale that gives the usual diagonal, and return that."""
        trace = sum(abs(factor) * part.matrix.absolute_trace for factor, part in combination)
        scale = float(trace / self.mat.size[0] / DIAGONAL) or 1.0
        self.set(factors_of(combination, over=scale), fixed)
        return scale

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
        """Improve the result by one sweep."""
        self.mat.SOR(given, result, sortype=getattr(PETSc.Mat.SORType, f"LOCAL_{sweep.name}_SWEEP"))

    def clear_columns(self, fixed: Indices) -> None:
        """Restore symmetry, for a solver whose iterates are not zero at the fixed rows."""
        self.mat.zeroRowsColumns(self._numbers(fixed), DIAGONAL)

    def _numbers(self, fixed: Indices) -> Indices:
        numbers: Indices = (fixed + self.mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        return numbers
