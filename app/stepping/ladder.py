"""A power kernel as a sum of exponentials, right to about 1e-12.

The trapezoid rule in log s turns t^(−β) = ∫ exp(−s t) s^(β−1) ds / Γ(β) into a ladder of rates
s = exp(rung · SPACING). Each mode is the past, damped at its rate. The endless slow ones are smooth
in s, so a few Chebyshev nodes stand for them all, and new rungs are interpolated from those as time
passes. Nothing depends on the end time or on later steps.
"""

import math
from functools import lru_cache

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from app.base.arrays import Array
from app.stepping.kernels import Power

SPACING = 0.33  # the trapezoid rule's error is exp(−π² / SPACING) = 1e-13
COLUMNS = 4096  # of the modes, that are updated at once: no second copy of them all is made
SLOW = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2  # the slow nodes, over the lowest rung's rate
_SLOW_RUNGS = 120  # below these, a rate is 0 to round-off


def modes_of(kernel: Power, lowest: int, rungs: int) -> tuple[Array, Array]:
    """Return the rates and weights of the slow nodes, and then of so many rungs from `lowest`."""
    beta, base = kernel.beta, math.exp(SPACING * lowest)
    ladder = np.exp(SPACING * (lowest + np.arange(rungs)))
    weights = np.concatenate([base**beta * _slow_weights(beta), ladder**beta])
    weights *= kernel.weight * SPACING / math.gamma(beta)
    return np.concatenate([base * SLOW, ladder]), weights


def _lagrange(points: Array) -> Array:
    """Return the matrix from values at the slow nodes to values at these points of [0, 1]."""
    nodes, at = (chebvander(2 * x - 1, len(SLOW) - 1) for x in (SLOW, points))
    return np.asarray(np.linalg.solve(nodes.T, at.T).T, dtype=float)


@lru_cache(maxsize=64)
def _slow_weights(beta: float) -> Array:
    """Return the weights of all rungs below 0, gathered onto the slow nodes."""
    rates = np.exp(-SPACING * np.arange(1, _SLOW_RUNGS + 1))
    weights = rates**beta @ _lagrange(rates)
    weights[0] += rates[-1] ** beta / math.expm1(beta * SPACING)  # the rest have rate 0, nearly
    return np.asarray(weights)


@lru_cache(maxsize=64)
def spawning(rungs: int) -> Array:
    """Return the matrix from the slow modes to the first modes of a ladder so many rungs lower.

    Those are its slow nodes, and its new rungs.
    """
    rates = np.concatenate([SLOW, np.exp(SPACING * np.arange(rungs))])
    return _lagrange(rates * math.exp(-SPACING * rungs))


def in_columns(rows: Array) -> list[Array]:
    """Return views of the rows, a few columns at a time."""
    return [rows[:, first : first + COLUMNS] for first in range(0, rows.shape[1], COLUMNS)]
