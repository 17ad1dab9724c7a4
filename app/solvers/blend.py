"""A PETSc matrix that follows a combination of others, at the cost of what has changed."""

from collections import defaultdict
from collections.abc import Callable
from enum import Enum
from typing import Any

from petsc4py import PETSc

from app.model.matrix import Combination, Matrix
from meshes.reference import Indices

type Factors = dict[Matrix, float]

DIAGONAL = 1e6  # the mean that a matrix is scaled to, so that pivots stay far from PETSc's "zero"
MOST_WEAR = 50  # the round-off that updates may leave, in units of that of a sum made afresh


class Sweep(Enum):
    """Gauss-Seidel over each rank's own rows, by the steps from row to row."""

    FORWARD, BACKWARD, SYMMETRIC = (1,), (-1,), (1, -1)


def factors_of(combination: Combination, over: float = 1) -> Factors:
    """One for each matrix, which may serve several operators."""
    factors: Factors = defaultdict(float)
    for factor, part in combination:
        factors[part.matrix] += factor / over
    return {matrix: factor for matrix, factor in factors.items() if factor}


class Blend:
    """Σ factor · matrix in `mat`, but for the fixed rows, which hold only a diagonal."""

    def __init__(self, mat: Any, structure: Any = PETSc.Mat.Structure.SAME_NONZERO_PATTERN) -> None:
        """`structure` tells how the patterns of the matrices compare with that of `mat`."""
        self.mat, self._structure = mat, structure
        mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ZERO_ROWS, True)
        self.factors: Factors = {}
        self._handled: Factors = {}  # the sum of each factor's sizes since the last fresh start

    def forget(self) -> None:
        """The next sum is made afresh."""
        self.factors, self._handled = {}, {}

    def set(
        self, factors: Factors, fixed: Indices, mat_of: Callable[[Matrix], Any] = lambda m: m.mat
    ) -> None:
        """`fixed` are this rank's own rows, and must stay the same until `forget`."""
        if factors and factors == self.factors:
            return
        if not self._can_update(factors):
            self.forget()
            self.mat.zeroEntries()
        for matrix, factor in factors.items():
            if change := factor - self.factors.get(matrix, 0):
                self.mat.axpy(change, mat_of(matrix), self._structure)
            self._handled[matrix] = self._handled.get(matrix, 0) + abs(factor)
        self.factors = factors
        self.mat.zeroRows(self._numbers(fixed), DIAGONAL)

    def smooth(self, given: Any, result: Any, sweep: Sweep) -> None:
        self.mat.SOR(given, result, sortype=getattr(PETSc.Mat.SORType, f"LOCAL_{sweep.name}_SWEEP"))

    def clear_columns(self, fixed: Indices) -> None:
        """That restores symmetry, for a solver whose iterates are not zero at the fixed rows."""
        self.mat.zeroRowsColumns(self._numbers(fixed), DIAGONAL)

    def _can_update(self, factors: Factors) -> bool:
        return (
            bool(factors)
            and factors.keys() == self.factors.keys()
            and all(
                self._handled[matrix] < MOST_WEAR * abs(factor)
                for matrix, factor in factors.items()
            )
        )

    def _numbers(self, fixed: Indices) -> Indices:
        numbers: Indices = (fixed + self.mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        return numbers


def is_near(held: Factors, factors: Factors, slack: float) -> bool:
    return held.keys() == factors.keys() and all(
        abs(factors[matrix] - old) <= slack * abs(old) for matrix, old in held.items()
    )


def nearest(held: Factors, factors: Factors, slack: float) -> tuple[float, Factors] | None:
    """A scale, and the factors over it, such that the fewest of those held must change.

    One that is off by less than the share `slack` stays. None if a fresh sum is due.
    """
    if not factors or factors.keys() != held.keys():
        return None

    def over(scale: float) -> Factors:
        return {
            matrix: old if abs(wanted - old) <= slack * abs(old) else wanted
            for matrix, old in held.items()
            for wanted in [factors[matrix] / scale]
        }

    def changes(scale: float) -> int:
        return sum(factor != held[matrix] for matrix, factor in over(scale).items())

    # Inertia comes first and changes most, so a tie goes to the last matrix.
    scale = min((factors[matrix] / old for matrix, old in reversed(held.items())), key=changes)
    return (scale, over(scale)) if scale > 0 else None
