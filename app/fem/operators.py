"""The terms, sorted by their cost: matrices, loads, and what is assembled in each step."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import TimeFactor
from app.fem.assembly import Assembler
from app.fem.couplings import coupling_matrix
from app.formulas.evaluate import at_instant, at_times, number
from app.formulas.symbols import Discrete, Expr, Opaque, T, U, step
from app.problem.coefficients import (
    ZERO,
    Coefficient,
    holds,
    key_of,
    nonzero,
    normalised,
    split,
    with_values,
)
from app.problem.terms import Coupling, Term
from app.stepping.equation import DiscreteTerm
from app.stepping.laws import Caputo, Convolution
from app.system.matrix import Matrix, Operator
from forms.operators import MASS, SOURCE, Form

SAMPLES = 32  # times over which a weight's typical size is taken


class Part(NamedTuple):
    """weight(t) · matrix: one separable part of a term."""

    term: Term  # with this part's shape as its coefficient
    weight: Expr
    matrix: Matrix


def sorted_by_u(terms: list[Term]) -> Iterator[Term]:
    """Each source as up to three terms: free of u, linear in u, and the rest."""
    for term in terms:
        if term.operator != SOURCE:
            yield term
            continue
        pieces = {place: _powers_of_u(f) for place, (f,) in term.coefficient.items()}
        for power, form in enumerate((SOURCE, MASS, SOURCE)):
            if coefficient := nonzero({place: (each[power],) for place, each in pieces.items()}):
                yield term._replace(operator=form, coefficient=coefficient)


def _powers_of_u(f: Expr) -> tuple[Expr, Expr, Expr]:
    free, linear, rest = [], [], []
    for summand in sympy.Add.make_args(f):
        if not summand.has(U):
            free.append(summand)
        elif any(kink.has(U) for kink in summand.atoms(step, Opaque)) or summand.diff(U).has(U):
            rest.append(summand)
        else:
            free.append(summand.xreplace({U: ZERO}))
            linear.append(summand.diff(U))
    if rest:  # it is assembled anyway, and can take the linear part along
        return sympy.Add(*free), ZERO, sympy.Add(*rest) + sympy.Add(*linear) * U
    return sympy.Add(*free), sympy.Add(*linear), ZERO


def separable_parts(
    assembler: Assembler, term: Term, varied: Mapping[Expr, Expr]
) -> tuple[list[Part], Coefficient]:
    """The parts, and the rest of the coefficient."""
    shapes, rest = split(term.coefficient, varied)
    if rest and not isinstance(term.operator, Form):
        raise InputError(f"{term.key}: here it must be a sum of terms g(t)·φ(x).")
    parts = []
    for general, coefficient in shapes.items():
        factor, shape = normalised(coefficient)
        weight = number(term.sign * factor) * with_values(general, varied)
        if weight != 0:
            matrix = _matrix(assembler, term.operator, shape)
            if not np.isfinite(assembler.comm.allreduce(matrix.diagonal.sum())):
                raise InputError(_not_finite(term.key, shape))
            parts.append(Part(term._replace(coefficient=shape), weight, matrix))
    return parts, rest


def _not_finite(key: str, shape: Coefficient) -> str:
    if holds(shape, Discrete):
        return "equation.velocity: the DOLFINx function does not cover the mesh, or it is NaN."
    return f"{key}: it is NaN or infinite somewhere on the mesh."


def _matrix(assembler: Assembler, operator: Form | Coupling, shape: Coefficient) -> Matrix:
    if isinstance(operator, Form):
        return assembler.matrix(operator, shape)
    return assembler.once(
        (operator, key_of(shape)), lambda: coupling_matrix(assembler, operator, shape)
    )


def as_weight(expr: Expr) -> float | TimeFactor:
    return at_instant(expr) if expr.has(T) else float(at_times(expr, np.ones(1))[0])


def typical_size(weight: Expr, end: float) -> float:
    """The mean of |weight| over the run, where it is finite."""
    values = at_times(weight, end * (np.arange(SAMPLES) + 0.5) / SAMPLES)
    return float(np.nan_to_num(np.abs(values), posinf=0).mean())


class LinearTerms:
    """Parts with one matrix share an operator. Those that act on a derivative come first.

    `typical` holds each operator's usual factor over a run, as two rows for p + κ q.
    """

    def __init__(self, parts: list[Part], end: float) -> None:
        parts = sorted(parts, key=lambda part: not _operator(part).inertial)
        self.terms = {_operator(part): part.term for part in parts}
        self.operators = list(self.terms)
        self.discrete_terms = [
            _discrete(self.operators.index(_operator(part)), part) for part in parts
        ]
        self.typical: Array = np.zeros((2, len(self.operators)))
        for discrete, (term, weight, _) in zip(self.discrete_terms, parts, strict=True):
            size = typical_size(weight, end) * term.law.typical_rate(end)
            self.typical[int(discrete.by_kirchhoff), discrete.operator] += size


def _operator(part: Part) -> Operator:
    return Operator(part.matrix, isinstance(part.term.law, Caputo))


def _discrete(operator: int, part: Part) -> DiscreteTerm:
    law, weight = part.term.law, as_weight(part.weight)
    if isinstance(law, Convolution) and callable(weight):
        # The past is remembered with the operator that it had. The kernel keeps its own sign.
        sign = part.term.sign
        return DiscreteTerm(
            operator, replace(law, time_factor=at_instant(sign * part.weight)), sign
        )
    return DiscreteTerm(operator, law, weight, part.term.by_kirchhoff)


def nonlinear_terms(rests: list[Term]) -> tuple[list[Term], list[DiscreteTerm]]:
    """One term for each distinct operator, and the terms that number them."""
    places: dict[Hashable, int] = {}
    distinct: list[Term] = []
    discrete_terms = []
    for term in rests:
        place = places.setdefault((term.operator, key_of(term.coefficient)), len(places))
        if place == len(distinct):
            distinct.append(term)
        discrete_terms.append(DiscreteTerm(place, term.law, term.sign, term.by_kirchhoff))
    return distinct, discrete_terms
