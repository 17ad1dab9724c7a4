"""From a case on its mesh to a Model."""

import math
from collections.abc import Callable

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.case.schema import Case, driving_formulas
from app.formulas.evaluate import at_instant, number
from app.formulas.separate import separate
from app.formulas.symbols import Expr, S, T, U
from app.model import checks, flow
from app.model.assembly import Assembler
from app.model.coefficients import ZERO, Coefficient, holds, in_cells, mapped, with_values
from app.model.constraints import Constraints
from app.model.data import Data, Splitting
from app.model.field import Field
from app.model.flow_checks import Flow
from app.model.functional import Functional
from app.model.inflows import Inflows
from app.model.kirchhoff import Kirchhoff, Measures, Quadratic
from app.model.loads import Tails, build_load
from app.model.low_rank import EVEN_TIMES
from app.model.manufactured import DerivedSource, derives_source, is_inside
from app.model.matrix import Combination, Operator
from app.model.model import Model, Start
from app.model.nonlinear import NonlinearOperator
from app.model.operators import (
    LinearTerms,
    Part,
    as_weight,
    nonlinear_terms,
    separable_parts,
    sorted_by_u,
)
from app.model.readings import readings
from app.model.regions import Regions
from app.model.scaling import Scaling, choose_scaling
from app.model.terms import Entry, given, list_terms
from app.model.unknowns import Unknowns
from app.model.watch import Watch
from app.stepping.laws import VALUE, Caputo
from app.stepping.terms import Equation, Term
from forms.weak import ADVECTION, DIFFUSION, MASS, SOURCE, Form


def build_model(
    regions: Regions, assembler: Assembler, nodes: Unknowns, level: float | None = None
) -> Model:
    """`nodes` is the space of u itself. A resumed run gives the level that it had."""
    return _Builder(regions, assembler, level).model(nodes)


