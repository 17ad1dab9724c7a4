"""The terms, sorted by their cost: matrices, loads, and what is assembled in each step."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant, TimeFactor
from app.fem.assembly import Assembler, traits_of
from app.fem.couplings import coupling_matrix
from app.fem.integrals import Integral
from app.fem.loads import Tails
from app.fem.points import AtPoints
from app.fem.storage import Storage
from app.formulas.evaluate import at_instant, at_times, number
from app.formulas.symbols import KINKS, Discrete, Expr, Opaque, T, U, step
from app.problem.coefficients import (
    ZERO,
    Coefficient,
    holds,
    holds_u_in,
    key_of,
    mapped,
    nonzero,
    normalised,
    split,
    with_values,
)
from app.problem.leading import stays_positive
from app.problem.regions import Regions
from app.problem.terms import Term
from app.stepping.equation import DiscreteTerm
from app.stepping.laws import VALUE, Convolution
from app.system.matrix import Matrix, Operator
from forms.operators import MASS, SOURCE, Components, Form
from forms.weak import Ufl

SAMPLES = 32  # times over which a weight's typical size is taken


class Part(NamedTuple):
    """A separable part of a term is weight(t) · matrix."""

    term: Term  # with this part's shape as its coefficient
    weight: Expr
    operator: Operator


def sorted_by_u(terms: list[Term]) -> Iterator[Term]:
    """Yield the terms, with each source as up to three: free of u, linear in u, and the rest."""
    for term in terms:
        if term.operator != SOURCE or term.law != VALUE:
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
    """Assemble the term's separable parts. Return them, and the rest of its coefficient."""
    shapes, rest = split(term.coefficient, varied)
    if rest and not isinstance(term.operator, Form):
        raise InputError(f"{term.key}: here it must be a sum of terms g(t)·φ(x).")
    parts = []
    for general, coefficient in shapes.items():
        factor, shape = normalised(coefficient)
        weight = number(term.sign * factor) * with_values(general, varied)
        if weight != 0:
            part = term._replace(coefficient=shape)
            operator = Operator(_matrix(assembler, part), term.is_inertial)
            parts.append(Part(part, weight, operator))
    return parts, rest


def _matrix(assembler: Assembler, term: Term) -> Matrix:
    operator, shape = term.operator, term.coefficient
    if isinstance(operator, Form):
        matrix = assembler.matrix(operator, shape)
    else:
        make = partial(coupling_matrix, assembler, operator, shape)
        matrix = assembler.once((operator, key_of(shape)), make)
    if np.isfinite(assembler.comm.allreduce(matrix.diagonal.sum())):
        return matrix
    if holds(shape, Discrete):
        raise InputError(
            "equation.velocity: the DOLFINx function does not cover the mesh, or it is NaN."
        )
    raise InputError(f"{term.key}: it is NaN or infinite somewhere on the mesh.")


def as_weight(expr: Expr) -> float | TimeFactor:
    """Return a formula of t as a function of the instant, or as a number if it is constant."""
    return at_instant(expr) if expr.has(T) else float(at_times(expr, np.ones(1))[0])


