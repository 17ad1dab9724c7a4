"""From what the user asks of the steps to a grid."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError
from app.case.schema import Time
from app.control.fixed import Warn, excited_stiffness, fixed_grid
from app.control.richardson import Controller, Plan
from app.control.seed_basis import seed_basis
from app.control.timeline import Timeline
from app.fem.model import Model
from app.formulas.symbols import T, varies_in_space
from app.solvers.step_solver import StepSolver
from app.stepping.caputo import L1, Alikhanov, DerivativeRule, OwnRule
from app.stepping.grids import SAME_TIME, Grid, TimeSegment
from app.stepping.schemes import Implicit, Integrator, Linearized

STEADY = 100  # solver tolerances, by which a projected steady state may drift
ROUND_OFF = 1e-11  # of ‖u‖: the drift of a steady state that needs no projection


def integrator_for(time: Time, history: str, orders: tuple[float, ...]) -> Integrator:
    """Return the scheme and the rule for the derivatives that the case names."""
    compress = history != "exact"
    named: dict[str, DerivativeRule] = {"l2-1sigma": Alikhanov(compress), "l1": L1(compress)}
    own = not isinstance(time.derivative, str)
    derivative = OwnRule(time.derivative, compress) if own else named[time.derivative]
    return Integrator(Implicit() if time.scheme == "implicit" else Linearized(), derivative, orders)


def _may_start_at_a_projected_steady_state(model: Model) -> bool:
    """Otherwise even a tiny change is real, as that of a pulse of 0.01 on 101325 is."""
    forced = any(formula.has(T) for formula in model.drivers)
    return not forced and any(varies_in_space(expr) for (expr,) in model.start.values.values())


class Planner:
    """A planner makes grids for one model, and seeds the solver's basis for them."""

    def __init__(
        self, model: Model, solver: StepSolver, integrator: Integrator, time: Time, warn: Warn
    ) -> None:
        self.model, self.solver, self.integrator = model, solver, integrator
        self.time, self.warn, self.timeline = time, warn, Timeline(model)
        noise = solver.settings.tolerance
        steady = STEADY * noise if _may_start_at_a_projected_steady_state(model) else ROUND_OFF
        self.controller = Controller(model.system.equation, integrator, solver, noise, steady)

    def plan(self) -> Plan:
        """Choose the steps. If the data become infinite, they end just before that, and fail."""
        for warning in self.timeline.warnings():
            self.warn(warning)
        plan = self._fixed(self.time.steps) if self.time.steps else self._chosen()
        if (pole := self.timeline.pole) and not plan.failure:
            place = f"In step {len(plan.grid) + 1}, after t = {self.timeline.end:.6g}"
            cause = f"the solution blows up, as the data are infinite at t = {pole:.6g}."
            return replace(plan, failure=SolveError(f"{place}: {cause}"))
        return plan

    def _fixed(self, steps: int) -> Plan:
        grid = self.grid(steps)
        if pulse := self.timeline.missed_pulse(grid):
            self.warn(
                f"The data have a pulse near t = {pulse:.4g} that is shorter than the step there, "
                "so its effect is wrong. Use time.tolerance, or more steps."
            )
        self.seed_for(grid)
        return Plan(grid)

    def seed_for(self, grid: Grid) -> None:
        """Seed the basis for a run on this grid."""
        edges = [0.0, *(segment.end for segment in grid.segments)]
        seed_basis(self.model, self.solver, self.integrator, edges, grid)

    def _chosen(self) -> Plan:
        assert self.time.tolerance
        features = self.timeline.features(self.time.tolerance, self.solver.eigenvalue)
        seed_basis(self.model, self.solver, self.integrator, features.edges, None)
        return self.controller.plan(features, self.time.tolerance, self.time.max_steps)

    def grid(self, steps: int) -> Grid:
        """Return the user's kind of grid, with this many steps."""
        kind, alpha = self.time.grid, self.solver.system.leading_order
        if isinstance(kind, tuple):
            listed = self._listed(np.array(kind))
            parts = steps // len(listed)
            return listed.subdivided(parts, alpha) if parts >= 2 else listed
        grading, stiffness = self.time.grading or 2 / alpha, partial(excited_stiffness, self.solver)
        return fixed_grid(kind, steps, grading, self.timeline.jumps, stiffness, self.warn)

    def _listed(self, times: Array) -> Grid:
        """Return the grid of the user's times. It starts again at each jump that is among them."""
        times = times[times <= self.timeline.end * (1 + SAME_TIME)]
        places = {0, len(times) - 1}
        for jump in self.timeline.jumps[1:-1]:
            nearest = int(np.abs(times - jump).argmin())
            if abs(times[nearest] - jump) <= SAME_TIME * jump:
                times[nearest] = jump
                places.add(nearest)
            else:
                self.warn(
                    f"The data jump at t = {jump:g}, and this grid steps over that, so the order "
                    "in time is lost. Add that time to time.grid."
                )
        parts = (times[first : last + 1] for first, last in pairwise(sorted(places)))
        return Grid(tuple(TimeSegment(float(t[0]), float(t[-1]), t - t[0]) for t in parts))
