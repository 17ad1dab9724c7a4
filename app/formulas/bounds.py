"""A range for a formula over a box in space, from the ranges of its parts.

It serves to notice a spot, and is no rigorous bound: tan is taken to have no pole.
"""

from collections.abc import Callable
from functools import partial, reduce
from itertools import product
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.formulas.evaluate import NUMERIC, at_times
from app.formulas.symbols import SPACE, Expr, Opaque, varies_in_space

type Range = tuple[Array, Array]


def bounds(expr: Expr, box: Array, times: Array) -> Range:
    """Return a lower and an upper bound at each time. A spot that appears anywhere moves them."""
    if not varies_in_space(expr):
        values = at_times(expr, times)
        return values, values
    if expr in SPACE:
        low, high = box[:, SPACE.index(expr)]
        return np.full_like(times, low), np.full_like(times, high)
    if isinstance(expr, sympy.sin | sympy.cos | Opaque):  # these swing: any steady range will do
        return -np.ones_like(times), np.ones_like(times)
    ranges = [bounds(argument, box, times) for argument in expr.args]
    if expr.is_Add or expr.is_Mul:
        return reduce(partial(_extremes, np.add if expr.is_Add else _times), ranges)
    if type(expr).__name__ == "mittag_leffler":
        return _extremes(partial(NUMERIC["mittag_leffler"], *map(float, expr.args[:2])), ranges[2])
    return _extremes(NUMERIC[type(expr).__name__], *ranges)


def _times(a: Array, b: Array) -> Array:
    """A closed switch gives 0 whatever it multiplies."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _extremes(function: Callable[..., Any], *ranges: Range) -> Range:
    """For a function that is monotone on each side of 0."""
    places = [(low, high, np.clip(0.0, low, high)) for low, high in ranges]
    with np.errstate(all="ignore"):
        values = [function(*arguments) for arguments in product(*places)]
    return reduce(np.fmin, values), reduce(np.fmax, values)
