"""Formulas whose terms have one factor for each axis, as a Gaussian spot has wherever it moves."""

from collections.abc import Sequence

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.broadcast import along_axes
from app.formulas.separate import TAME
from app.formulas.symbols import SPACE, Expr, exp


class Product:
    """Πₐ fₐ(xₐ, t) exp eₐ(xₐ, t), of elementary formulas."""

    def __init__(self, factors: list[list[Expr]], exponents: list[list[Expr]]) -> None:
        self._factors = [along_axes(sympy.Mul(*some)) for some in factors]
        self._exponents = [along_axes(sympy.Add(*some)) for some in exponents]

    def __call__(self, x: Sequence[Array], instant: Instant) -> list[Array]:
        """Each axis's factor at its coordinates. It is NaN where its exponent is so large that it
        could make up for another factor's underflow."""
        values = []
        for along, factor, exponent in zip(x, self._factors, self._exponents, strict=True):
            power = np.broadcast_to(exponent(x, instant), along.shape)
            values.append(factor(x, instant) * np.exp(np.where(power <= TAME, power, np.nan)))
        return values


def as_products(expr: Expr, axes: int) -> list[Product] | None:
    """The terms, if every one is a product."""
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
    """Functions of time are multiplied into a sum over several axes."""
    course, shape = expr.as_independent(*SPACE, as_Add=False)
    if not (shape.is_Add and len(_axes_of(shape)) > 1):
        return [expr]
    return [course * term for part in shape.args for term in _terms(part)]


def _axes_of(expr: Expr) -> list[int]:
    return [axis for axis, x in enumerate(SPACE) if expr.has(x)]


def _by_axis(parts: list[Expr], axes: int) -> list[list[Expr]]:
    """Those in time alone go with the first axis."""
    return [
        [part for part in parts if max(_axes_of(part), default=0) == axis] for axis in range(axes)
    ]
