"""The solver of a system's steps. It starts with one method, and may hand over to the other."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from app.base.arrays import Array, Map
from app.base.errors import GrowthError
from app.base.instant import START, Instant
from app.runtime.parallel import dot, greatest
from app.solvers.fields import FieldCriterion, fastest_rate, row_weights_of_fields
from app.solvers.full import Full, OnMesh
from app.solvers.krylov import rates
from app.solvers.projection import Projection
from app.solvers.reduced import Stored
from app.solvers.residual import Criterion, Settings, StalledError, row_weights
from app.solvers.round_off import RoundOff
from app.solvers.stages.in_basis import StagesInBasis
from app.solvers.stages.on_mesh import StagesOnMesh
from app.solvers.stages.trail import Trail
from app.solvers.subspace import Subspace
from app.solvers.workspace import CrowdedOutError, Workspace
from app.stepping.grids import OPENING, Interval
from app.stepping.radau.stages import StageEquation, Stages, StageSolution
from app.stepping.renewal import kept_share
from app.stepping.step_equation import BlockEquation, Coordinates, Rule, Solution, StepEquation
from app.system.matrix import Combination, inner
from app.system.system import Initial, System, field_norms

GREATEST_PECLET = 1e8  # stands in for the infinite one of a flow without diffusion
BLOCK = 64  # steps that are weighed at once, so that NumPy's calls cost little for each
BLOCK_ON_THE_MESH = 250_000  # values in a row for each of these steps: they must stay in the cache


class StepSolver:
    """A step solver is what the stepper asks of a `Solver`, for any `System`.

    `kappa` is M at the start, and κ · `eigenvalue` about the rate of the fastest mode.
    """

    def __init__(
        self,
        system: System,
        start: Initial,
        settings: Settings,
        workspace: Workspace,
        warn: Callable[[str], None],
        stored: Stored | None = None,
        trail: Trail | None = None,
    ) -> None:
        """The `trail` is that of earlier runs of the same system."""
        self.trail = trail or Trail(system.comm)
        self.system, self.start, self.settings = system, start, settings
        self._workspace, self._warn = workspace, warn
        self.krylov = workspace.krylov(system, settings)
        self.kappa = self._linearise_at_start()
        self.diffusion_rate, self.reaction_rate = self._fastest_rates()
        self.transport_rate = self.diffusion_rate * (1 + min(system.peclet, GREATEST_PECLET))
        self.eigenvalue = (self.transport_rate + self.reaction_rate) / self.kappa
        rate = self.kappa * self.eigenvalue
        self.round_off = RoundOff(
            system, self.krylov, self.kappa, rate, settings.tolerance, start.values
        )
        weights = (row_weights_of_fields if system.fields else row_weights)(system, self.kappa)
        self.criterion = self._criterion(weights)
        self.method: Subspace | Full
        in_a_basis = stored.lifts is not None if stored else self._wants_subspace()
        if in_a_basis:
            held = [*start.rows, *(renewal.unit for renewal in system.renewals)]
            reduced = workspace.basis(self.criterion, held, stored)
            if reduced.weights is not weights:
                self.criterion = self._criterion(reduced.weights)
            self.method = Subspace(self.criterion, self.krylov, reduced)
        else:
            self.method = Full(self.criterion, self.krylov, Coordinates())
        self._initial = self.method.restrict(start.values), self.coordinates
        self._rate = None if start.rate is None else self.method.restrict(start.rate)

    def _criterion(self, weights: Array) -> Criterion:
        if self.system.fields:
            return FieldCriterion(self.system, self.settings, weights, self.kappa)
        return Criterion(self.system, self.settings, weights)

    def _linearise_at_start(self) -> float:
        """Linearise at u₀ with its given values put in. Return M there, or 1 if it is unusable."""
        system, u = self.system, self.start.values.copy()
        constraints = system.constraints
        with np.errstate(all="ignore"):
            u[constraints.nodes] += constraints.values.at(START) - constraints.trace(u)
            for operator in system.nonlinear:
                operator.linearise(u, Instant.plain(system.end / 2))
            kappa = float(system.kirchhoff(OnMesh(system), u, START))
        return kappa if 0 < kappa < math.inf else 1.0

    @property
    def steady_operators(self) -> Combination:
        """These operators take no derivative in time. They have their usual size."""
        return self.system.at_usual_size(self.kappa)[self.system.inertial :]

    def _fastest_rates(self) -> tuple[float, float]:
        """Return about the greatest eigenvalue of diffusion, and of terms with no derivative."""
        system = self.system
        if system.fields:
            return fastest_rate(system, self.kappa, 2), fastest_rate(system, self.kappa, 0)
        inertial = system.at_usual_size(self.kappa)[: system.inertial]
        per_rate = system.end**system.leading_order  # as `mass` is, a bath's volume is without it
        bordered = [(per_rate * factor, part) for factor, part in inertial if part.matrix.border]
        every = [*system.mass, *bordered, *self.steady_operators]
        local = [(factor, part) for factor, part in every if not part.matrix.traits.derivatives]
        return greatest(system.comm, rates(every, 2)), greatest(system.comm, rates(local, 0))

    def _wants_subspace(self) -> bool:
        system, wanted = self.system, self.settings.method
        obstacles = [f"{operator.key} holds u, or" for operator in system.nonlinear]
        if system.constraints.values.rest:
            obstacles.append("a boundary value")
        if wanted == "subspace" and obstacles:
            self._warn(
                f"Using the full method, since {obstacles[0]} does not split in space and time."
            )
        is_spoilt = wanted == "auto" and self.round_off.spoils_a_basis
        is_indefinite = system.fields and not system.fields.is_definite
        return wanted != "full" and not (obstacles or is_spoilt or is_indefinite)

    def poll(self, steps: int) -> None:
        """Let the monitor look for a signal."""
        self._workspace.monitor.poll(steps)

    @property
    def coordinates(self) -> Coordinates:
        """The present coordinates change when the basis grows, or the full method takes over."""
        return self.method.coordinates

    @property
    def block_size(self) -> int:
        """A block has so many steps: fewer on a large mesh, to stay in the cache."""
        if isinstance(self.method, Subspace):
            return BLOCK
        return min(1 + BLOCK_ON_THE_MESH * self.system.comm.size // self.system.unknowns, BLOCK)

    @property
    def has_a_small_basis(self) -> bool:
        """Blocks can be projected while the basis has room, if the load splits."""
        has_room = isinstance(self.method, Subspace) and not self.method.reduced.exhausted
        return has_room and not self.system.load.rest

    def project(self, equation: BlockEquation, kappas: Array | None) -> Projection:
        """Pose a block in the basis as it stands. If its κ are given, take the steps at once."""
        assert isinstance(self.method, Subspace)
        return Projection(self.method, equation, kappas)

    def load_weights(self, instant: Instant) -> Array:
        """Return the gᵢ(t) in load(t) = Σ gᵢ(t) vᵢ."""
        return self.system.load.weights(instant)

    def initial(self) -> Array:
        """Return u₀ in the present coordinates."""
        (values, coordinates), present = self._initial, self.coordinates
        self._initial = coordinates.update(values), present
        self._rate = None if self._rate is None else coordinates.update(self._rate)
        return self._initial[0]

    def renewed(self, u: Array, interval: Interval) -> Array:
        """Return the u from which a step starts, given that at which the last one ended."""
        for times, share, unit in self.system.renewals:
            if (kept := kept_share(times, share, interval)) < 1:
                change = dot(self.system.comm, unit, self.method.expand(u) - self.start.values)
                u = u - (1 - kept) * change * self.method.restrict(unit)
        return u

    def initial_rate(self) -> Array:
        """Return ∂u/∂t at t = 0, in the present coordinates."""
        u = self.initial()
        return np.zeros_like(u) if self._rate is None else self._rate

    def initial_rate_of(self, operator: int) -> Array:
        """Return ∂N/∂t at t = 0, for a nonlinear operator that is free of t."""
        own = self.system.nonlinear[operator]
        own.linearise(self.initial(), START)
        return np.asarray(own.jacobian.matrix @ self.initial_rate())

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        """Solve a step to tolerance. If the basis cannot take it, hand over to the full method."""
        if isinstance(method := self.method, Subspace):
            before, fits = method.coordinates, method.can_take(equation.end)
            if fits:
                with suppress(StalledError):
                    return method.solve(equation, rule)
            equation = equation.mapped(self._hand_over(method, before, has_stalled=fits))
        return self.method.solve(equation, rule)

    @property
    def opening_power(self) -> float:
        """u starts like t to this power, or with a jump if it is 0."""
        return self.system.opening_power

    @property
    def iterates(self) -> bool:
        """Stages are found by iteration on the mesh, and wherever M depends on u."""
        return isinstance(self.method, Full) or self.system.equation.kirchhoff_has_u

    @property
    def tolerance(self) -> float:
        """A step is solved to this relative residual."""
        return self.settings.tolerance

    def tighten(self, tolerance: float) -> None:
        """Solve all later steps to this residual, if it is lower."""
        self.settings = self.settings._replace(tolerance=min(tolerance, self.tolerance))
        self.criterion.settings = self.settings

    def solve_stages(self, equation: StageEquation) -> StageSolution:
        """Solve a Radau step to tolerance, and hand over as `solve` does."""
        if isinstance(method := self.method, Subspace):
            before, given = method.coordinates, method.lifts_at(equation.instants)
            if fits := len(given) == equation.rule.stages and not method.reduced.exhausted:
                # A basis for several fields may be singular where the system is not.
                with suppress(StalledError, *([GrowthError] if self.system.fields else [])):
                    return self._in_basis.solve(equation, given)
            equation = equation.mapped(self._hand_over(method, before, has_stalled=fits))
        return self._on_mesh.solve(equation)

    @cached_property
    def _in_basis(self) -> StagesInBasis:
        assert isinstance(self.method, Subspace)
        return StagesInBasis(self.method, self.kirchhoff_of_rows)

    @cached_property
    def _on_mesh(self) -> StagesOnMesh:
        assert isinstance(self.method, Full)
        return StagesOnMesh(self.method, self.kirchhoff_of_rows, self.trail)

    def remember(self, stages: Stages) -> None:
        """Add a step on the mesh to the trail."""
        if isinstance(self.method, Full):
            self.trail.add(stages.interval, stages.solution.increments)

    def _hand_over(self, subspace: Subspace, before: Coordinates, has_stalled: bool) -> Map:
        """Go on with the full method, and return the map from the coordinates `before`.

        A basis stalls where its vectors mix cells of such different size that it loses its digits.
        """
        rows = subspace.reduced.rows
        if self.settings.method == "subspace":
            is_full = f"The basis reached {len(rows)} vectors"
            cause = is_full if subspace.reduced.exhausted else "A boundary value does not split"
            cause = "Round-off stalls the basis" if has_stalled else cause
            self._warn(f"{cause}: going on with the full method.")

        def expand(u: Array) -> Array:
            return u @ rows

        self._workspace.forget_basis()
        vars(self).pop("_in_basis", None)
        if self._workspace.would_start_again:
            raise CrowdedOutError
        self.method = Full(self.criterion, self.krylov, subspace.coordinates.succeed(expand))
        self.initial()
        return before.update

    def up_to_date(self, u: Array, coordinates: Coordinates) -> Array:
        """Return coefficients from any earlier moment in the present coordinates."""
        return u if coordinates is self.coordinates else coordinates.update(u)

    def on_mesh(self, u: Array, coordinates: Coordinates) -> Array:
        """Return the values on the mesh, for coefficients from any earlier moment."""
        return self.method.expand(self.up_to_date(u, coordinates))

    def kirchhoff(self, u: Array, instant: Instant) -> float:
        """Return M(u, t), for u in the present coordinates."""
        return float(self.system.kirchhoff(self.method, u, instant))

    def kirchhoff_of_rows(self, u: Array, instants: Instant) -> Array:
        """Return M for each row and its instant. If M does not depend on u, one row will do."""
        count, kirchhoff = np.size(instants.offset), self.system.kirchhoff
        if count > 1 and kirchhoff.takes_arrays:
            return np.asarray(kirchhoff(self.method, u, instants) + np.zeros(count))
        rows = np.broadcast_to(u, (count, u.shape[1]))
        return np.array(list(map(self.kirchhoff, rows, instants.each())))

    def nonlinear(self, operator: int, u: Array, instant: Instant) -> Array:
        """Return N(u, t) on the mesh, without the tail."""
        return self.system.nonlinear[operator](u, instant)[: self.system.size]

    def norm(self, u: Array) -> Any:
        """Return ‖u‖ in the system's norm, of one vector or of each row. No offset is added."""
        norm = np.sqrt(np.maximum(inner(self.method, self.system.norm, u, u), 0.0))
        return norm if u.ndim > 1 else float(norm)

    def field_norms(self, u: Array, interval: Interval | None = None) -> Array:
        """Return the norm of each field along a last axis, as it counts in this step.

        Just after a jump a multiplier has an impulse, and round-off over τ. There it counts as 0.
        """
        norms, fields = field_norms(self.system, self.method, u), self.system.fields
        is_early = not interval or interval.start < OPENING * (interval.end - interval.origin)
        return norms * ~fields.multipliers if fields and is_early else norms

    def judged(self, changes: Array) -> Array:
        """Return the change that each field's errors count against."""
        return self.criterion.judged(changes)

    def magnitudes(self, peaks: Array, interval: Interval | None = None) -> Array:
        """Return the size of each field that its round-off and the solver's error are shares of.

        A multiplier balances the derivative of the others' errors, which grows in a short step.
        """
        magnitudes, system = self.criterion.magnitudes_of(peaks), self.system
        if not (interval and system.fields):
            return magnitudes
        inertia = (system.end / interval.length) ** system.leading_order
        return np.where(system.fields.multipliers, inertia * magnitudes, magnitudes)

    def gradient_product(self, u: Array, v: Array) -> Any:
        """Return the product of the system's seminorm, (∇u, ∇v), of two vectors or by rows."""
        return inner(self.method, self.system.seminorm, u, v)

    def gradient_norm(self, u: Array) -> float:
        """Return the system's seminorm ‖∇u‖, of one vector."""
        return math.sqrt(max(self.gradient_product(u, u), 0.0))
