"""The source that makes u = Σ gᵢ(t) φᵢ(x) the exact solution: every term, applied to that u.

A term w(t) A L gives the load (A φᵢ, v), with the time factor w · L gᵢ.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import sympy
import ufl

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Instant, TimeFactor, one_by_one, tabulated
from app.case.schema import Case
from app.fem.assembly import Assembler
from app.fem.integrals import LinearForm
from app.fem.kirchhoff import Kirchhoff, Measure
from app.fem.loads import Tails
from app.formulas.calculus import caputo, convolution
from app.formulas.evaluate import at_instant
from app.formulas.separate import Mode
from app.formulas.symbols import INTEGRAL, L2_NORM, SPACE, Expr, S, T, U, is_smooth
from app.problem.coefficients import (
    ONE,
    Coefficient,
    key_of,
    mapped,
    normalised,
    on_outer_facets,
    split,
)
from app.problem.exact import derivable_modes
from app.problem.regions import Regions
from app.problem.terms import Term
from app.stepping.laws import VALUE, Caputo, Convolution, Relaxation
from app.system.data import Separable
from app.system.low_rank import Unsplit
from forms.operators import DIFFUSION, MASS, SOURCE, Components, Form, dot
from forms.weak import Ufl


class DerivedSource:
    """The source is a load, with `separable` and `unsplit` parts. The terms are written in u."""

    def __init__(
        self, regions: Regions, assembler: Assembler, tails: Tails, terms: list[Term]
    ) -> None:
        case = regions.case
        assert case.equation.exact
        self.case, self.assembler, self.tails = case, assembler, tails
        self.exact, self.modes = case.equation.exact.expr, derivable_modes(case)
        inside = [self._on_exact(regions, term) for term in terms if term.is_inside]
        diffusion = next((term.coefficient for term in inside if term.by_kirchhoff), {})
        self.kappa = _kirchhoff_on_exact(case, assembler, diffusion, self.modes)
        self._parts: dict[Hashable, tuple[list[TimeFactor], Array]] = {}
        self.unsplit: list[Unsplit] = []
        for term in inside:
            self._add(term)
        self.separable = [
            Separable(partial(_sum, time_factors), tails.attach(vector))
            for time_factors, vector in self._parts.values()
        ]

    def _on_exact(self, regions: Regions, term: Term) -> Term:
        numeric = regions.numeric(term.coefficient)
        return term._replace(coefficient=mapped(numeric, lambda _, c: c.xreplace({U: self.exact})))

    def _add(self, term: Term) -> None:
        form, (shapes, rest) = term.operator, split(term.coefficient, {})
        assert isinstance(form, Form)
        modes, whole = ([Mode(ONE, ONE)], ONE) if form == SOURCE else (self.modes, self.exact)
        for weight, coefficient in shapes.items():
            factor, shape = normalised(coefficient)
            for g, phi in modes:
                key = "derived", form, key_of(shape), phi
                vector = self.assembler.once(key, partial(self._vector, form, shape, phi))
                time_factors, _ = self._parts.setdefault(key, ([], vector))
                time_factors.append(self._time_factor(term, term.sign * factor * weight, g))
        if rest and term.is_inertial:
            rest = _rate_of(rest, term)
            term = term._replace(law=VALUE)
        if rest and isinstance(term.law, Convolution):
            raise InputError(
                "equation.exact: beside equation.memory, a source can be derived only if the "
                "diffusivity is a sum of terms g(t)·φ(x). Give equation.source as well."
            )
        if rest:
            assert term.law == VALUE, "a derivative needs a coefficient that splits"
            integrals = self._action(form, rest, whole)
            sign = self._time_factor(term, term.sign * ONE, ONE)
            self.unsplit.append(lambda now: sign(now) * self.tails.attach(_total(integrals, now)))

    def _time_factor(self, term: Term, weight: Expr, g: Expr) -> TimeFactor:
        end = self.case.time.end
        if isinstance(term.law, Caputo):
            factor, stored = (ONE, weight) if term.operator == SOURCE else (weight, g)
            return partial(_product, at_instant(factor), caputo(stored, term.law.alpha, end))
        if isinstance(term.law, Relaxation):
            return convolution(term.kernel, (weight * g).diff(T), end)
        if isinstance(term.law, Convolution):
            return convolution(term.kernel, weight * g, end)
        value = at_instant(weight * g)
        return partial(_product, self.kappa, value) if term.by_kirchhoff else value

    def _vector(self, form: Form, coefficient: Coefficient, phi: Expr) -> Array:
        return _total(self._action(form, coefficient, phi), START)

    def _action(self, form: Form, coefficient: Coefficient, phi: Expr) -> list[LinearForm]:
        """Compile (A φ, v), by differentiating where that is right, and else by parts."""
        assembler, mesh = self.assembler, self.assembler.mesh
        if form.flux is None:
            return [assembler.linear(form, coefficient, phi)]
        c, *others = set(coefficient.values())
        one_formula = not others and coefficient.keys() == assembler.everywhere.keys()
        flat = mesh.topology.dim == mesh.geometry.dim and not assembler.symmetry
        if one_formula and flat and all(map(is_smooth, (*c, phi))):
            axes = SPACE[: mesh.geometry.dim]
            flux = form.flux(c, phi, [phi.diff(x) for x in axes])
            divergence = sympy.Add(*map(sympy.diff, flux, axes))
            return [assembler.linear(SOURCE, assembler.everywhere, -divergence)]

        def leaving(c: Components, u: Ufl, ds: Ufl) -> Ufl:
            flux, _ = form.factors(c, u, mesh)
            return -dot(flux, list(ufl.FacetNormal(mesh))) * assembler.test * ds

        outside = on_outer_facets(coefficient, assembler.unknowns.domain.outer_places)
        return [assembler.linear(form, coefficient, phi), assembler.integral(leaving, outside, phi)]


def _rate_of(storage: Coefficient, term: Term) -> Coefficient:
    if term.law != Caputo(1):
        raise InputError(
            "equation.exact: unless the order is 1, a source can be derived only if the storage "
            "of the exact solution is a sum of terms g(t)·φ(x). Give equation.source as well."
        )
    return mapped(storage, lambda _, c: c.diff(T))


def _total(integrals: list[LinearForm], now: Instant) -> Array:
    return np.asarray(sum(integral.vector(now) for integral in integrals))


def _sum(time_factors: list[TimeFactor], now: Instant) -> Any:
    return sum([time_factor(now) for time_factor in time_factors])


def _product(first: TimeFactor, second: TimeFactor, now: Instant) -> Any:
    return first(now) * second(now)


def _kirchhoff_on_exact(
    case: Case, assembler: Assembler, diffusivity: Coefficient, modes: list[Mode]
) -> TimeFactor:
    """Return M on the exact solution, from the integrals of the φᵢ."""
    expr = case.equation.kirchhoff.expr
    time_factors, shapes = [at_instant(g) for g, _ in modes], tuple((phi, 0) for _, phi in modes)

    def products(form: Form, coefficient: Coefficient) -> Array:
        factor, shape = normalised(coefficient)
        key = "gram", form, key_of(shape), shapes
        return factor * assembler.once(key, lambda: assembler.gram(form, shape, shapes))

    measures: dict[str, Measure] = {}
    if expr.has(S):
        parts, rest = split(diffusivity, {})
        energies = [(at_instant(w), products(DIFFUSION, a)) for w, a in parts.items()]
        exact = sympy.Add(*(g * phi for g, phi in modes))
        unsplit = assembler.integral(lambda a, u, dx: DIFFUSION(a, u, u, dx), rest, exact)

        def energy(_: None, g: Array, now: Instant) -> Any:
            parts = [weight(now) * np.vecdot(g @ matrix, g) for weight, matrix in energies]
            return abs(sum(parts) + (one_by_one(unsplit.scalar)(now) if rest else 0))

        measures["s"] = energy
    if expr.has(L2_NORM):
        masses = products(MASS, assembler.everywhere)
        measures["l2_norm"] = lambda _, g, now: np.sqrt(np.abs(np.vecdot(g @ masses, g)))
    if expr.has(INTEGRAL):
        loads = [assembler.load(assembler.everywhere, phi=phi).sum() for _, phi in modes]
        integrals = assembler.comm.allreduce(np.array(loads))
        measures["integral"] = lambda _, g, now: g @ integrals

    kirchhoff = Kirchhoff(expr, measures)

    def kappa(now: Instant) -> Any:
        return kirchhoff(None, tabulated(time_factors, now), now)

    return kappa if kirchhoff.takes_arrays else one_by_one(kappa)
