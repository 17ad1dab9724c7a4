"""From what the user asks of the steps to a plan."""

from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, SolveError, StepError
from app.case.schema import Case, Time
from app.control.comparison import Witness, compare
from app.control.controller import OF_A_REFERENCE, Controller, estimate_of, stages_for
from app.control.fixed import Warn, excited_stiffness, fixed_grid
from app.control.plan import Plan
from app.control.seed_basis import seed_basis
from app.control.steady import steady_plan
from app.control.timeline import Timeline
from app.formulas.signals import Drivers
from app.solvers.step_solver import StepSolver
from app.stepping.caputo import L1, Alikhanov, DerivativeRule, OwnRule
from app.stepping.grids import SAME_TIME, Grid, TimeSegment
from app.stepping.radau.tableau import Radau, radau
from app.stepping.renewal import SAME_EDGE
from app.stepping.schemes import Implicit, Integrator, Linearized
from app.stepping.steps import in_step

GIVEN_STAGES = 3  # on given steps
# Given steps are compared with Radau steps of at most this tolerance. Where their own error is far
# below it, the estimate overstates it.
REFERENCE = 1e-6


def method_for(case: Case, orders: tuple[float, ...]) -> Integrator | Radau:
    """Return Radau's method, or else the scheme and the rule for the derivatives."""
    time, rule, compress = case.time, case.rule, case.solver.history != "exact"
    if time.is_steady:
        return radau(1)
    if rule == "radau":
        return _radau_for(time, time.tolerance)
    named: dict[str, DerivativeRule] = {"l2-1sigma": Alikhanov(compress), "l1": L1(compress)}
    derivative = named[rule] if isinstance(rule, str) else OwnRule(rule, compress)
    return Integrator(Implicit() if time.scheme == "implicit" else Linearized(), derivative, orders)


def _radau_for(time: Time, tolerance: float | None) -> Radau:
    if time.stages:
        return radau(time.stages)
    return stages_for(tolerance) if tolerance else radau(GIVEN_STAGES)


