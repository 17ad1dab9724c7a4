"""Tanh-sinh quadrature, for integrands with singularities of unknown strength at the ends."""

from collections.abc import Callable
from functools import cache

import numpy as np

from app.base.arrays import Array

_REACH = 6  # of the variable k: the last node is then 1e-275 from its end
_LEVELS = range(4, 14)  # the spacing of k is 2^−level
_TOLERANCE = 1e-11  # relative, between one level and the one before
_LEAST_DISTANCE, _LEAST_ERROR = 1e-305, 1e-280  # both keep clear of underflow
_NEGLIGIBLE_WEIGHT = 1e-100


@cache
def tanh_sinh(level: int) -> tuple[Array, Array, Array]:
    """Return nodes p on (0, 1), distances 1 − p, and weights. Both ends keep all their digits."""
    h = 2.0**-level
    k = h * np.arange(-_REACH * 2**level, _REACH * 2**level + 1)
    growth = np.exp(np.pi * np.sinh(k))
    left, right = growth / (1 + growth), 1 / (1 + growth)
    return left, right, h * np.pi * np.cosh(k) * left * right


def integrate(integrand: Callable[[Array, Array], Array], length: float, size: float) -> float:
    """Return ∫ f over an interval, where f takes the distances from its ends, or NaN on failure.

    The error is small beside ∫|f| or beside `size`, that of whatever the result is added to.
    """
    for level in _LEVELS:
        left, right, weights = tanh_sinh(level)
        usable = np.minimum(left, right) * length > _LEAST_DISTANCE
        terms = np.zeros_like(weights)
        with np.errstate(all="ignore"):
            values = integrand(length * left[usable], length * right[usable])
            terms[usable] = length * weights[usable] * values
        # An integrand such as sin(t)/t may fail in floating point just beside an end.
        terms[(weights < _NEGLIGIBLE_WEIGHT) & ~np.isfinite(terms)] = 0
        fine, coarse = terms.sum(), 2 * terms[::2].sum()
        allowed = _TOLERANCE * (np.abs(terms).sum() + size) + _LEAST_ERROR
        if not abs(fine - coarse) > allowed:  # so a sum that is not finite ends the search too
            return float(fine)
    return float("nan")
