"""Means of a formula over small simplices, in which a step() counts with the share that is on.

A quadrature rule would count it as all or nothing at each point. The integral would then be of
first order, and would not be continuous in u, so that no fit could take its derivative.
"""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from itertools import combinations
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.formulas.evaluate import evaluator
from app.formulas.symbols import KINKS, Expr, absolute, step


@lru_cache(maxsize=256)
def level_sets(expr: Expr) -> list[Expr]:
    """Return the formulas at whose zeros this one jumps or bends, with the inner ones first."""
    kinks = (part for part in sympy.postorder_traversal(expr) if isinstance(part, KINKS))
    return list(dict.fromkeys(kink.args[0] - sum(kink.args[1:]) for kink in kinks))


@lru_cache(maxsize=256)
def with_windows_as_differences(expr: Expr) -> Expr:
    """Write each window, as step(c − |g|) or step(g − a) step(b − g), as a difference of steps.

    Each of those has its own share, however much narrower than a simplex the window is.
    """
    if not (expr.is_Add or expr.is_Mul):
        return _of_a_distance(expr)
    parts = list(map(with_windows_as_differences, expr.args))
    for first, second in combinations(parts if expr.is_Mul else (), 2):
        if (joint := _of_two_edges(first, second)) is not None:
            others = (part for part in parts if part not in (first, second))
            return with_windows_as_differences(sympy.Mul(joint, *others))
    return expr.func(*parts)


def _of_a_distance(switch: Expr) -> Expr:
    level, rest = switch.args[0].as_coeff_Add() if isinstance(switch, step) else (0, switch)
    factor, distance = rest.as_coeff_Mul()
    if not (isinstance(distance, absolute) and level * factor < 0):
        return switch
    (g,), radius = distance.args, -level / factor
    inside = step(g + radius) - step(g - radius)
    return inside if level > 0 else 1 - inside


def _of_two_edges(first: Expr, second: Expr) -> Expr | None:
    """Return the product of two steps without a product, if they switch along one formula."""
    if not (isinstance(first, step) and isinstance(second, step)):
        return None
    (a, g), (b, h) = (switch.args[0].as_coeff_Add() for switch in (first, second))
    ratio = sympy.S.NegativeOne if g + h == 0 else h / g
    if not ratio.is_Number:
        return None
    if ratio > 0:
        return first if a < b / ratio else second
    return first + second - 1 if a > b / ratio else sympy.S.Zero


def positive_share(corners: Array) -> Array:
    """Return the share of a simplex in which a linear function is positive.

    Its values at the corners lie along the first axis. This is de Boor's recurrence.
    """
    values = np.sort(corners, axis=0)
    shares = (values > 0).astype(float)
    for span in range(1, len(values)):
        low, high = values[:-span], values[span:]
        is_cut = (low <= 0) & (high > 0)
        mixed = (high * shares[1:] - low * shares[:-1]) / np.where(is_cut, high - low, 1)
        shares = np.where(is_cut, mixed, low > 0)
    return np.asarray(shares[0])


def _outermost_steps(expr: Expr) -> Iterator[Expr]:
    if isinstance(expr, step):
        yield expr
    elif expr.is_Add or expr.is_Mul:
        for part in expr.args:
            yield from _outermost_steps(part)


def simplex_means(expr: Expr, corners: Mapping[str, Any], centres: Mapping[str, Any]) -> Array:
    """Return the formula's mean over each simplex, to second order.

    Its variables are given at the `corners`, which lie along the first axis, and at the `centres`.
    """
    plain = evaluator(expr)(centres)
    shares, symbols = dict(centres), dict[Expr, Expr]()
    for switch in dict.fromkeys(_outermost_steps(expr)):
        if np.ndim(levels := evaluator(switch.args[0])(corners)):
            symbols[switch] = symbol = sympy.Symbol(f"share {len(symbols)}")
            shares[symbol.name] = positive_share(levels)
    if not symbols:
        return np.asarray(plain)
    means = evaluator(_as_factors(expr, symbols))(shares)
    # A step may guard a root or a logarithm.
    return np.asarray(np.where(np.isfinite(means), means, plain))


def _as_factors(expr: Expr, symbols: Mapping[Expr, Expr]) -> Expr:
    """Put the symbols for the steps in sums and products, through which a mean passes."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*(_as_factors(part, symbols) for part in expr.args))
    return symbols.get(expr, expr)
