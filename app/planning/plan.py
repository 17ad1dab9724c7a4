"""From what the user asks of the steps to a grid."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError
from app.case.schema import Time
from app.planning.control import Controller, Plan
from app.planning.fixed import Warn, fixed_grid
from app.planning.seed_basis import seed_basis
from app.planning.stiffness import excited_stiffness
from app.planning.timeline import Timeline
from app.solvers.space import FiniteElementSpace
from app.stepping.caputo import L1, Alikhanov, DerivativeRule
from app.stepping.grids import SAME_TIME, Grid, Stretch
from app.stepping.integrator import Integrator
from app.stepping.own_rule import OwnRule
from app.stepping.schemes import Implicit, Linearized


def integrator_for(time: Time, history: str, orders: tuple[float, ...]) -> Integrator:
    compress = history != "exact"
    named: dict[str, DerivativeRule] = {"l2-1sigma": Alikhanov(compress), "l1": L1(compress)}
    own = not isinstance(time.derivative, str)
    derivative = OwnRule(time.derivative, compress) if own else named[time.derivative]
    return Integrator(Implicit() if time.scheme == "implicit" else Linearized(), derivative, orders)


class Planner:
    """`tick` is called often during the trial passes."""

    def __init__(
        self,
        space: FiniteElementSpace,
        integrator: Integrator,
        time: Time,
        warn: Warn,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self.space, self.integrator, self.time, self.warn, self.tick = (
            space,
            integrator,
            time,
            warn,
            tick,
        )
        self.timeline = Timeline(space.model)
        noise = space.settings.tolerance
        self.controller = Controller(space.model.equation, integrator, space, tick, noise)

    def plan(self) -> Plan:
        """Where the data become infinite, the plan goes nearly up to there, and fails."""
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
        edges = [0.0, *(stretch.end for stretch in grid.stretches)]
        seed_basis(self.space, self.integrator, edges, grid, self.tick)

    def _chosen(self) -> Plan:
        assert self.time.tolerance
        features = self.timeline.features(self.time.tolerance, self.space.eigenvalue)
        seed_basis(self.space, self.integrator, features.edges, None, self.tick)
        return self.controller.plan(features, self.time.tolerance, self.time.max_steps)

    def grid(self, steps: int) -> Grid:
        """The user's kind of grid, with this many steps."""
        kind, alpha = self.time.grid, self.space.model.leading_order
        if isinstance(kind, tuple):
            listed = self._listed(np.array(kind))
            return (
                listed.subdivided(steps // len(listed), alpha)
                if steps >= 2 * len(listed)
                else listed
            )
        grading, stiffness = self.time.grading or 2 / alpha, partial(excited_stiffness, self.space)
        return fixed_grid(kind, steps, grading, self.timeline.jumps, stiffness, self.warn)

    def _listed(self, times: Array) -> Grid:
        """It starts again at each jump in the data that it has among its times."""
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
        return Grid(tuple(Stretch(float(t[0]), float(t[-1]), t - t[0]) for t in parts))