class Operators:
    """The terms' distinct operators are numbered: the `linear` ones, and apart the `nonlinear`.

    `typical` holds the usual factor of each over a run, as two rows for p + κ q.
    """

    def __init__(
        self, regions: Regions, assembler: Assembler, tails: Tails, terms: list[Term]
    ) -> None:
        parts: list[Part] = []
        stored: list[Term] = []
        self.nonlinear: dict[Hashable, NonlinearOperator | Storage] = {}
        self.nonlinear_terms: list[DiscreteTerm] = []
        for term in terms:
            if term.operator == SOURCE:
                rest = {} if term.is_load else regions.numeric(term.coefficient)
            else:
                more, rest = separable_parts(assembler, term, regions.varied)
                parts += more
            if rest and term.is_inertial:
                stored.append(term._replace(coefficient=rest))
            elif rest:
                self._add_nonlinear(assembler, tails, term._replace(coefficient=rest))
        laws = {term.law for term in stored}
        masses = (p for p in parts if p.operator.inertial and p.term.law in laws)
        usual = sum(float(part.weight) * part.operator.matrix.diagonal for part in masses)
        is_mirrored = bool(stored) and stays_positive(regions)
        self.storages = [
            Storage(assembler, term, len(tails.boundaries), np.asarray(usual), is_mirrored)
            for term in stored
        ]
        for term, storage in zip(stored, self.storages, strict=True):
            self.nonlinear_terms.append(DiscreteTerm(len(self.nonlinear), term.law))
            self.nonlinear[storage] = storage
        parts.sort(key=lambda part: not part.operator.inertial)
        self.linear = {part.operator: part.term for part in parts}
        self.linear_terms = [_discrete(list(self.linear).index(p.operator), p) for p in parts]
        self.typical = self._typical(parts, regions.case.time.end)

    def _add_nonlinear(self, assembler: Assembler, tails: Tails, term: Term) -> None:
        if (key := (term.operator, key_of(term.coefficient))) not in self.nonlinear:
            self.nonlinear[key] = NonlinearOperator(assembler, tails, term)
        place = list(self.nonlinear).index(key)
        self.nonlinear_terms.append(DiscreteTerm(place, term.law, term.sign, term.by_kirchhoff))

    def _typical(self, parts: list[Part], end: float) -> Array:
        """Return each operator's usual factor. A weight counts by its mean size, where finite."""
        typical = np.zeros((2, len(self.linear) + len(self.nonlinear)))
        times = end * (np.arange(SAMPLES) + 0.5) / SAMPLES
        for term, part in zip(self.linear_terms, parts, strict=True):
            size = np.nan_to_num(np.abs(at_times(part.weight, times)), posinf=0).mean()
            typical[int(term.by_kirchhoff), term.operator] += size * term.law.typical_rate(end)
        for term in self.nonlinear_terms:
            if term.law == VALUE:
                typical[int(term.by_kirchhoff), len(self.linear) + term.operator] = 1
        return typical


def _discrete(place: int, part: Part) -> DiscreteTerm:
    law, sign, weight = part.term.law, part.term.sign, as_weight(part.weight)
    if isinstance(law, Convolution) and callable(weight):
        # The past is remembered with the operator that it had. The kernel keeps its own sign.
        return DiscreteTerm(place, replace(law, time_factor=at_instant(sign * part.weight)), sign)
    return DiscreteTerm(place, law, weight, part.term.by_kirchhoff)


class NonlinearOperator:
    """N(u, t) is assembled in every step, as it holds u, or space and time inseparably."""

    magnitude: Array | float = 0.0

    def __init__(self, assembler: Assembler, tails: Tails, term: Term) -> None:
        assert isinstance(term.operator, Form)
        self._assembler, self._form, self.key = assembler, term.operator, term.key
        self._u = assembler.unknowns.function(np.zeros(assembler.unknowns.size))
        residual = partial(assembler.of_u, self._form, u=self._u)
        self._vector = tails.assembling(term.coefficient, residual)
        self._slopes = list(self._jacobian_integrals(term.coefficient))
        self.kinked = holds_u_in(term.coefficient, *KINKS, Opaque)
        traits = traits_of(self._form)
        if self._form.flux and holds(term.coefficient, U):
            traits = traits._replace(symmetric=False)
        self.jacobian = Operator(Matrix(assembler.zero_matrix(), traits))

    def _jacobian_integrals(self, coefficient: Coefficient) -> Iterator[Integral | AtPoints]:
        """Yield the two parts of the product rule, with ∂c/∂u from SymPy."""
        assembler, form, u = self._assembler, self._form, self._u

        def of_slope(slope: Components, dx: Ufl) -> Ufl:
            return form([assembler.trial * part for part in slope], u, assembler.test, dx)

        rule, slope = assembler.quick_rule, mapped(coefficient, lambda _, c: sympy.diff(c, U))
        if form != SOURCE:
            yield assembler.bilinear(form, coefficient, rule, u)
        if slope and form == SOURCE:
            yield assembler.bilinear(MASS, slope, rule, u)
        elif slope:
            degree = assembler.product_degree(form)
            yield assembler.integral(of_slope, slope, rule=rule, u=u, degree=degree)

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return N(u, t), with a tail like a load's."""
        self._assembler.unknowns.function(u, into=self._u)
        return self._vector(instant)

    def linearise(self, u: Array, instant: Instant) -> None:
        """Assemble the Jacobian at u, without ∂c/∂u if that is infinite, as for √u at 0."""
        self._assembler.unknowns.function(u, into=self._u)
        matrix = self.jacobian.matrix
        for integrals in (self._slopes, self._slopes[:-1]):
            matrix.mat.zeroEntries()
            for integral in integrals:
                integral.add_to(matrix.mat, instant)
            matrix.mat.assemble()
            matrix.has_changed()
            if np.isfinite(self._assembler.comm.allreduce(matrix.diagonal.sum())):
                return
