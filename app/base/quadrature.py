"""Tanh-sinh quadrature, for integrands with singularities of unknown strength at the ends."""

from collections.abc import Callable
from functools import cache

import numpy as np

from app.base.arrays import Array


@cache
def tanh_sinh(level: int) -> tuple[Array, Array, Array]:
    """Return nodes p on (0, 1), distances 1 − p, and weights. Both ends keep all their digits."""
    h = 2.0**-level
    k = h * np.arange(-6 * 2**level, 6 * 2**level + 1)
    growth = np.exp(np.pi * np.sinh(k))
    left, right = growth / (1 + growth), 1 / (1 + growth)
    return left, right, h * np.pi * np.cosh(k) * left * right


def integrate(integrand: Callable[[Array, Array], Array], length: float, size: float) -> float:
    """Return ∫ f over an interval, where f takes the distances from its ends, or NaN on failure.

    The error is small beside ∫|f| or beside `size`, that of whatever the result is added to.
    """
    for level in range(4, 14):
        left, right, weights = tanh_sinh(level)
        usable = np.minimum(left, right) * length > 1e-305
        terms = np.zeros_like(weights)
        with np.errstate(all="ignore"):
            values = integrand(length * left[usable], length * right[usable])
            terms[usable] = length * weights[usable] * values
        # An integrand such as sin(t)/t may fail in floating point just beside an end.
        terms[(weights < 1e-100) & ~np.isfinite(terms)] = 0
        fine, coarse = terms.sum(), 2 * terms[::2].sum()
        if not abs(fine - coarse) > 1e-11 * (np.abs(terms).sum() + size) + 1e-280:
            return float(fine)
    return float("nan")
