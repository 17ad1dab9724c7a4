"""The stages on the whole mesh, by Newton's method on their true residual."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError, StepError
from app.base.instant import Instant
from app.runtime.parallel import dot, total
from app.solvers.full import Full
from app.solvers.newton import NOT_FINITE, explained, not_converging
from app.solvers.residual import NOT_A_NUMBER, Sizes
from app.solvers.stages.corrections import Coupled, Modes, Sweep
from app.solvers.stages.in_basis import Kirchhoff
from app.solvers.stages.iteration import (
    DEPTH,
    InU,
    InVariable,
    Iteration,
    as_one_step,
    refuse_fast_growth,
    require_usable,
)
from app.solvers.stages.loads import StageLoads, stage_loads
from app.solvers.stages.trail import Trail
from app.stepping.coefficient import NO_COEFFICIENT
from app.stepping.radau.stages import StageEquation, StageOperands, StageSolution
from app.stepping.step_equation import Solution
from app.system.system import System, field_norms

# A companion that starts from the stages that it judges needs just a digit or two of its distance.
OF_A_COMPANION = 0.03
# The steps are few. So an error of solver.tolerance · ‖u‖ in each is as good as one of that share
# of its own increment, as long as that leaves the inflows all but two of their digits.
MOST_SLACK = 100
AHEAD = 1e-3  # of the worst block's residual, each over what it is allowed


class _Iterate(NamedTuple):
    posed: StageOperands
    operands: Array
    moved: Array | None  # the nonlinear terms, moved to the right side
    residual: Array
    sizes: Sizes
    step: Solution
    terms: Any  # the size of the greatest


class StagesOnMesh:
    """Sweeps keep their Jacobians from step to step, until the iteration slows."""

    def __init__(self, full: Full, kirchhoff: Kirchhoff, trail: Trail) -> None:
        self.full, self.system, self.criterion = full, full.system, full.criterion
        self.kirchhoff, self.trail = kirchhoff, trail
        self._correct = (Coupled if full.krylov.is_banded else Sweep)(self.system, full.krylov)
        self._modes: Modes | None = None
        self._masses = np.array(
            [part.matrix.diagonal for part in self.system.operators[: self.system.inertial]]
        )
        self._last_scale: Any = math.inf  # of the terms in the last step
        weights = self.criterion.weights + _weights_of_modes(self.system)
        self._squared_weights = np.square(self.system.order_blocks * weights).T
        self._weights = self.criterion.block_weights if self.system.fields else weights[None]

    def solve(self, equation: StageEquation) -> StageSolution:
        """Solve until the true residual of every stage passes."""
        system, instants, u = self.system, equation.instants.each(), equation.u
        iteration = Iteration(
            system.comm, self._weights, math.inf if system.is_linear else self._correct.overshoot
        )
        unknown = InVariable(system.variable, u) if system.variable else InU()
        try:
            solution = self._iterate(equation, instants, iteration, unknown)
        except SolveError as error:
            if not system.nonlinear:
                raise
            self._correct.linearise(u[None], instants[:1])  # no wild iterate's are left behind
            tried = u if iteration.best is None else u + unknown.increments(iteration.best)[-1]
            raise explained(system, error, u, tried, instants[-1]) from None
        if system.nonlinear:
            system.check(u + solution.increments[-1], instants[-1])
        return solution

    def _iterate(
        self, equation: StageEquation, instants: list[Instant], iteration: Iteration, unknown: InU
    ) -> StageSolution:
        system, u = self.system, equation.u
        loads, earlier = stage_loads(system, equation.instants), list[Array]()
        load, peak, posed = loads.whole(system), self._peak(equation), self._posed_once(equation)
        guess, reduction = self._guess(equation)
        increments = np.zeros_like(load) if guess is None else guess
        given = np.array([system.constraints.values.at(now) for now in instants])
        correct, prepared_at, enough = self._correct, 0, np.zeros(1)
        is_stale = guess is None or isinstance(correct, Coupled)  # cheaper than a poor iterate
        is_stale |= system.variable is not None
        is_extrapolated = bool(system.nonlinear) and guess is not None and guess is equation.guess
        # Where u is held but weakly, a residual near round-off can hide a steady state's error.
        must_correct = equation.rule.stages == 1 or bool(reduction)
        while iteration:
            self._lift(increments, given, u)
            found = self._evaluate(equation, instants, posed, increments, load)
            if is_extrapolated and self._is_wild(found):
                increments, is_extrapolated, is_stale = np.zeros_like(load), False, True
                continue
            is_extrapolated = False
            iterate = unknown.of(increments)
            emphasis = self.criterion.emphasis(found.sizes, found.step, peak)
            is_kept = bool(found.posed.kappas.min() > 0)
            is_kept = is_kept and iteration.keeps(iterate, found.residual, emphasis)
            if (is_kept and (iteration.norms < enough).all()) or (
                (prepared_at or not must_correct) and self._passes(found, peak, earlier)
            ):
                return self._solution(found, increments, loads)
            if not is_kept:
                increments, is_stale = unknown.increments(iteration.damped(iterate)), True
                continue
            if reduction and iteration.count == 1:
                enough = np.maximum(
                    reduction * iteration.norms, 0 if emphasis is None else 1 / emphasis
                )
            age = iteration.count - prepared_at
            is_stale |= iteration.contraction > correct.slow and age >= correct.patience
            correct.follow(iteration.contraction)
            if is_stale and system.nonlinear:
                correct.linearise(u + increments, instants)
                iteration.forget(keep=DEPTH if system.is_nonlocal else correct.patience)
            if not prepared_at or (is_stale and not system.is_linear):
                self._prepare(found.posed.slopes)
                is_stale, prepared_at = False, iteration.count
            mix, residual = iteration.mixed()
            if emphasis is not None and isinstance(correct, Sweep):
                residual = residual * self._lagging(emphasis * iteration.norms)
            correction = correct(residual) + (self._modes(residual) if self._modes else 0)
            increments = unknown.increments(mix + unknown.along(correction, correct.linearised_at))
        require_usable(found.posed.kappas)
        if not np.isfinite(found.sizes.residual.sum()):
            raise StepError(NOT_FINITE if system.nonlinear else NOT_A_NUMBER)
        if system.nonlinear:
            raise not_converging(system)
        if not system.is_linear:
            raise StepError(NO_COEFFICIENT)
        suspect = "solver.petsc" if self.criterion.settings.petsc else "extremes in the data"
        raise StepError(f"the stages' residual does not fall far enough. Look at {suspect}.")

    def _lagging(self, excesses: Array) -> Array:
        """Return 1 in the blocks that lag. KSP's norm would show only that of the greatest unit."""
        return np.asarray((excesses >= AHEAD * excesses.max()) @ self.system.order_blocks)

    def _is_wild(self, found: _Iterate) -> bool:
        """A guess is wild if its residual exceeds the last step's terms, in rows that had any."""
        last = self._last_scale
        return not np.sum(found.sizes.residual * (last > 0)) < np.sum(last)

    def _peak(self, equation: StageEquation) -> Any:
        """Return the greatest ‖u‖, or with a term in u the present one: a trace may grow back."""
        if not self.system.nonlinear:
            return equation.peak
        return field_norms(self.system, self.full, equation.u).squeeze()

    def _posed_once(self, equation: StageEquation) -> StageOperands | None:
        if self.system.equation.kirchhoff_has_u:
            return None
        require_usable(kappas := self.kirchhoff(equation.u[None], equation.instants))
        return equation.at(kappas)

    def _guess(self, equation: StageEquation) -> tuple[Array | None, float]:
        """Return a guess, and a reduction of its residual that will do whatever the tolerance."""
        guess, is_coarser = self.trail.guess(equation.interval, equation.rule) or (None, False)
        return equation.guess if guess is None else guess, OF_A_COMPANION * is_coarser

    def _lift(self, increments: Array, given: Array, u: Array) -> None:
        """Put in the given values."""
        constraints = self.system.constraints
        if len(constraints.modes):
            traces = [constraints.trace(u + row) for row in increments]
            increments[:, constraints.nodes] += given - traces
        else:
            increments[:, constraints.nodes] = given - u[constraints.nodes]

    def _passes(self, found: _Iterate, peak: Any, residuals: list[Array]) -> bool:
        """Return whether the residual is small enough, or has stalled at round-off.

        Sweeps may gain nothing for about as long as there are stages, without having stalled.
        """
        if not found.sizes.are_finite:
            return False
        sweeps = isinstance(self._correct, Sweep)
        back = len(found.residual) + self._correct.patience if sweeps else 1
        earlier = [residuals[-back]] if len(residuals) >= back else []
        residuals.append(found.sizes.residual)
        return self.criterion.excess(found.sizes, found.step, peak, earlier) <= 1

    def _solution(self, found: _Iterate, increments: Array, loads: StageLoads) -> StageSolution:
        require_usable(found.posed.kappas)
        self._last_scale = found.terms
        refuse_fast_growth(self.system, self.full, found.posed.slopes, increments[-1])
        parts = [part for part in (loads.rest, found.moved) if part is not None]
        on_mesh = reduce(np.add, parts) if parts else None
        return StageSolution(found.posed.kappas, increments, found.operands, loads.weights, on_mesh)

    def _prepare(self, slopes: Array) -> None:
        self._correct.prepare(slopes)
        if len(self.system.constraints.modes):
            self._modes = Modes(self.system, self.full.krylov, slopes)

    def _evaluate(
        self,
        equation: StageEquation,
        instants: list[Instant],
        posed: StageOperands | None,
        increments: Array,
        load: Array,
    ) -> _Iterate:
        """Return the true residual of these increments, and its sizes."""
        system, criterion, values = self.system, self.criterion, equation.u + increments
        posed = posed or equation.at(self.kirchhoff(values, equation.instants))
        operands, factors = posed.operands(increments), posed.slopes[len(system.operators) :]
        moved = self._terms(factors, values, instants, equation.carried) if len(factors) else None
        residual = load.copy() if moved is None else load + moved[:, : system.size]
        scale = np.maximum(*map(criterion.greatest_norm, (load, residual)))  # the two may cancel
        net = 0.0  # of the derivatives, the load and the terms in u together
        for m, own in enumerate(operands):
            rest, inertia = criterion.residual(residual[m], own)
            net = max(net, criterion.norm(residual[m] - inertia)) if system.variable else net
            residual[m] = rest
            scale = np.maximum(scale, criterion.norm(inertia))
        if system.variable:  # where a storage is flat, its two parts all but cancel
            lenient = min(scale, MOST_SLACK * max(net, criterion.greatest_norm(load)))
        else:
            lenient = np.minimum(
                np.maximum(self._inertia_of(equation.u, posed), scale), MOST_SLACK * scale
            )
        if len(modes := system.constraints.modes):  # their nodes have one equation between them
            nodes = system.constraints.nodes
            residual[:, nodes] = total(system.comm, residual @ modes.T) @ modes[:, nodes]
        norms = np.sqrt(total(system.comm, np.square(residual) @ self._squared_weights))
        step = as_one_step(posed, increments, operands)
        sizes = criterion.sizes(norms.max(axis=0), lenient, step, np.asarray)
        if len(factors):
            sizes = criterion.with_noise_of_terms(
                sizes, np.abs(factors[:, -1]).sum(axis=1), values[-1]
            )
        return _Iterate(posed, operands, moved, residual, sizes, step, scale)

    def _inertia_of(self, u: Array, posed: StageOperands) -> Any:
        """Return about the size of the derivative's terms, if u were to vanish in the step."""
        slopes = np.abs(posed.slopes[: len(self._masses), -1, -1])
        return self.criterion.norm(slopes @ self._masses * u)

    def _terms(
        self, factors: Array, values: Array, instants: list[Instant], carried: Array | None
    ) -> Array:
        """Return the nonlinear terms at each stage, moved to the right side."""
        terms = [list(map(operator, values, instants)) for operator in self.system.nonlinear]
        moved: Array = -reduce(np.add, map(np.matmul, factors, terms))
        if carried is not None:
            moved[:, : self.system.size] -= carried
        return moved


def _weights_of_modes(system: System) -> Array:
    """Return the row weights of the nodes that move with a mode, and 0 for all others."""
    weights, modes = np.zeros(system.size), system.constraints.modes
    diagonals = np.abs([operator.matrix.diagonal for operator in system.all_operators])
    for mode in modes:
        size = dot(system.comm, mode**2, system.typical.sum(axis=0) @ diagonals)
        weights[mode != 0] = size**-0.5
    return weights
