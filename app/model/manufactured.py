"""The source that makes u = Σ gᵢ(t) φᵢ(x) the exact solution: every term, applied to that u.

A term w(t) A L gives the load (A φᵢ, v), with the course w · L gᵢ.
"""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Course, Instant, one_by_one, tabulated
from app.case.schema import Case, named_formulas
from app.formulas.calculus import caputo, convolution, first_jump
from app.formulas.evaluate import at_instant
from app.formulas.separate import Mode, separate
from app.formulas.symbols import SPACE, Expr, Opaque, U, is_smooth
from app.model.assembly import Assembler
from app.model.coefficients import (
    ONE,
    Coefficient,
    Place,
    key_of,
    mapped,
    normalised,
    split,
    with_values,
)
from app.model.data import Separable
from app.model.gram import gram
from app.model.integrals import Integral
from app.model.kirchhoff import Kirchhoff
from app.model.loads import Tails
from app.model.low_rank import Unsplit
from app.model.terms import Entry
from app.stepping.laws import Caputo, Convolution
from forms.weak import DIFFUSION, MASS, SOURCE, Components, Form, Ufl


def derives_source(case: Case) -> bool:
    """With no source; or with one that holds u, to which the rest is added if that can be done."""
    equation = case.equation
    if equation.exact is None or equation.source is None:
        return equation.exact is not None
    sources = (formula for key, formula in named_formulas(case) if key == "equation.source")
    return any(source.expr.has(U) for source in sources) and _modes(equation.exact.expr) is not None


def _modes(exact: Expr) -> list[Mode] | None:
    modes, rest = separate(exact)
    return None if rest != 0 or any(g.has(Opaque) for g, _ in modes) else modes


def derivable_modes(case: Case) -> list[Mode]:
    assert case.equation.exact
    if (modes := _modes(case.equation.exact.expr)) is None:
        raise InputError(
            "equation.exact: a source can be derived only from a sum of terms g(t)·φ(x), where g "
            "is a formula. Give equation.source as well."
        )
    if case.interface or isinstance(case.equation.partition, dict):
        raise InputError(
            "equation.exact: no source can be derived beside equation.partition or [interface], "
            "where u jumps. Give equation.source as well."
        )
    for g, _ in modes:
        if jump := first_jump(g, case.time.end):
            raise InputError(
                f"equation.exact jumps at t = {jump:g}, which no finite source causes."
            )
    return modes


class DerivedSource:
    """`separable` and `unsplit` are the parts of a load. The entries are in terms of u."""

    def __init__(
        self, case: Case, assembler: Assembler, tails: Tails, entries: list[Entry]
    ) -> None:
        assert case.equation.exact
        self.case, self.assembler, self.tails = case, assembler, tails
        self.exact, self.modes = case.equation.exact.expr, derivable_modes(case)
        inside = [self._on_exact(entry) for entry in entries if is_inside(entry)]
        (diffusion,) = [entry.coefficient for entry in inside if entry.by_kirchhoff]
        self.kappa = _kirchhoff_on_exact(case, assembler, diffusion, self.modes)
        self._courses: dict[Hashable, tuple[list[Course], Array]] = {}
        self.unsplit: list[Unsplit] = []
        for entry in inside:
            self._add(entry)
        self.separable = [
            Separable(partial(_sum, courses), tails.attach(vector))
            for courses, vector in self._courses.values()
        ]

    def _on_exact(self, entry: Entry) -> Entry:
        def put_in(_: Place, c: Expr) -> Expr:
            return with_values(c, self.case._varied).xreplace({U: self.exact})

        return entry._replace(coefficient=mapped(entry.coefficient, put_in))

    def _add(self, entry: Entry) -> None:
        form, (shapes, rest) = entry.operator, split(entry.coefficient, {})
        assert isinstance(form, Form)
        modes, whole = ([Mode(ONE, ONE)], ONE) if form == SOURCE else (self.modes, self.exact)
        for weight, coefficient in shapes.items():
            factor, shape = normalised(coefficient)
            for g, phi in modes:
                vector = partial(self._vector, form, shape, phi)
                key = "derived", form, key_of(shape), phi
                courses, _ = self._courses.setdefault(key, ([], self.assembler.once(key, vector)))
                courses.append(self._course(entry, entry.sign * factor * weight, g))
        if rest and isinstance(entry.law, Convolution):
            raise InputError(
                "equation.exact: beside equation.memory, a source can be derived only if the "
                "diffusivity is a sum of terms g(t)·φ(x). Give equation.source as well."
            )
        if rest:
            integrals, sign = (
                self._action(form, rest, whole),
                self._course(entry, entry.sign * ONE, ONE),
            )
            self.unsplit.append(lambda now: sign(now) * self.tails.attach(_total(integrals, now)))

    def _course(self, entry: Entry, weight: Expr, g: Expr) -> Course:
        end = self.case.time.end
        if isinstance(entry.law, Caputo):
            return partial(_product, at_instant(weight), caputo(g, entry.law.alpha, end))
        if isinstance(entry.law, Convolution):
            return convolution(self.case.equation.memory.expr, weight * g, end)
        value = at_instant(weight * g)
        return partial(_product, self.kappa, value) if entry.by_kirchhoff else value

    def _vector(self, form: Form, coefficient: Coefficient, phi: Expr) -> Array:
        return _total(self._action(form, coefficient, phi), START)

    def _action(self, form: Form, coefficient: Coefficient, phi: Expr) -> list[Integral]:
        """(A φ, v): by differentiating where that is right, and else by parts."""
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

        def leaving(c: Components, given: Ufl) -> Ufl:
            return form.leaving(c, given, assembler.test, mesh)

        outside = {
            Place(region, mark): coefficient[Place(region)]
            for region, mark in assembler.unknowns.domain.outer_places
            if Place(region) in coefficient
        }
        return [assembler.linear(form, coefficient, phi), assembler.integral(leaving, outside, phi)]


