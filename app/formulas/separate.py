"""Find the form Σ g(t) φ(x) in a formula, so that each φ is assembled only once."""

from typing import NamedTuple

import sympy

from app.formulas.symbols import SPACE, Expr, T, exp, varies_in_space

MAX_TERMS = 64
ONE = sympy.S.One


class Term(NamedTuple):
    time: Expr
    space: Expr


def separate(expr: Expr) -> tuple[list[Term], Expr]:
    """The terms that split, and the sum of those that do not."""
    terms, rest = [], []
    for part in sympy.Add.make_args(expr):
        found = _terms(part)
        if found is None:
            rest.append(part)
        else:
            terms += found
    return _merge(terms), sympy.Add(*rest)


def _terms(expr: Expr) -> list[Term] | None:
    if not expr.has(T):
        return [Term(ONE, expr)]
    if not varies_in_space(expr):
        return [Term(expr, ONE)]
    if expr.is_Add:
        terms, rest = separate(expr)
        return terms if rest == 0 else None
    if expr.is_Mul:
        return _product(expr.args)
    if expr.is_Pow and expr.exp.is_Integer and 0 < expr.exp <= 8:
        return _product([expr.base] * int(expr.exp))
    if isinstance(expr, exp | sympy.sin | sympy.cos):
        return _addition_theorem(expr)
    return None


def _product(factors: list[Expr]) -> list[Term] | None:
    product = [Term(ONE, ONE)]
    for factor in factors:
        terms = _terms(factor)
        if terms is None or len(terms) * len(product) > MAX_TERMS:
            return None
        product = _merge([Term(g * h, phi * psi) for g, phi in product for h, psi in terms])
    return product


def _addition_theorem(expr: Expr) -> list[Term] | None:
    terms, rest = separate(expr.args[0])
    if rest != 0 or any(g.has(T) and phi.has(*SPACE) for g, phi in terms):
        return None
    a = sympy.Add(*(g * phi for g, phi in terms if g.has(T)))
    b = sympy.Add(*(g * phi for g, phi in terms if not g.has(T)))
    if isinstance(expr, exp):
        # In exp(1000*(x - t)) the factors would overflow where their product does not.
        tame = all(abs(number) <= 100 for number in expr.atoms(sympy.Number))
        return [Term(exp(a), exp(b))] if tame else None
    if isinstance(expr, sympy.sin):
        return [Term(sympy.sin(a), sympy.cos(b)), Term(sympy.cos(a), sympy.sin(b))]
    return [Term(sympy.cos(a), sympy.cos(b)), Term(-sympy.sin(a), sympy.sin(b))]


def _merge(terms: list[Term]) -> list[Term]:
    """Collect the terms that share a factor in space, then those that share one in time."""
    by_space: dict[Expr, Expr] = {}
    for g, phi in terms:
        factor, shape = phi.as_coeff_Mul()
        by_space[shape] = by_space.get(shape, 0) + factor * g
    by_time: dict[Expr, Expr] = {}
    for phi, g in by_space.items():
        factor, course = g.as_coeff_Mul()
        by_time[course] = by_time.get(course, 0) + factor * phi
    return [Term(g, phi) for g, phi in by_time.items() if phi != 0]
