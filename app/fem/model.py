"""From a case on its mesh to a System, and to what its outputs need of the mesh."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.case.schema import driving_formulas, reported_in_time
from app.fem.assembly import Assembler
from app.fem.constraints import BoundaryValues
from app.fem.couplings import common_pattern
from app.fem.entities import Entities
from app.fem.flow import Flow
from app.fem.kirchhoff import Measures
from app.fem.loads import Tails, build_load
from app.fem.manufactured import DerivedSource
from app.fem.narrow import factors_in_space
from app.fem.operators import Operators, Part, as_weight, separable_parts, sorted_by_u
from app.fem.positivity import PositivityCheck
from app.fem.scaling import Field, choose_scaling
from app.fem.storage import Content
from app.fem.unknowns import Unknowns
from app.formulas.evaluate import at_instant, number
from app.formulas.separate import separate
from app.formulas.signals import Drivers
from app.formulas.symbols import Expr, Opaque, S, T, U, step
from app.problem.coefficients import (
    ZERO,
    Coefficient,
    holds,
    holds_u_in,
    in_cells,
    mapped,
    nonzero,
    with_values,
)
from app.problem.exact import derives_source
from app.problem.leading import greatest_law, may_jump, usual_u
from app.problem.regions import Regions
from app.problem.terms import Term, given, list_terms
from app.runtime.parallel import greatest
from app.stepping.equation import Equation
from app.stepping.laws import VALUE
from app.stepping.renewal import Renewal
from app.system.data import Data, Splitting
from app.system.low_rank import EVEN_TIMES
from app.system.matrix import Combination, Functional, Operator, Quadratic
from app.system.system import System
from forms.operators import DIFFUSION, MASS, Form
from meshes.fingerprint import sample_points


class Start(NamedTuple):
    """The unknown starts from these values, and may be projected with these weights."""

    values: Coefficient
    baths: list[float]
    masses: Coefficient  # in points
    capacity: Coefficient
    diffusivity: Coefficient
    stiffness: Combination  # of that diffusivity
    mass: Combination  # of that capacity
    rates: Coefficient  # of the unknown, where an order is above 1


class Model:
    """A model is one case, assembled on a mesh. The solvers see only its `system`.

    `terms` are in u, with the values of the parameters put in.
    """

    def __init__(
        self, regions: Regions, assembler: Assembler, nodes: Unknowns, offset: float | None = None
    ) -> None:
        """`nodes` is the space of u itself. A resumed run gives the offset that it had."""
        case, listed = regions.case, list_terms(regions)
        assembler.begin_model(case.time.end)
        self.regions, self.assembler, self._tails = regions, assembler, Tails(regions.inlets)
        self.manufactured, self.drivers = derives_source(case), driving_formulas(case)
        numeric = (t._replace(coefficient=regions.numeric(t.coefficient)) for t in listed)
        self.terms = [term for term in numeric if term.coefficient]
        terms = list(sorted_by_u(listed))
        if self.manufactured:  # the derived source is the whole of it
            terms = [term for term in terms if not (term.is_load and term.is_inside)]
        initial = self._initial_u()
        self.scaling = choose_scaling(regions, terms, initial, assembler.unknowns, offset)
        self.field = Field(assembler.unknowns, nodes, self.scaling)
        self.volume = regions.numeric(self.scaling.weighted(assembler.everywhere))
        self.greatest_law = greatest_law(regions)
        self.system = self._system(terms, initial)

    @property
    def calls_python(self) -> bool:
        """Time or u enters through a caller's function, or a table."""
        return any(expr.has(Opaque) for expr in (*self.drivers, self.kirchhoff.expr))

    @property
    def in_time(self) -> Drivers:
        """The choice of steps must know this of how time enters."""
        return Drivers(
            self.drivers,
            self.kirchhoff.expr,
            [term.kernel for term in self.terms if term.kernel is not None],
            partial(self.assembler.once, "samples", partial(sample_points, self.regions.domain)),
            jumps=self.regions.case.renewals,
            reported=reported_in_time(self.regions.case),
            is_manufactured=self.manufactured,
            has_flow=self.flow is not None,
        )

    @cached_property
    def capacity(self) -> float:
        """The body holds this mass where its unknown is 1. All ranks must ask."""
        assembler = self.assembler
        return float(assembler.comm.allreduce(assembler.column_sums(self.start.capacity).sum()))

    @cached_property
    def starts_narrow(self) -> bool:
        """The initial value has more to it in some cell than samples show. All ranks must ask."""
        assembler, formulas = self.assembler, dict.fromkeys(self.start.values.values())
        factors = [factor for (u,) in formulas for factor in factors_in_space(u)]
        cells = Entities(self.regions.domain, None)
        return any(assembler.narrow.misses(factor, cells, assembler.rule) for factor in factors)

    def _system(self, terms: list[Term], initial: Coefficient) -> System:
        regions, assembler, scaling = self.regions, self.assembler, self.scaling
        case, unknowns = regions.case, assembler.unknowns
        leading, scaled = regions.leading, list(map(scaling.applied, terms))
        self.operators = operators = Operators(regions, assembler, self._tails, scaled)
        splitting = None if operators.nonlinear else self._splitting()
        load = self._load(terms, scaled, splitting)
        self.boundary_values = BoundaryValues(regions, unknowns, scaling, splitting)
        constraints = self.boundary_values.constraints
        capacity = scaling.weighted(in_cells({m: t.capacity.general for m, t in leading.items()}))
        storages = operators.storages
        self.content = Content(storages, assembler, constraints.nodes) if storages else None
        self._usual_size = abs(usual_u(regions)) if storages else 0.0
        self._positivity = PositivityCheck(self.terms, unknowns, scaling)
        diffusion = next((t for t in terms if t.by_kirchhoff), Term("", DIFFUSION, {}))
        self.start = self._start(initial, capacity, diffusion)
        mass = self.start.mass if regions.derivatives else self._mass_of_kernels(capacity)
        squared = scaling.weighted(assembler.everywhere, power=2)
        norm, seminorm = (self._quadratic(form, squared)[0] for form in (MASS, DIFFUSION))
        self.measures = self._measures(norm, diffusion.coefficient)
        self.kirchhoff = self.measures.kirchhoff(case.equation.kirchhoff.expr)
        self.flow = Flow(regions, assembler) if regions.formulas["velocity"] else None
        still = np.broadcast_to(0.0, len(unknowns.of_cells))
        self.peclet = self.flow.cell_peclet() if self.flow else still
        wide = [matrix.mat for matrix, _ in operators.linear if matrix.traits.wide]
        renewed = ((place, bath.condition.renew) for place, bath in enumerate(regions.baths))
        return System(
            equation=Equation(
                operators.linear_terms, operators.nonlinear_terms, bool(self.kirchhoff.needs)
            ),
            operators=list(operators.linear),
            typical=operators.typical,
            load=load,
            constraints=constraints,
            kirchhoff=self.kirchhoff,
            end=case.time.end,
            leading_order=min(law.order for law, _ in leading.values()),
            order_blocks=self._order_blocks(constraints.modes),
            dimension=assembler.mesh.topology.dim,
            mass=mass,
            norm=norm,
            seminorm=seminorm,
            measure=self.measures.size,
            pattern=partial(common_pattern, assembler, wide),
            may_jump=may_jump(regions),
            nonlinear=list(operators.nonlinear.values()),
            switches=any(holds_u_in(term.coefficient, step) for term in self.terms),
            renewals=[Renewal(r.times, r.share, unknowns.of_bath(b)) for b, r in renewed if r],
            variable=self.content,
            conserved=None if constraints.anchored else np.ones(unknowns.size),
            peclet=greatest(unknowns.comm, self.peclet),
            check=self._check,
        )

    def _mass_of_kernels(self, capacity: Coefficient) -> Combination:
        """Return the mass matrix of a derivative that has the lone kernel's size over the run."""
        end, leading = self.regions.case.time.end, self.regions.leading
        sizes = {m: law.typical_rate(end) * end**law.order for m, (law, _) in leading.items()}
        in_size = mapped(capacity, lambda at, rho: number(sizes[at.region]) * rho)
        return self._combination(MASS, in_size)

    def _check(self, u: Array, instant: Instant) -> None:
        self._positivity.check(u, instant)
        if self.content:
            self.content.check(u, self._usual_size)

    def _splitting(self) -> Splitting | None:
        """Let data be split from samples, if the run has a basis and more steps than samples."""
        case = self.regions.case
        pays = case.solver.method != "full" and (case.time.steps or math.inf) >= EVEN_TIMES
        return Splitting(case.time.end, case.step_tolerance) if pays else None

    def _load(self, terms: list[Term], scaled: list[Term], splitting: Splitting | None) -> Data:
        loads, offset = [term for term in scaled if term.is_load], number(self.scaling.offset)
        for term in scaled if offset else ():  # what the terms make of the offset is a load too
            form = term.operator
            acts = isinstance(form, Form) and form.acts_on_constants and term.law == VALUE
            if acts and not term.is_load:
                of_offset = mapped(term.coefficient, lambda _, c: offset * c)
                loads.append(term._replace(coefficient=of_offset))
        regions, assembler, tails = self.regions, self.assembler, self._tails
        derived = DerivedSource(regions, assembler, tails, terms) if self.manufactured else None
        parts = (derived.separable, derived.unsplit) if derived else ([], [])
        return build_load(assembler, tails, loads, regions.varied, parts, splitting)

    def _parts(self, form: Form, coefficient: Coefficient) -> tuple[list[Part], Coefficient]:
        term = Term("a material", form, coefficient)
        return separable_parts(self.assembler, term, self.regions.varied)

    def _combination(self, form: Form, coefficient: Coefficient) -> Combination:
        parts, _ = self._parts(form, coefficient)
        return [(float(p.weight), Operator(p.operator.matrix, form == MASS)) for p in parts]

    def _quadratic(self, form: Form, coefficient: Coefficient) -> tuple[Quadratic, Coefficient]:
        parts, rest = self._parts(form, coefficient)
        return [(as_weight(part.weight), part.operator.matrix) for part in parts], rest

    def _measures(self, norm: Quadratic, diffusivity: Coefficient) -> Measures:
        assembler = self.assembler
        has_energy = self.regions.case.equation.kirchhoff.expr.has(S)
        weight = self.scaling.weighted(diffusivity, power=2) if has_energy else {}
        energy, rest = self._quadratic(DIFFUSION, weight)
        return Measures(
            Functional(assembler.comm, assembler.column_sums(self.volume)[None]),
            norm,
            energy,
            unsplit_energy=self._energy(rest) if rest else None,
            offset=self.scaling.offset,
            size=assembler.comm.allreduce(float(assembler.column_sums(assembler.everywhere).sum())),
        )

    def _energy(self, diffusivity: Coefficient) -> Callable[[Array, Instant], float]:
        assembler, unknowns = self.assembler, self.assembler.unknowns
        u = unknowns.function(np.zeros(unknowns.size))
        rule, degree = assembler.quick_rule, assembler.product_degree(DIFFUSION)
        integral = assembler.integral(
            lambda a, dx: DIFFUSION(a, u, u, dx), diffusivity, rule=rule, u=u, degree=degree
        )

        def energy(values: Array, instant: Instant) -> float:
            unknowns.function(values, into=u)
            return integral.scalar(instant)

        return energy

    def _order_blocks(self, bath_modes: Array) -> Array:
        """Sort the unknowns by their leading order, so that the solvers can keep them apart.

        In a very short step, the mass terms of two orders are many powers of ten apart. A node
        between two goes with the greater. A bath has the greatest, as have the nodes tied to it.
        """
        unknowns, leading = self.assembler.unknowns, self.regions.leading
        orders = sorted({law.order for law, _ in leading.values()})
        block = np.full(unknowns.size, len(orders) - 1)
        for index, order in enumerate(orders if len(orders) > 1 else ()):
            marks = frozenset(mark for mark, (own, _) in leading.items() if own.order == order)
            block[unknowns.in_regions(marks)] = index
        block[bath_modes.any(axis=0)] = len(orders) - 1
        return np.asarray(np.arange(len(orders))[:, None] == block, dtype=float)

    def _initial_u(self) -> Coefficient:
        exact = self.regions.case.equation.exact
        return given(self.regions, "initial") or in_cells(
            dict.fromkeys(self.regions.marks, _at_start(exact.expr) if exact else ZERO)
        )

    def _start(self, initial: Coefficient, capacity: Coefficient, diffusion: Term) -> Start:
        regions, scaling = self.regions, self.scaling
        a = scaling.weighted(diffusion.coefficient)
        if diffusion.may_vanish or holds(a, T, U) or not a:  # then it is no norm for Ritz
            a = scaling.weighted(self.assembler.everywhere, power=2)
        values = {
            place: (with_values(scaling.unknown(u, place.region), regions.varied),)
            for place, (u,) in initial.items()
        }
        baths = [
            (bath.start - scaling.offset) / scaling.k(regions.wet_region(bath.marks))
            for bath in regions.baths
        ]
        stiffness = self._combination(DIFFUSION, a)
        spills = ((regions.points[name], part.initial) for name, part in regions.case.point.items())
        masses = nonzero({point.place: (mass.expr,) for point, mass in spills if mass})
        weights = regions.numeric(capacity), regions.numeric(a)
        mass = self._combination(MASS, capacity)
        return Start(values, baths, masses, *weights, stiffness, mass, self._initial_rates())

    def _initial_rates(self) -> Coefficient:
        regions, equation = self.regions, self.regions.case.equation
        if not equation.has_inertia or regions.case.time.is_steady:
            return {}
        rates = given(regions, "initial_rate")
        if equation.exact and not rates:
            rates = in_cells(dict.fromkeys(regions.marks, _at_start(equation.exact.expr.diff(T))))
        return regions.numeric(mapped(rates, lambda at, rate: rate / self.scaling.k(at.region)))


def _at_start(exact: Expr) -> Expr:
    modes, rest = separate(exact)
    with np.errstate(all="ignore"):
        return sympy.Add(*(number(at_instant(g)(START)) * phi for g, phi in modes), rest)