def is_inside(entry: Entry) -> bool:
    return all(place == Place(place.region) for place in entry.coefficient)


def _total(integrals: list[Integral], now: Instant) -> Array:
    return np.asarray(sum(integral.vector(now) for integral in integrals))


def _sum(courses: list[Course], now: Instant) -> Any:
    return sum([course(now) for course in courses])


def _product(first: Course, second: Course, now: Instant) -> Any:
    return first(now) * second(now)


def _kirchhoff_on_exact(
    case: Case, assembler: Assembler, diffusivity: Coefficient, modes: list[Mode]
) -> Course:
    """M on the exact solution, from the integrals of the φᵢ."""
    kirchhoff = Kirchhoff(case.equation.kirchhoff.expr)
    courses, shapes = [at_instant(g) for g, _ in modes], tuple((phi, 0) for _, phi in modes)

    def products(form: Form, coefficient: Coefficient) -> Array:
        factor, shape = normalised(coefficient)
        key = "gram", form, key_of(shape), shapes
        return factor * assembler.once(key, lambda: gram(assembler, form, shape, shapes))

    measures: dict[str, Callable[[Array, Instant], Any]] = {}
    if "s" in kirchhoff.needs:
        parts, rest = split(diffusivity, {})
        energies = [(at_instant(w), products(DIFFUSION, a)) for w, a in parts.items()]
        unsplit = assembler.integral(
            lambda a, u: DIFFUSION.integrand(a, u, u, assembler.mesh),
            rest,
            sympy.Add(*(g * phi for g, phi in modes)),
        )

        def energy(g: Array, now: Instant) -> Any:
            parts = [weight(now) * np.vecdot(g @ matrix, g) for weight, matrix in energies]
            return abs(sum(parts) + (one_by_one(unsplit.scalar)(now) if rest else 0))

        measures["s"] = energy
    if "l2_norm" in kirchhoff.needs:
        masses = products(MASS, assembler.everywhere)
        measures["l2_norm"] = lambda g, _: np.sqrt(np.abs(np.vecdot(g @ masses, g)))
    if "integral" in kirchhoff.needs:
        loads = [assembler.load(assembler.everywhere, phi=phi).sum() for _, phi in modes]
        integrals = assembler.comm.allreduce(np.array(loads))
        measures["integral"] = lambda g, _: g @ integrals

    def kappa(now: Instant) -> Any:
        g = tabulated(courses, now)
        return kirchhoff(lambda name: measures[name](g, now), now)

    return kappa if kirchhoff.takes_arrays else one_by_one(kappa)
