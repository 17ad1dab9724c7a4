"""The stages in the small basis, which gains a vector whenever their true residual asks."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import Instant
from app.solvers.residual import EPSILON, NEAR_ROUND_OFF
from app.solvers.stages.decoupled import Decoupled
from app.solvers.stages.iteration import (
    Iteration,
    as_one_step,
    refuse_fast_growth,
    require_usable,
    usual_factors,
)
from app.solvers.stages.loads import StageLoads, stage_loads
from app.solvers.subspace import MARGIN, Subspace
from app.stepping.coefficient import NO_COEFFICIENT
from app.stepping.radau.stages import StageEquation, StageOperands, StageSolution
from app.stepping.radau.tableau import Radau

SETTLED = 1e-3  # of solver.tolerance: the share of Δ by which it may miss Galerkin's solution
MARGIN_OF_A_WAVE = 1e-3  # what a correction leaves comes back in later steps, as it is not damped
STALLED = 0.3  # a contraction beyond which the residual may be round-off
DRIFT = 1.3  # the factor by which κ may move before the stages are taken apart anew
REMEMBERED, MOST_NUMBERS = 256, 10**6  # the decoupled steps that are kept, and all that they hold

type Kirchhoff = Callable[[Array, Instant], Array]
"""M for each row of u and its instant."""


class StagesInBasis:
    """Each increment is Vᵀ y, with V r = 0 for its residual r in all rows of V but the lifts."""

    def __init__(self, subspace: Subspace, kirchhoff: Kirchhoff) -> None:
        self.subspace, self.system, self.kirchhoff = subspace, subspace.system, kirchhoff
        self._dense, self._known = subspace.dense, dict[bytes, Decoupled]()
        self._margin = MARGIN if self.system.leading_order <= 1 else MARGIN_OF_A_WAVE

    def solve(self, equation: StageEquation, given: Array) -> StageSolution:
        """Solve in the basis, and add KSP's correction to it until the true residual passes.

        `given` has the lifts' coordinates at each stage.
        """
        subspace, criterion = self.subspace, self.subspace.criterion
        loads, earlier = stage_loads(self.system, equation.instants), list[Array]()
        while True:
            posed, increments = self._galerkin(equation, given, loads)
            operands = posed.operands(increments)
            solution = StageSolution(posed.kappas, increments, operands, *loads)
            if equation.follows and loads.rest is None:
                return solution
            step = as_one_step(posed, increments, operands)
            residuals, scales = subspace.reduced.norms(operands, *loads)
            greatest = residuals.max(axis=1), scales.max(axis=-1)  # over the stages
            sizes = subspace.reduced.sizes_with(*greatest, step, loads.weights[-1])
            excess = criterion.excess(sizes, step, equation.peak, earlier)
            if excess <= 1:
                refuse_fast_growth(self.system, subspace, posed.slopes, increments[-1])
                return solution
            worst = int(residuals[criterion.worst_block].argmax())
            load = loads.whole(self.system, worst)
            residual, _ = criterion.residual(load, subspace.expand(operands[worst]))
            usual = list(zip(usual_factors(posed.slopes), self.system.operators, strict=True))
            before, rhs = subspace.coordinates, criterion.in_worst_block(residual)
            subspace.reduced.add_correction(
                subspace.krylov.solve(usual, rhs, self._margin / excess)
            )
            subspace.catch_up()
            equation = equation._replace(guess=increments).mapped(before.update)

    def _galerkin(
        self, equation: StageEquation, given: Array, loads: StageLoads
    ) -> tuple[StageOperands, Array]:
        """Return the increments in the basis as it stands. One solve will do where it is exact."""
        subspace, lifts, u = self.subspace, self.subspace.reduced.lifts, equation.u
        increments = np.zeros((len(given), len(u))) if equation.guess is None else equation.guess
        increments[:, :lifts] = given - u[:lifts]
        load = subspace.tested_load(*loads)
        settled = SETTLED * subspace.criterion.settings.tolerance
        if self.system.equation.kirchhoff_has_u:
            return self._iterate(equation, increments, load, settled)
        require_usable(kappas := self.kirchhoff(u[None], equation.instants))
        posed = equation.at(kappas)
        decoupled = self._decoupled(equation.rule, posed.slopes)
        if decoupled.error > settled:
            return self._iterate(equation, increments, load, settled)
        increments[:, lifts:] += decoupled.solve(load - subspace.tested(posed.operands(increments)))
        return posed, increments

    def _iterate(
        self, equation: StageEquation, increments: Array, load: Array, settled: float
    ) -> tuple[StageOperands, Array]:
        subspace, lifts, u = self.subspace, self.subspace.reduced.lifts, equation.u
        iteration, given = Iteration(MPI.COMM_SELF), increments[:, :lifts].copy()
        decoupled, made_for = None, 0.0
        while iteration:
            posed = equation.at(self.kirchhoff(u + increments, equation.instants))
            residual = load - subspace.tested(posed.operands(increments))
            kappa = posed.kappas.mean()
            is_kept = posed.kappas.min() > 0 and iteration.keeps(increments, residual)
            has_stalled = not is_kept or iteration.contraction > STALLED
            if has_stalled and self._is_round_off(residual, posed, increments, load):
                break
            if not is_kept:
                increments = iteration.damped(increments)
                increments[:, :lifts] = given
                continue
            if decoupled is None or not made_for / DRIFT < kappa < made_for * DRIFT:
                decoupled, made_for = self._decoupled(equation.rule, posed.slopes), kappa
            mix, residual = iteration.mixed()
            latest, increments = increments, mix.copy()
            increments[:, lifts:] += decoupled.solve(residual)
            moved = np.abs(increments - latest).max(initial=0)
            if moved <= settled * np.abs(increments).max(initial=0):
                break
        else:
            require_usable(posed.kappas)
            raise StepError(NO_COEFFICIENT)
        require_usable(kappas := self.kirchhoff(u + increments, equation.instants))
        return equation.at(kappas), increments

    def _is_round_off(
        self, residual: Array, posed: StageOperands, increments: Array, load: Array
    ) -> bool:
        sizes = StageOperands(*map(np.abs, posed)).operands(np.abs(increments))
        terms = np.linalg.norm(np.abs(load) + self.subspace.tested(sizes, in_size=True))
        return bool(np.linalg.norm(residual) <= NEAR_ROUND_OFF * EPSILON * terms < np.inf)

    def _decoupled(self, rule: Radau, slopes: Array) -> Decoupled:
        """Return the decoupled step. It is kept, as later passes and doses repeat its length."""
        if self.subspace.dense is not self._dense:
            self._dense, self._known = self.subspace.dense, {}
        if not (found := self._known.get(key := slopes.tobytes())):
            found = Decoupled(rule, slopes, self.subspace)
            if len(self._known) > min(REMEMBERED, MOST_NUMBERS / (1 + found.size)):
                self._known = {}
            self._known[key] = found
        return found
