"""The stages on the whole mesh, by Newton's method on their true residual."""

import math
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError, StepError
from app.runtime.parallel import dot, total
from app.solvers.full import Full
from app.solvers.newton import NOT_FINITE, explained, not_converging
from app.solvers.residual import Sizes
from app.solvers.stages.corrections import Coupled, Modes, Sweep
from app.solvers.stages.in_basis import Kirchhoff
from app.solvers.stages.iteration import (
    MOST_ITERATIONS,
    Iteration,
    as_one_step,
    refuse_fast_growth,
    require_usable,
)
from app.solvers.stages.loads import stage_loads
from app.solvers.stages.trail import Trail
from app.stepping.radau.stages import StageEquation, StageSolution, at_kappas
from app.stepping.step_equation import Solution
from app.system.matrix import inner
from app.system.system import System

# A companion that starts from the stages that it is to judge needs only two digits of its distance.
OF_A_COMPANION = 0.01


class _Iterate(NamedTuple):
    kappas: Array
    operands: Array
    moved: Array | None  # the nonlinear terms, moved to the right side
    residual: Array
    step: Solution
    sizes: Sizes


class StagesOnMesh:
    """The Jacobians are kept from step to step, and assembled again when the iteration slows."""

    def __init__(self, full: Full, kirchhoff: Kirchhoff, trail: Trail) -> None:
        self.full, self.system, self.criterion = full, full.system, full.criterion
        self.kirchhoff, self.trail = kirchhoff, trail
        self._correct = (Coupled if full.krylov.is_banded else Sweep)(self.system, full.krylov)
        self._modes: Modes | None = None
        self._weights = self.criterion.weights + _weights_of_modes(self.system)
        self._squared_weights = np.square(self.system.order_blocks * self._weights).T

    def solve(self, equation: StageEquation) -> StageSolution:
        """Solve until the true residual of every stage passes."""
        system, instants = self.system, equation.instants
        iteration = Iteration(system.comm, self._weights)
        try:
            solution = self._iterate(equation, iteration)
        except SolveError as error:
            if not system.nonlinear:
                raise
            self._correct.linearise(
                np.broadcast_to(equation.u, equation.known[:, 0].shape), instants
            )
            tried = equation.u + (0 if iteration.best is None else iteration.best[-1])
            raise explained(system, error, equation.u, tried, instants.each()[-1]) from None
        if system.nonlinear:
            system.check(equation.u + solution.increments[-1], instants.each()[-1])
        return solution

    def _iterate(self, equation: StageEquation, iteration: Iteration) -> StageSolution:
        system, constraints, u = self.system, self.system.constraints, equation.u
        loads, earlier = stage_loads(system, equation.instants), list[Array]()
        load, each = loads.whole(system), equation.instants.each()
        lifts = np.array(list(map(constraints.values.at, each))) - constraints.trace(u)
        guess, is_companion = self.trail.guess(equation.interval, equation.rule) or (
            equation.guess,
            False,
        )
        increments = np.zeros_like(load) if guess is None else guess
        # A term in u may let the least trace grow back, so no decay excuses a residual.
        peak = (
            math.sqrt(abs(inner(self.full, system.norm, u, u)))
            if system.nonlinear
            else equation.peak
        )
        is_prepared, enough = False, 0.0
        for _ in range(MOST_ITERATIONS):
            increments[:, constraints.nodes] += lifts - [
                constraints.trace(row) for row in increments
            ]
            found = self._evaluate(equation, increments, load)
            has_fallen = found.kappas.min() > 0 and iteration.keeps(increments, found.residual)
            if has_fallen or np.isfinite(found.sizes.residual.sum() + found.sizes.scale):
                excess = self.criterion.excess(found.sizes, found.step, peak, earlier)
                if excess <= 1 or (has_fallen and iteration.norm < enough):
                    break
            if not has_fallen:
                increments, is_prepared = iteration.damped(increments), False
                continue
            enough = enough or is_companion * OF_A_COMPANION * iteration.norm
            is_slow = iteration.contraction > self._correct.slow or (
                earlier[1:] and not is_prepared
            )
            if system.nonlinear and (is_slow or (guess is None and not is_prepared)):
                self._correct.linearise(u + increments, equation.instants)
                iteration.forget()
                is_prepared = False
            if not is_prepared:
                self._prepare(equation.slopes(found.kappas))
                is_prepared = True
            mix, residual = iteration.mixed()
            increments = (
                mix + self._correct(residual) + (self._modes(residual) if self._modes else 0)
            )
        else:
            require_usable(found.kappas)
            if not np.isfinite(iteration.norm):
                raise StepError(
                    NOT_FINITE if system.nonlinear else "the residual is NaN or overflows."
                )
            raise not_converging(system)
        require_usable(found.kappas)
        refuse_fast_growth(system, self.full, equation.slopes(found.kappas), increments[-1])
        parts = [part for part in (loads.rest, found.moved) if part is not None]
        on_mesh = np.sum(parts, axis=0) if parts else None
        return StageSolution(found.kappas, increments, found.operands, loads.weights, on_mesh)

    def _prepare(self, slopes: Array) -> None:
        self._correct.prepare(slopes)
        if len(self.system.constraints.modes):
            self._modes = Modes(self.system, self.full.krylov, slopes)

    def _evaluate(self, equation: StageEquation, increments: Array, load: Array) -> _Iterate:
        system, criterion, values = self.system, self.criterion, equation.u + increments
        kappas = self.kirchhoff(values, equation.instants)
        if not system.equation.kirchhoff_has_u:
            require_usable(kappas)
        operands, moved = equation.operands(kappas, increments), None
        residual, scale = load.copy(), criterion.greatest_norm(load)
        if system.nonlinear:
            pairs = list(zip(values, equation.instants.each(), strict=True))
            terms = np.array([operator(*pair) for operator in system.nonlinear for pair in pairs])
            moved = -at_kappas(equation.factors, kappas).reshape(len(values), -1) @ terms
            if equation.carried is not None:
                moved[:, : system.size] -= equation.carried
            residual += moved[:, : system.size]
            scale = max(scale, criterion.greatest_norm(residual))
        inertia = np.empty_like(load)
        for m, own in enumerate(operands):
            residual[m], inertia[m] = criterion.residual(residual[m], own)
        if len(modes := system.constraints.modes):  # their nodes have one equation between them
            nodes = system.constraints.nodes
            residual[:, nodes] = total(system.comm, residual @ modes.T) @ modes[:, nodes]
        norms = np.sqrt(total(system.comm, np.square(residual) @ self._squared_weights))
        slopes = equation.slopes(kappas)
        step = as_one_step(kappas, increments, slopes, operands)
        sizes = criterion.sizes(
            norms.max(axis=0), max(scale, criterion.greatest_norm(inertia)), step, np.asarray
        )
        if system.nonlinear:
            factors = np.abs(slopes[len(system.operators) :, -1]).sum(axis=1)
            sizes = criterion.with_noise_of_terms(sizes, factors, values[-1])
        return _Iterate(kappas, operands, moved, residual, step, sizes)


def _weights_of_modes(system: System) -> Array:
    """Return the row weights of the nodes that move with a mode, and 0 for all others."""
    weights, modes = np.zeros(system.size), system.constraints.modes
    diagonals = np.abs([operator.matrix.diagonal for operator in system.all_operators])
    for mode in modes:
        size = dot(system.comm, mode**2, system.typical.sum(axis=0) @ diagonals)
        weights[mode != 0] = size**-0.5
    return weights