class _Builder:
    def __init__(self, regions: Regions, assembler: Assembler, level: float | None) -> None:
        assembler.begin_model()
        self.regions, self.assembler, self.case = regions, assembler, regions.case
        self.varied, self.tails = regions.case._varied, Tails(regions.boundaries)
        self.derived = derives_source(self.case)
        entries = list(sorted_by_u(list_terms(regions)))
        if self.derived:  # the derived source is the whole of it
            entries = [entry for entry in entries if not (_is_load(entry) and is_inside(entry))]
        self.entries_in_u, self.initial = entries, self._initial_u()
        self.scaling: Scaling = choose_scaling(
            regions, entries, self.initial, assembler.unknowns, level
        )
        self.entries = [self.scaling.applied(entry) for entry in entries]

    def model(self, nodes: Unknowns) -> Model:
        regions, assembler, case, scaling = self.regions, self.assembler, self.case, self.scaling
        linear, nonlinear, terms = self._terms()
        splitting = None if nonlinear else _splitting(case)
        kirchhoff, load = Kirchhoff(case.equation.kirchhoff.expr), self._load(splitting)
        constraints = Constraints(regions, assembler.unknowns, scaling, splitting)
        start, leading = self._start(), checks.leading_derivatives(regions).values()
        laws = [term.law for term in linear.terms]
        return Model(
            assembler=assembler,
            equation=Equation(linear.terms, terms, kirchhoff_has_u=bool(kirchhoff.needs)),
            operators=linear.operators,
            nonlinear=nonlinear,
            typical=np.hstack([linear.typical, _typical(terms, len(nonlinear))]),
            load=load,
            constraints=constraints,
            start=start,
            kirchhoff=kirchhoff,
            measures=self._measures(),
            check=Watch(regions, assembler.unknowns, scaling).check,
            end=case.time.end,
            orders=tuple(law.alpha for law in laws if isinstance(law, Caputo)),
            zones=self._zones(constraints.modes),
            leading_order=min(order for order, _ in leading),
            drivers=driving_formulas(case),
            memory=case.equation.memory.expr,
            manufactured=self.derived,
            capacity_in_all=regions.comm.allreduce(assembler.column_sums(start.capacity).sum()),
            has_transfer=any(part.transfer for part in regions.conditions.values()),
            flow=Flow(regions, assembler) if regions.formulas["velocity"] else None,
            field=Field(assembler.unknowns, nodes, scaling),
            readings=readings(
                regions, assembler, scaling, self._volume(), start.capacity, start.values
            ),
            boundaries=[group.name for group in regions.boundaries],
            inflows=Inflows(assembler, constraints, linear, load, regions.boundaries),
            exact=case.equation.exact.expr if case.equation.exact else None,
        )

    def _terms(self) -> tuple[LinearTerms, list[NonlinearOperator], list[Term]]:
        parts: list[Part] = []
        rests = []
        for entry in self.entries:
            if entry.operator == SOURCE:
                rest = {} if _is_load(entry) else self._numeric(entry.coefficient)
            else:
                more, rest = separable_parts(self.assembler, entry, self.varied)
                parts += more
            if rest:
                rests.append(entry._replace(coefficient=rest))
        distinct, terms = nonlinear_terms(rests)
        operators = [NonlinearOperator(self.assembler, self.tails, entry) for entry in distinct]
        return LinearTerms(parts, self.case.time.end), operators, terms

    def _load(self, splitting: Splitting | None) -> Data:
        loads = [entry for entry in self.entries if _is_load(entry)]
        level = number(self.scaling.level)
        for entry in self.entries if level else ():
            if entry.law == VALUE and entry.operator in (MASS, ADVECTION):  # these see a constant
                of_level = mapped(entry.coefficient, lambda _, c: level * c)
                loads.append(entry._replace(coefficient=of_level))
        if not self.derived:
            return build_load(self.assembler, self.tails, loads, self.varied, ([], []), splitting)
        source = DerivedSource(self.case, self.assembler, self.tails, self.entries_in_u)
        derived = source.separable, source.unsplit
        return build_load(self.assembler, self.tails, loads, self.varied, derived, splitting)

    def _numeric(self, coefficient: Coefficient) -> Coefficient:
        return mapped(coefficient, lambda _, c: with_values(c, self.varied))

    def _volume(self) -> Coefficient:
        return self._numeric(self.scaling.weighted(self.assembler.everywhere))

    def _parts(self, form: Form, coefficient: Coefficient) -> tuple[list[Part], Coefficient]:
        return separable_parts(self.assembler, Entry(form.name, form, coefficient), self.varied)

    def _combination(self, form: Form, coefficient: Coefficient) -> Combination:
        parts, _ = self._parts(form, coefficient)
        return [(float(part.weight), Operator(part.matrix, form == MASS)) for part in parts]

    def _measures(self) -> Measures:
        assembler, unknowns = self.assembler, self.assembler.unknowns
        squared = self.scaling.weighted(assembler.everywhere, power=2)
        (l2, _), (gradient, _) = self._parts(MASS, squared), self._parts(DIFFUSION, squared)
        energy: list[Part] = []
        rest: Coefficient = {}
        if self.case.equation.kirchhoff.expr.has(S):
            diffusivity = self.scaling.weighted(flow.diffusivity(self.regions), power=2)
            energy, rest = self._parts(DIFFUSION, diffusivity)
        size = unknowns.comm.allreduce(float(assembler.column_sums(assembler.everywhere).sum()))
        return Measures(
            Functional(unknowns.comm, assembler.column_sums(self._volume())[None]),
            l2=_quadratic(l2),
            gradient=_quadratic(gradient),
            energy=_quadratic(energy),
            unsplit_energy=self._energy(rest) if rest else None,
            level=self.scaling.level,
            size=size,
        )

    def _energy(self, diffusivity: Coefficient) -> Callable[[Array, Instant], float]:
        assembler, unknowns = self.assembler, self.assembler.unknowns
        u = unknowns.function(np.zeros(unknowns.size))
        integral = assembler.integral(
            lambda a: DIFFUSION.integrand(a, u, u, assembler.mesh),
            diffusivity,
            rule=assembler.quick_rule,
            u=u,
        )

        def energy(values: Array, instant: Instant) -> float:
            unknowns.function(values, into=u)
            return integral.scalar(instant)

        return energy

    def _zones(self, bath_modes: Array) -> Array:
        """In a very short step, the mass terms of two orders are many powers of ten apart. So the
        solvers keep their unknowns apart. A node between two goes with the greater order. A bath
        has the greatest, and the nodes that are tied to it must stay with it."""
        unknowns, leading = self.assembler.unknowns, checks.leading_derivatives(self.regions)
        orders = sorted({order for order, _ in leading.values()})
        zone = np.full(unknowns.size, len(orders) - 1)
        for place, order in enumerate(orders if len(orders) > 1 else ()):
            marks = frozenset(mark for mark, (own, _) in leading.items() if own == order)
            zone[unknowns.owned_among(unknowns.of_cells[unknowns.domain.cells(marks)])] = place
        zone[bath_modes.any(axis=0)] = len(orders) - 1
        return np.asarray(np.arange(len(orders))[:, None] == zone, dtype=float)

    def _initial_u(self) -> Coefficient:
        if self.regions.formulas["initial"]:
            return given(self.regions, "initial")
        exact = self.case.equation.exact
        return in_cells(dict.fromkeys(self.regions.marks, _at_start(exact.expr) if exact else ZERO))

    def _start(self) -> Start:
        regions, scaling = self.regions, self.scaling
        rho = {
            mark: formula.general for mark, formula in checks.leading_capacities(regions).items()
        }
        capacity = scaling.weighted(in_cells(rho))
        diffusivity = scaling.weighted(flow.diffusivity(regions))
        if holds(diffusivity, T, U) or regions.formulas["dispersivity"]:  # it may vanish at first
            diffusivity = scaling.weighted(self.assembler.everywhere, power=2)
        values = {
            place: (with_values(scaling.unknown(u, place.region), self.varied),)
            for place, (u,) in self.initial.items()
        }
        baths = [
            (float(part.ambient.expr if part.ambient else 0) - scaling.level)
            / scaling.k(regions.wet_region(marks))
            for _, marks, part in regions.baths
        ]
        return Start(
            values,
            baths,
            self._numeric(capacity),
            self._combination(MASS, capacity),
            self._numeric(diffusivity),
            self._combination(DIFFUSION, diffusivity),
        )


def _splitting(case: Case) -> Splitting | None:
    """It pays only on the fast path, and over more steps than it takes samples."""
    pays = case.solver.method != "full" and (case.time.steps or math.inf) >= EVEN_TIMES
    return Splitting(case.time.end, case.step_tolerance) if pays else None


def _is_load(entry: Entry) -> bool:
    return entry.operator == SOURCE and not holds(entry.coefficient, U)


def _quadratic(parts: list[Part]) -> Quadratic:
    return [(as_weight(part.weight), part.matrix) for part in parts]


def _typical(nonlinear: list[Term], operators: int) -> Array:
    typical = np.zeros((2, operators))
    for term in nonlinear:
        if term.law == VALUE:
            typical[int(term.by_kirchhoff), term.operator] = 1
    return typical


def _at_start(exact: Expr) -> Expr:
    modes, rest = separate(exact)
    with np.errstate(all="ignore"):
        return sympy.Add(*(number(at_instant(g)(START)) * phi for g, phi in modes), rest)
