"""Find the form Σ g(t) φ(x) in a formula, so that each φ is assembled only once.

A parameter that a study varies counts as time does, so that φ serves every value of it.
"""

from typing import NamedTuple

import sympy

from app.formulas.symbols import Expr, T, Varied, exp, varies_in_space

MAX_TERMS = 64
MAX_POWER = 8  # (g + φ)^n is multiplied out up to here
TAME = 100  # in exp(1000*(x - t)) the factors would overflow where their product does not
ONE = sympy.S.One


class Mode(NamedTuple):
    """One term g(t) φ(x)."""

    time: Expr
    space: Expr


def separate(expr: Expr) -> tuple[list[Mode], Expr]:
    """Return the terms that split, and the sum of those that do not."""
    terms, rest = [], []
    for part in sympy.Add.make_args(expr):
        if (found := _terms(part)) is None:
            rest.append(part)
        else:
            terms += found
    return _merge(terms), sympy.Add(*rest)


def _terms(expr: Expr) -> list[Mode] | None:
    """Return the modes whose sum is the formula, or None if it does not split."""
    if not expr.has(T, Varied):
        return [Mode(ONE, expr)]
    if not varies_in_space(expr):
        return [Mode(expr, ONE)]
    if expr.is_Add:
        terms, rest = separate(expr)
        return terms if rest == 0 else None
    if expr.is_Mul:
        return _product(expr.args)
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= MAX_POWER:
        return _product([expr.base] * int(expr.exp))
    if isinstance(expr, exp | sympy.sin | sympy.cos):
        return _addition_theorem(expr)
    return None


def _product(factors: list[Expr]) -> list[Mode] | None:
    product = [Mode(ONE, ONE)]
    for factor in factors:
        terms = _terms(factor)
        if terms is None or len(terms) * len(product) > MAX_TERMS:
            return None
        product = _merge([Mode(g * h, phi * psi) for g, phi in product for h, psi in terms])
    return product


def _addition_theorem(expr: Expr) -> list[Mode] | None:
    """Split exp, sin or cos of a(t) + b(x), or return None for any other argument."""
    terms, rest = separate(expr.args[0])
    if rest != 0 or expr.has(Varied) or any(g.has(T) and varies_in_space(phi) for g, phi in terms):
        return None
    a = sympy.Add(*(g * phi for g, phi in terms if g.has(T)))
    b = sympy.Add(*(g * phi for g, phi in terms if not g.has(T)))
    if isinstance(expr, exp):
        tame = all(abs(number) <= TAME for number in expr.atoms(sympy.Number))
        return [Mode(exp(a), exp(b))] if tame else None
    if isinstance(expr, sympy.sin):
        return [Mode(sympy.sin(a), sympy.cos(b)), Mode(sympy.cos(a), sympy.sin(b))]
    return [Mode(sympy.cos(a), sympy.cos(b)), Mode(-sympy.sin(a), sympy.sin(b))]


def _merge(terms: list[Mode]) -> list[Mode]:
    """Collect the terms that share a factor in space, then those that share one in time."""
    by_space: dict[Expr, Expr] = {}
    for g, phi in terms:
        factor, shape = phi.as_coeff_Mul()
        by_space[shape] = by_space.get(shape, 0) + factor * g
    by_time: dict[Expr, Expr] = {}
    for phi, g in by_space.items():
        factor, time_factor = g.as_coeff_Mul()
        by_time[time_factor] = by_time.get(time_factor, 0) + factor * phi
    return [Mode(g, phi) for g, phi in by_time.items() if phi != 0]
