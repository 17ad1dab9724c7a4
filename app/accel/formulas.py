"""Smooth formulas on a tensor grid, where each part is evaluated along its own axes only."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.evaluate import NUMERIC, TRIGONOMETRIC, at_instant
from app.formulas.separate import TAME
from app.formulas.symbols import SPACE, Expr, T, exp, step, varies_in_space

type Broadcast = Callable[[Sequence[Array], Instant], Any]
"""Of coordinates that broadcast against each other, as the result does against them."""
type Windows = Callable[[tuple[slice, ...]], Any]
"""The values on a part of the grid, which is given by its range along each axis."""

_SMOOTH = ("Add", "Mul", "exp", *TRIGONOMETRIC)


def is_elementary(expr: Expr, axes: int) -> bool:
    """Return whether space enters only by arithmetic, whole powers and smooth functions.

    With a kink or a root, round-off in a point's place could decide its value.
    """
    if not varies_in_space(expr):
        return bool(expr.free_symbols <= {T})
    if expr.is_Symbol:
        return expr in SPACE[:axes]
    smooth = expr.exp.is_Integer if expr.is_Pow else type(expr).__name__ in _SMOOTH
    return smooth and all(is_elementary(part, axes) for part in expr.args)


class OnGrid:
    """An elementary formula is evaluated on a grid, with its terms a(x, y) b(z) in one product.

    That is quicker than broadcasting even one of them.
    """

    def __init__(self, expr: Expr, axes: int) -> None:
        last, rest = SPACE[axes - 1], []
        pairs: dict[Expr, Expr] = {}
        for term in sympy.Add.make_args(expr):
            a, b = term.as_independent(last, as_Add=False)
            if varies_in_space(expr) and b.free_symbols <= {last} and not a.has(T):
                pairs[b] = pairs.get(b, 0) + a
            else:
                rest.append(term)
        self._pairs = [(_along_axes(a), _along_axes(b)) for b, a in pairs.items()]
        self._rest = _along_axes(sympy.Add(*rest)) if rest else None

    def __call__(self, x: Sequence[Array], instant: Instant) -> Windows:
        """Evaluate the factors. Each array has an axis for copies of the grid, then the grid's."""
        *across, _ = np.broadcast_shapes(*map(np.shape, x[:-1]))
        *copies, _, along = x[-1].shape
        count = len(self._pairs) + (len(self._pairs) == 1)  # one column is not handed to BLAS
        left, right = np.zeros((*across, count)), np.zeros((*copies, count, along))
        for place, (a, b) in enumerate(self._pairs):
            left[..., place : place + 1] = a(x, instant)
            right[..., place : place + 1, :] = b(x, instant)

        def values(window: tuple[slice, ...]) -> Any:
            parts = [left[:, *window[:-1]] @ right[..., window[-1]]] if count else []
            if self._rest:
                some = [x[a][:, *[slice(None)] * a, part] for a, part in enumerate(window)]
                parts.append(self._rest(some, instant))
            return reduce(operator.add, parts)

        return values


def _along_axes(expr: Expr) -> Broadcast:
    if not varies_in_space(expr):
        time_factor = at_instant(expr)
        return lambda _, instant: time_factor(instant)
    if expr.is_Symbol:
        axis = SPACE.index(expr)
        return lambda x, _: x[axis]
    if expr.is_Add or expr.is_Mul:
        return _combined(expr)
    function = NUMERIC[type(expr).__name__]
    parts = list(map(_along_axes, expr.args))
    return lambda x, instant: function(*[part(x, instant) for part in parts])


def _combined(expr: Expr) -> Broadcast:
    """Evaluate a sum or product. Operands along the same axes meet first, while they are small."""
    groups: dict[frozenset[Expr], list[Expr]] = {}
    for part in expr.args:
        groups.setdefault(frozenset(part.free_symbols - {T}), []).append(part)
    if len(groups) > 1:
        operands = [expr.func(*groups[axes]) for axes in sorted(groups, key=len)]
    else:
        operands = list(expr.args)
    parts, combine = list(map(_along_axes, operands)), operator.add if expr.is_Add else operator.mul
    switches = [at_instant(part) for part in expr.args if expr.is_Mul and isinstance(part, step)]

    def combined(x: Sequence[Array], instant: Instant) -> Any:
        if not all(switch(instant) for switch in switches):  # the rest may be undefined then
            return 0.0
        return reduce(combine, [part(x, instant) for part in parts])

    return combined


class Product:
    """A product is Πₐ fₐ(xₐ, t) exp eₐ(xₐ, t), of elementary formulas."""

    def __init__(self, factors: list[list[Expr]], exponents: list[list[Expr]]) -> None:
        self._factors = [_along_axes(sympy.Mul(*some)) for some in factors]
        self._exponents = [_along_axes(sympy.Add(*some)) for some in exponents]

    def __call__(self, x: Sequence[Array], instant: Instant) -> list[Array]:
        """Return each axis's factor, or NaN where it might make up for another's underflow."""
        values = []
        for along, factor, exponent in zip(x, self._factors, self._exponents, strict=True):
            power = np.broadcast_to(exponent(x, instant), along.shape)
            values.append(factor(x, instant) * np.exp(np.where(power <= TAME, power, np.nan)))
        return values


def as_products(expr: Expr, axes: int) -> list[Product] | None:
    """Return the formula's terms as products, or None unless every one is such."""
    products = []
    for term in _terms(expr):
        factors, exponents = [], []
        for factor in sympy.Mul.make_args(term):
            if isinstance(factor, exp) and len(_axes_of(factor)) > 1:
                exponents += _terms(factor.args[0])
            else:
                factors.append(factor)
        if any(len(_axes_of(part)) > 1 for part in factors + exponents):
            return None
        products.append(Product(_by_axis(factors, axes), _by_axis(exponents, axes)))
    return products


def _terms(expr: Expr) -> list[Expr]:
    """Return the terms of a sum over several axes, with factors in time multiplied in."""
    time_factor, shape = expr.as_independent(*SPACE, as_Add=False)
    if not (shape.is_Add and len(_axes_of(shape)) > 1):
        return [expr]
    return [time_factor * term for part in shape.args for term in _terms(part)]


def _axes_of(expr: Expr) -> list[int]:
    return [axis for axis, x in enumerate(SPACE) if expr.has(x)]


def _by_axis(parts: list[Expr], axes: int) -> list[list[Expr]]:
    """Sort the parts by their axes. Those in time alone go with the first."""
    return [
        [part for part in parts if max(_axes_of(part), default=0) == axis] for axis in range(axes)
    ]
