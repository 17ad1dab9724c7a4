"""A step's equation in a small basis, where the Kirchhoff coefficient is settled."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgesv, dposv

from app.base.arrays import Array
from app.base.errors import GrowthError
from app.stepping.step_equation import Rule


def settle(
    matrices: Array,
    sides: Array,
    symmetric: bool,
    rule: Rule,
    guess: float,
    kirchhoff: Callable[[Array], float],
) -> tuple[float, Array]:
    """κ and y in (P + κ Q) y = p + κ q, where `kirchhoff(y)` is the M that y gives."""
    (plain, scaled), (known, pull), found = matrices, sides, {}

    def solution(kappa: float) -> Array:
        if kappa not in found:
            found[kappa] = _solve(plain + kappa * scaled, known + kappa * pull, symmetric)
        return found[kappa]

    kappa = rule(lambda kappa: kirchhoff(solution(kappa)), guess)
    return kappa, solution(kappa)


def _solve(matrix: Array, rhs: Array, symmetric: bool) -> Array:
    if not len(rhs):
        return rhs
    if symmetric:
        _, y, failed = dposv(matrix.T, rhs, overwrite_a=True)
    else:
        _, _, y, failed = dgesv(matrix, rhs)
    if failed:
        raise GrowthError(
            "the step is too long: its matrix is not positive definite, as happens with a "
            "negative reaction or transfer, or a source that grows with u. Take more steps."
        )
    return np.asarray(y)
