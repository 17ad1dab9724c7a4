"""The balance under each method, whose own formula for D^α turns inflows into amounts."""

from collections.abc import Sequence

import numpy as np

from app.base.arrays import Array
from app.fem.model import Model
from app.outputs.balance import Balance
from app.solvers.step_solver import StepSolver
from app.stepping.history import LawState
from app.stepping.radau.laws import StageLaw, stage_law
from app.stepping.radau.stages import Stages
from app.stepping.schemes import Integrator
from app.stepping.steps import Steps


class StepBalance(Balance):
    """The paper's schemes have their residual at t_{n−σ}, and inflows are extrapolated from it."""

    _law_state: LawState

    def __init__(self, model: Model, solver: StepSolver, integrator: Integrator) -> None:
        super().__init__(model, solver)
        self.theta = integrator.theta
        self._law_state = self.law.begin(integrator, self._amounts)

    def take(self, steps: Steps, parts: Sequence[Steps]) -> tuple[Array, Array]:
        """Return the inflows at the ends of these steps, and the amounts, with a row for each.

        `parts` are the blocks that the steps were joined from.
        """
        loads = [(part.solutions.load, self._on_mesh(part)) for part in parts]
        middles = self._residuals(steps.solutions.operands, loads, steps.intervals.length)
        c, known = self._law_state.split(steps.intervals, self._amounts)
        newest = c.diagonal()[:, None]  # each row's greatest weight, so that no rows are swapped
        changes = np.linalg.solve(c / newest, (middles - known) / newest).astype(float)
        amounts = self._amounts + changes.cumsum(axis=0)
        self._law_state.accept(steps.intervals, amounts, changes)
        earlier, self._inflow = np.vstack([self._inflow, middles[:-1]]), middles[-1]
        return self._reached(middles + self._reaches(steps)[:, None] * (middles - earlier), amounts)

    def _reaches(self, steps: Steps) -> Array:
        """Return (t_n − t_{n−σ}) / (t_{n−σ} − t_{n−1−σ}), by which inflows are extrapolated."""
        length, sigma = steps.intervals.length, 1 - self.theta
        reaches = sigma * length / (self.theta * length + sigma * steps.earlier_lengths)
        return np.where(steps.intervals.fresh, 0.0, reaches)

    def _on_mesh(self, steps: Steps) -> Array | None:
        """Return the part of the load that lies on the mesh, which only a lone step can have."""
        load, last = self.model.system.load, steps.intervals.each[-1].at(self.theta)
        parts = [] if load.splits_at(last) else [load.remainder(last)]
        if steps.solutions.nonlinear_load is not None:
            parts.append(steps.solutions.nonlinear_load)
        return np.sum(parts, axis=0)[None] if parts else None


class StageBalance(Balance):
    """Radau's method has a residual at each stage."""

    _law_state: StageLaw

    def __init__(self, model: Model, solver: StepSolver) -> None:
        super().__init__(model, solver)
        self._law_state = stage_law(self.law, len(self._amounts))

    def take(self, steps: Sequence[Stages]) -> tuple[Array, Array]:
        """Return the inflows and the amounts, with a row for each stage of each step."""
        rule, solutions = steps[0].rule, [step.solution for step in steps]
        operands = np.concatenate(
            [step.coordinates.update(step.solution.operands) for step in steps]
        )
        lengths = np.outer([step.interval.length for step in steps], rule.matrix[-1]).ravel()
        inflows = self._residuals(operands, [(s.load, s.mesh_load) for s in solutions], lengths)
        amounts, start = [], self._amounts
        for step, own in zip(steps, inflows.reshape(len(steps), rule.stages, -1), strict=True):
            this_step = rule, step.interval.rounded_length, step.instants, start
            slopes, known = self._law_state.split(*this_step)
            changes = np.linalg.solve(slopes, own - known).astype(float)
            self._law_state.accept(*this_step, changes)
            amounts.append(start + changes)
            start = amounts[-1][-1]
        return self._reached(inflows, np.concatenate(amounts))