class Planner:
    """A planner makes plans for one system, and seeds the solver's basis for them."""

    def __init__(
        self,
        case: Case,
        drivers: Drivers,
        solver: StepSolver,
        warn: Warn,
        witness: Witness | None = None,
    ) -> None:
        self.solver, self.time, self.witness = solver, case.time, witness
        method = method_for(case, solver.system.equation.orders)
        self.radau = method if isinstance(method, Radau) else None
        self.integrator = None if isinstance(method, Radau) else method
        self.warn, self.timeline = warn, Timeline(solver.system, drivers)

    def plan(self, tolerance: float | None = None) -> Plan:
        """Choose the steps, for the case's tolerance or for another.

        If the data become infinite, the steps end just before that, and fail.
        """
        with self.solver.round_off.blamed():
            if self.time.is_steady:
                return steady_plan(self.solver, self.warn)
            return self._in_time(tolerance)

    def _in_time(self, tolerance: float | None) -> Plan:
        for warning in self.timeline.warnings():
            self.warn(warning)
        steps, tolerance = self.time.steps, tolerance or self.time.tolerance
        plan = self._fixed(steps) if steps else self._chosen(tolerance or 1)
        if plan.failure and (cause := self.timeline.singularity):
            return replace(plan, failure=SolveError(f"{cause}. {plan.failure}"))
        if (pole := self.timeline.pole) and not plan.failure:
            cause = f"the solution blows up, as the data are infinite at t = {pole:.6g}."
            message = in_step(len(plan.grid) + 1, self.timeline.end, cause, "after")
            return replace(plan, failure=SolveError(message))
        return plan

    def _fixed(self, steps: int) -> Plan:
        grid = self.grid(steps)
        origins = np.array([segment.origin for segment in grid.segments])
        for time in (time for renewal in self.solver.system.renewals for time in renewal.times):
            if time < self.timeline.end and np.abs(origins - time).min() > SAME_EDGE * time:
                raise InputError(
                    f"A bath is renewed at t = {time:g}, and the steps must start anew there. Add "
                    'that time to time.grid, or take time.grid = "auto" with more steps.'
                )
        if pulse := self.timeline.missed_pulse(grid):
            self.warn(
                f"The data have a pulse near t = {pulse:.4g} that is shorter than the step there, "
                "so its effect is wrong. Use time.tolerance, or more steps."
            )
        self.seed_for(plan := Plan(grid, self.radau))
        return plan

    def seed_for(self, plan: Plan) -> None:
        """Seed the basis for a run by this plan."""
        edges = [0.0, *(segment.end for segment in plan.grid.segments)]
        if len(plan.grid) and not self.time.is_steady:
            with self.solver.round_off.blamed():
                self._seed(edges, None if plan.radau else plan.grid)

    def _seed(self, edges: list[float], grid: Grid | None) -> None:
        """Seed the basis by steps of one stage, which leave half as many vectors as Radau's."""
        equation = self.solver.system.equation
        usual = Integrator(Implicit(), Alikhanov(), equation.orders)
        is_plain = equation.suits_the_schemes and not self.solver.system.fields
        scheme = (self.integrator or usual) if is_plain else None
        seed_basis(self.timeline.drivers, self.solver, scheme, edges, grid)

    def _controller(self, tolerance: float) -> Controller:
        features = self.timeline.features(tolerance, self.solver)
        equation = self.solver.system.equation
        return Controller(equation, self.solver, features, self.time.max_steps, self.witness)

    def _chosen(self, tolerance: float) -> Plan:
        controller = self._controller(tolerance)
        self._seed(controller.features.edges, None)
        if self.integrator:
            return controller.scheme_plan(self.integrator, tolerance)
        return controller.radau_plan(_radau_for(self.time, tolerance), tolerance)

    def companion(self, plan: Plan) -> Plan:
        """Return far more exact steps, whose distance from a plan's is the error of those."""
        if self.time.is_steady:
            return plan
        if self.timeline.singularity:
            raise StepError(f"{self.timeline.singularity}.")
        if plan.radau and plan.change is not None:
            return plan.with_more_stages()
        if plan.reference:
            return plan.reference
        tolerance = min(REFERENCE, OF_A_REFERENCE * (self.time.tolerance or 1))
        reference = self.reference(tolerance)
        own = reference.estimate or 0
        if own > max(REFERENCE, OF_A_REFERENCE * (plan.estimate or 0)):
            self.warn(
                f"The error in time is judged by steps that are themselves off by about {own:.2g} "
                "of the change in u, so it may be greater by that much."
            )
        return reference

    def reference(self, tolerance: float) -> Plan:
        """Return Radau steps that meet this tolerance, or come as near as they can."""
        plan = self._controller(tolerance).radau_plan(stages_for(tolerance), tolerance)
        if plan.failure and not plan.reaches(self.timeline.end):
            raise StepError(str(plan.failure))
        return replace(plan, failure=None)

    def estimate(self, plan: Plan) -> float | None:
        """Return the greatest error in time of a plan's steps, over the greatest change in u."""
        equation, companion = self.solver.system.equation, self.companion(plan)
        gaps = compare(equation, self.solver, plan, self.integrator, companion, self.witness)
        return estimate_of(gaps)

    @property
    def grading(self) -> float:
        """The usual grading gives Radau's method its full order, and the others order 2."""
        order = self.radau.order if self.radau else 2
        return self.time.grading or order / self.solver.system.leading_order

    def grid(self, steps: int) -> Grid:
        """Return the user's kind of grid, with this many steps."""
        kind, alpha = self.time.grid, self.solver.system.leading_order
        if isinstance(kind, tuple):
            listed = self._listed(np.array(kind))
            parts = steps // len(listed)
            return listed.subdivided(parts, alpha) if parts >= 2 else listed
        stiffness = partial(excited_stiffness, self.solver)
        return fixed_grid(kind, steps, self.grading, self.timeline.jumps, stiffness, self.warn)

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
