"""The terms, sorted by their cost: matrices, loads, and what is assembled in each step."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Course
from app.formulas.evaluate import at_instant, at_times, number
from app.formulas.symbols import Discrete, Expr, Opaque, T, U, step
from app.model.assembly import Assembler
from app.model.coefficients import (
    ZERO,
    Coefficient,
    holds,
    key_of,
    nonzero,
    normalised,
    split,
    with_values,
)
from app.model.couplings import Coupling
from app.model.matrix import Matrix, Operator
from app.model.terms import Entry
from app.stepping.laws import Caputo, Convolution
from app.stepping.terms import Term
from forms.weak import MASS, SOURCE, Form

SAMPLES = 32  # times over which a weight's typical size is taken


class Part(NamedTuple):
    """weight(t) · matrix: one separable part of an entry."""

    entry: Entry  # with this part's shape as its coefficient
    weight: Expr
    matrix: Matrix


def sorted_by_u(entries: list[Entry]) -> Iterator[Entry]:
    """Each source as up to three entries: free of u, linear in u, and the rest."""
    for entry in entries:
        if entry.operator != SOURCE:
            yield entry
            continue
        pieces = {place: _powers_of_u(f) for place, (f,) in entry.coefficient.items()}
        for power, form in enumerate((SOURCE, MASS, SOURCE)):
            if coefficient := nonzero({place: (each[power],) for place, each in pieces.items()}):
                yield entry._replace(operator=form, coefficient=coefficient)


def _powers_of_u(f: Expr) -> tuple[Expr, Expr, Expr]:
    free, linear, rest = [], [], []
    for term in sympy.Add.make_args(f):
        if not term.has(U):
            free.append(term)
        elif any(kink.has(U) for kink in term.atoms(step, Opaque)) or term.diff(U).has(U):
            rest.append(term)
        else:
            free.append(term.xreplace({U: ZERO}))
            linear.append(term.diff(U))
    if rest:  # it is assembled anyway, and can take the linear part along
        return sympy.Add(*free), ZERO, sympy.Add(*rest) + sympy.Add(*linear) * U
    return sympy.Add(*free), sympy.Add(*linear), ZERO


def separable_parts(
    assembler: Assembler, entry: Entry, varied: Mapping[Expr, Expr]
) -> tuple[list[Part], Coefficient]:
    """The parts, and the rest of the coefficient."""
    shapes, rest = split(entry.coefficient, varied)
    if rest and isinstance(entry.operator, Coupling):
        raise InputError(f"{entry.key}: here it must be a sum of terms g(t)·φ(x).")
    parts = []
    for general, coefficient in shapes.items():
        factor, shape = normalised(coefficient)
        weight = number(entry.sign * factor) * with_values(general, varied)
        if weight != 0:
            matrix = _matrix(assembler, entry.operator, shape)
            if not np.isfinite(assembler.comm.allreduce(matrix.diagonal.sum())):
                raise InputError(_not_finite(entry.key, shape))
            parts.append(Part(entry._replace(coefficient=shape), weight, matrix))
    return parts, rest


def _not_finite(key: str, shape: Coefficient) -> str:
    if holds(shape, Discrete):
        return "equation.velocity: the DOLFINx function does not cover the mesh, or it is NaN."
    return f"{key}: it is NaN or infinite somewhere on the mesh."


def _matrix(assembler: Assembler, operator: Form | Coupling, shape: Coefficient) -> Matrix:
    if isinstance(operator, Form):
        return assembler.matrix(operator, shape)
    return assembler.once((operator, key_of(shape)), lambda: operator.matrix(assembler, shape))


def as_weight(expr: Expr) -> float | Course:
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
        self.entries = {_operator(part): part.entry for part in parts}
        self.operators = list(self.entries)
        self.terms = [_term(self.operators.index(_operator(part)), part) for part in parts]
        self.typical: Array = np.zeros((2, len(self.operators)))
        for term, (entry, weight, _) in zip(self.terms, parts, strict=True):
            size = typical_size(weight, end) * entry.law.typical_rate(end)
            self.typical[int(term.by_kirchhoff), term.operator] += size


def _operator(part: Part) -> Operator:
    return Operator(part.matrix, isinstance(part.entry.law, Caputo))


def _term(operator: int, part: Part) -> Term:
    law, weight = part.entry.law, as_weight(part.weight)
    if isinstance(law, Convolution) and callable(weight):
        # The past is remembered with the operator that it had. The kernel keeps its own sign.
        sign = part.entry.sign
        return Term(operator, replace(law, course=at_instant(sign * part.weight)), sign)
    return Term(operator, law, weight, part.entry.by_kirchhoff)


def nonlinear_terms(rests: list[Entry]) -> tuple[list[Entry], list[Term]]:
    """One entry for each distinct operator, and the terms that number them."""
    places: dict[Hashable, int] = {}
    distinct: list[Entry] = []
    terms = []
    for entry in rests:
        place = places.setdefault((entry.operator, key_of(entry.coefficient)), len(places))
        if place == len(distinct):
            distinct.append(entry)
        terms.append(Term(place, entry.law, entry.sign, entry.by_kirchhoff))
    return distinct, terms
