"""From a caller's form to a System, and to what its outputs need."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial

import numpy as np
import sympy
import ufl
from petsc4py import PETSc

from app.base.arrays import Array, Mask
from app.base.errors import InputError
from app.base.instant import Instant
from app.case.schema import Case
from app.formulas.signals import Drivers
from app.formulas.symbols import Expr, T, U
from app.runtime.parallel import greatest, total
from app.stepping.equation import Equation
from app.stepping.laws import Derivative, needs_initial_rate
from app.system.data import Data, Separable, Splitting
from app.system.low_rank import Unsplit
from app.system.matrix import Matrix, Quadratic, Traits
from app.system.system import Constraints, Initial, System
from app.variational.checks import FormProblem
from app.variational.clock import Clock, signals_of, times_to_sample, values_of
from app.variational.functionals import Functionals
from app.variational.layout import fields_of, members_of
from app.variational.markers import ONE_ORDER, LawMarker
from app.variational.operators import Operators, common_coefficient
from app.variational.space import Compiled, Space, compiled
from app.variational.splitting import Splitter
from app.variational.structure import Structure
from app.variational.terms import (
    PLAIN,
    Sorted,
    assembled_terms,
    fixed_terms,
    sort_by_cost,
    summands_of,
)
from meshes.domain import Domain
from meshes.fingerprint import sample_points

NUDGE = 1e-3  # of a field's size: at so much beside u₀, no entry of a Jacobian is 0 by chance
_ANY_VALUE = sympy.Float(0.7391)  # at which no formula is likely to vanish


class FormModel:
    """A model is one form, assembled. The solvers see only its `system`.

    The `case` has only settings: the end, the tolerance and the outputs.
    """

    def __init__(self, problem: FormProblem, case: Case, domain: Domain) -> None:
        self.problem, self.domain, self._case, u = problem, domain, case, problem.u
        self.fields = fields_of(u, problem.names)
        self.members = members_of(u, self.fields)
        self.start = self._start()

        data, comm = [*problem.data, *(bc.g for bc in problem.bcs)], domain.mesh.comm
        size = comm.allreduce(sum(values_of(each).size for each in (u, *data)))
        self._sample_times = times_to_sample(case.time.end, problem.jumps, size)
        self.clock = Clock(comm, problem.time, problem.update, data)
        self.clock.watch(self._sample_times, u)
        markers = (each for each in problem.form.constants() if isinstance(each, LawMarker))
        if any(self.clock.changes(each.order) for each in markers):
            raise InputError(ONE_ORDER)

        self.space = Space(u, self.clock, problem.links_cells)
        self._splitter = Splitter(u, self.clock)
        self._functionals = Functionals(self.space, self._splitter)
        formulas = {name: self._formula(name) for name in problem.quantities}
        self.quantities = {name: self._functionals.function(f) for name, f in formulas.items()}
        self.assembles_quantities = self._functionals.assembles  # before F adds its own integrals

        self._summands = list(summands_of(problem.form, self._splitter))
        self.laws = list(dict.fromkeys(each.law for each in self._summands))
        self._moving: list[Unsplit] = []  # the vectors that are assembled anew for each time
        self.system, self.derivatives = self._system()

    def _start(self) -> Initial:
        u, rate, size = self.problem.u, self.problem.initial_rate, self.members.shape[1]
        start = Initial(u.x.array[:size].copy(), rate=rate and rate.x.array[:size].copy())
        for name, values in zip(("u", "initial_rate"), start.rows, strict=False):
            if not np.isfinite(self.domain.mesh.comm.allreduce(values.sum())):
                raise InputError(f"{name}: its initial value is NaN or infinite somewhere.")
        return start

    def _formula(self, name: str) -> Expr:
        if (formula := self._splitter.translation(self.problem.quantities[name])) is None:
            raise InputError(f'quantities: "{name}" must be an elementary function of integrals.')
        return formula

    def _system(self) -> tuple[System, list[Derivative]]:
        """Assemble the system. Return it, and the derivatives in time that act in it."""
        space, functionals, end = self.space, self._functionals, self._case.time.end
        common = common_coefficient(self._summands, functionals)
        kappa, integrals = common or PLAIN, set(self._splitter.translation.integrals)
        terms = sort_by_cost(self._summands, integrals, has_kirchhoff=bool(common))
        operators = Operators(
            functionals, fixed_terms(terms.linear), assembled_terms(terms.nonlinear), kappa, end
        )
        linear, nonlinear = operators.linear, operators.nonlinear
        splitting = None if nonlinear else Splitting(end, self._case.solver.tolerance)
        constraints, kirchhoff = self._constraints(splitting), functionals.function(kappa)
        kirchhoff.matrices = functionals.matrices
        self._moving += [partial(each, self.nudged_start()) for each in nonlinear if each.moves]

        structure = self._structure(operators, constraints)
        is_plain = structure.is_a_plain_scalar(len(operators.linear_terms))
        storage_moves = any(each.moves and each.jacobian.inertial for each in nonlinear)
        leading_order, typical = structure.least_order, operators.typical()
        masses = zip(typical[0] * end**leading_order, linear, strict=False)
        ones = np.ones(space.size)
        system = System(
            equation=Equation(operators.linear_terms, operators.nonlinear_terms, bool(common)),
            operators=linear,
            typical=typical,
            load=self._load(terms, -operators.sign, splitting),
            constraints=constraints,
            kirchhoff=kirchhoff,
            end=end,
            leading_order=leading_order,
            order_blocks=structure.blocks(),
            dimension=space.mesh.topology.dim,
            mass=[(float(factor), part) for factor, part in masses if part.inertial],
            norm=self._norm(),
            seminorm=[],
            measure=space.comm.allreduce(float(ones @ (space.mass @ ones))),
            pattern=lambda: (space.zero_matrix(), PETSc.Mat.Structure.SAME_NONZERO_PATTERN),
            may_jump=structure.may_jump or storage_moves,
            nonlinear=nonlinear,
            is_nonlocal=any(each.is_nonlocal for each in nonlinear),
            switches=any(each.switches for each in nonlinear),
            fields=None if is_plain else structure.fields(),
            conserved=None if constraints.anchored else ones,
        )
        return system, structure.derivatives

    def nudged_start(self, shares: Array | None = None) -> Array:
        """Return a u near u₀ that has nothing special about it, by these shares or random ones."""
        u, comm = self.start.values, self.space.comm
        sizes = np.array([greatest(comm, np.abs(own * u)) or 1.0 for own in self.members])
        if shares is None:
            shares = np.random.default_rng(comm.rank).uniform(0.5, 1, len(u))
        return np.asarray(u + NUDGE * shares * (sizes @ self.members))

    def _structure(self, operators: Operators, constraints: Constraints) -> Structure:
        for operator in operators.nonlinear:
            operator.linearise(self.nudged_start(), Instant.plain(self._case.time.end / 2))
        is_free = constraints.spread(np.ones(len(constraints.nodes))) == 0
        return Structure(self.space.comm, operators.pairs, self.fields, self.members, is_free)

    def _norm(self) -> Quadratic:
        """Return the L² norm of each component: its rows of the mass matrix, where no two meet."""
        mass = self.space.mass
        if len(self.members) == 1:
            return [(1.0, mass)]
        starts, columns, entries = mass.mat.getValuesCSR()
        norm: Quadratic = []
        for own in self.members:
            kept = (np.repeat(own, np.diff(starts)) > 0) & (entries != 0)
            bounds = np.append(0, np.cumsum(kept))[starts].astype(starts.dtype)
            csr = bounds, columns[kept], entries[kept]
            mat = PETSc.Mat().createAIJ(mass.mat.sizes, csr=csr, comm=mass.mat.comm)
            norm.append((1.0, Matrix(mat, Traits(symmetric=True))))
        return norm

    def _by_field(self, data: Unsplit, members: Array, is_split: bool) -> list[Unsplit]:
        """Return the data, by field if they will be split: each is held to its own size."""

        def part(own: Array, instant: Instant) -> Array:
            return own * data(instant)

        if not is_split or len(members) == 1:
            return [data]
        return [partial(part, own) for own in members if self.space.comm.allreduce(own.sum())]

    def _load(self, terms: Sorted, sign: float, splitting: Splitting | None) -> Data:
        space, rest = self.space, []
        parts = [
            Separable(self._functionals.time_factor(sign * t.outer), space.vector(compiled(t.form)))
            for t in fixed_terms(terms.loads, by_derivatives=False)
        ]
        if terms.moving:
            form = Compiled(ufl.Form([each.whole for each in terms.moving]), self.clock)

            def moving(instant: Instant) -> Array:
                return sign * space.vector(space.prepared(form, instant))

            self._moving.append(moving)
            rest = self._by_field(moving, self.members, bool(splitting))
        load = Data(space.comm, "a term of F without u", space.size, parts, rest, splitting)
        if not load.finite:
            raise InputError("F: a term without u is NaN or infinite somewhere on the mesh.")
        return load

    def _constraints(self, splitting: Splitting | None) -> Constraints:
        """Return the Dirichlet conditions. Where they overlap, the later holds, as in DOLFINx."""
        space, bcs = self.space, self.problem.bcs
        is_given, moves = np.zeros((2, space.size), dtype=bool)
        for bc in bcs:
            dofs, owned = bc.dof_indices()
            is_given[dofs[:owned]], moves[dofs[:owned]] = True, self.clock.changes(bc.g)
        nodes = np.flatnonzero(is_given).astype(np.int32)
        moves, work = moves[nodes], np.zeros_like(space.u.x.array)

        def values(among: Mask) -> Array:
            for bc in bcs:
                bc.set(work)
            return np.where(among, work[nodes], 0.0)

        def moving(instant: Instant) -> Array:
            self.clock.set(instant)
            return values(moves)

        parts, rest, steady = [], [], values(~moves)
        if space.comm.allreduce(int(steady.any())):
            parts = [Separable(self._functionals.time_factor(PLAIN), steady)]
        if space.comm.allreduce(int(moves.any())):
            rest = self._by_field(moving, self.members[:, nodes] * moves, bool(splitting))
        data = Data(space.comm, "a value in bcs", len(nodes), parts, rest, splitting)
        if not data.finite:
            raise InputError("bcs: a value is NaN or infinite.")
        anchored = bool(space.comm.allreduce(len(nodes)))
        constraints = Constraints(space.comm, nodes, data, np.zeros((0, space.size)), anchored)
        if rest:
            self._moving.append(lambda instant: constraints.spread(moving(instant)))
        return constraints

    @cached_property
    def in_time(self) -> Drivers:
        """These tell the choice of steps how the time enters."""
        return Drivers(
            list(dict.fromkeys(self._driving_formulas())),
            PLAIN,
            [each.law.memory for each in self._summands if each.law.memory is not None],
            partial(sample_points, self.domain),
            jumps=self.problem.jumps,
            watched=list(signals_of(self._readers(), self._sample_times)),
            has_flow=any(part.matrix.traits.derivatives == 1 for part in self.system.operators),
        )

    def _readers(self) -> list[Callable[[Instant], Array]]:
        """Return the weights that update sets, and a random sum of each moving vector by field."""
        comm, translation = self.space.comm, self._splitter.translation
        mixed = self.members * np.random.default_rng(comm.rank).normal(1, 1, self.space.size)
        unknown = dict.fromkeys(translation.integrals, _ANY_VALUE)
        weights = dict.fromkeys(w for each in self._summands for w in (each.outer, each.weight))
        by_update = (w.xreplace(unknown) for w in weights if w.has(*translation.readers))

        def sums(vector: Unsplit, instant: Instant) -> Array:
            return total(comm, mixed @ vector(instant))

        readers = list(map(self._functionals.time_factor, by_update))
        return readers + [partial(sums, vector) for vector in self._moving]

    def _driving_formulas(self) -> Iterator[Expr]:
        """Yield the formulas in t whose jumps, pulses and poles the steps must follow.

        Only a pole in a load's weight is one of u too. All other formulas are marked by a factor u.
        """
        splitter, translation = self._splitter, self._splitter.translation
        inside = [i for each in translation.integrals.values() for i in each.form.integrals()]
        found = [(f, U) for each in inside for f in splitter.formulas_in_time(each.integrand())]
        for each in self._summands:
            is_a_load = each.kind.power == 0 and each.law.memory is None
            mark = PLAIN if is_a_load and each.weight.free_symbols == {T} else U
            found += [(each.outer, U), (each.weight, mark)]
            found += [(formula, U) for formula in splitter.formulas_in_time(each.shape.integrand())]
        unknown = dict.fromkeys([*translation.integrals, *translation.readers], _ANY_VALUE)
        return (mark * formula.xreplace(unknown) for formula, mark in found if formula.has(T))

    def first_warnings(self) -> Iterator[str]:
        """Yield warnings of arguments that are not used."""
        if self.start.rate is not None and not any(map(needs_initial_rate, self.derivatives)):
            yield "initial_rate is not used, as no order is above 1."
        if self.problem.update and not any(self.clock.changing):
            yield (
                "update changes nothing that F, bcs or quantities hold. It must set values in "
                "place, as in c.value = ... or f.interpolate(...)."
            )
