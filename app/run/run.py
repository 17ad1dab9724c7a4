"""One case as a stream of steps. It prints and writes nothing."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.case.schema import Case
from app.case.warnings import unused_in_a_steady_state
from app.control.plan import Plan
from app.control.planner import Planner, method_for
from app.fem.initial import initial_value
from app.outputs.columns import Columns
from app.outputs.series import Series
from app.outputs.stage_series import StageSeries
from app.outputs.steady_series import SteadySeries
from app.outputs.step_series import StepSeries
from app.run.discretisation import Discretisation
from app.run.round_off import NOTICEABLE, left_over, warning_of
from app.solvers.krylov import WIGGLES
from app.solvers.reduced import Stored
from app.solvers.residual import Settings
from app.solvers.step_solver import StepSolver
from app.stepping.alarms import Alarms, Ringing, SawTooth
from app.stepping.caputo import OwnRule
from app.stepping.radau.stages import Stages
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.stepping.stepper import Stepper, march
from app.stepping.steps import Step, Steps

ALL_ZERO = "u is zero throughout: the data are zero, or the mesh is too coarse for them."
NOTICEABLE_JUMP = 0.01  # of ‖u‖: the mesh's own error makes a smaller one

type Block = Steps | Stages
"""Steps that have been taken: many of one of the paper's schemes, or one of Radau's method."""


class Saved(NamedTuple):
    """A run is resumed from its snapshot, and the basis that this refers to."""

    record: Record
    basis: Stored


class Run:
    """A run assembles a case, and then takes its steps as they are asked for.

    `on_warning` hears each new warning. The monitor's first `uncounted` KSP solves are not its own.
    """

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        on_warning: Callable[[str], None] = lambda text: None,
        saved: Saved | None = None,
    ) -> None:
        self.case, self.discretisation, self.on_warning = case, discretisation, on_warning
        self.comm, self.warnings = discretisation.comm, list[str]()
        self.uncounted = discretisation.monitor.ksp_solves
        self.model = model = discretisation.model(case, saved.record["level"] if saved else None)
        self.system, self._columns = model.system, Columns(model.regions)
        for notice in model.regions.notices:
            self.warn(notice)
        self.solver = self._start_solver(saved.basis if saved else None)
        for warning in self._first_warnings():
            self.warn(warning)
        self.plan: Plan | None = None
        self.round_off = 0.0
        """At the end, round-off has left about this share of the change in u."""
        self._begin(method_for(case, self.system.equation.orders))
        for warning in self._of_an_own_rule():
            self.warn(warning)
        if saved:
            self._restore(saved.record)

    def _begin(self, method: Integrator | Radau) -> None:
        self.method, equation = method, self.system.equation
        self.stepper: Stepper | RadauStepper
        self.series: Series[Any, Any]
        if isinstance(method, Radau):
            self.stepper = RadauStepper(equation, method, self.solver)
            kind = SteadySeries if self.case.time.is_steady else StageSeries
            self.series = kind(self.model, self.solver, self._columns, method)
        else:
            self.stepper = Stepper(equation, method, self.solver)
            self.series = StepSeries(self.model, self.solver, self._columns, method)

    def _start_solver(self, basis: Stored | None) -> StepSolver:
        case, workspace = self.case, self.discretisation.workspace
        settings = Settings(case.solver.method, case.step_tolerance, case.solver.petsc)
        krylov = workspace.krylov(self.system, settings)
        trail = self.discretisation.trail_of(case)
        start = initial_value(self.model, krylov, settings.tolerance)
        return StepSolver(self.system, start, settings, workspace, self.warn, basis, trail)

    def _first_warnings(self) -> Iterator[str]:
        yield from unused_in_a_steady_state(self.case)
        if self.case.solver.history == "exact" and self.case.rule == "radau":
            yield (
                'solver.history = "exact" is not used, as Radau\'s method always keeps sums of '
                'exponentials. It needs time.derivative = "l2-1sigma" or "l1".'
            )
        if self.model.flow:
            yield from self.model.flow.misplaced_conditions()
        if self.system.peclet > WIGGLES and not self.case.accuracy.tolerance:
            yield (
                f"The cell Péclet number reaches {self.system.peclet:.3g}, and above 1 the "
                "solution may wiggle at fronts and outlets. Refine the mesh, or set "
                "accuracy.tolerance."
            )

    def _of_an_own_rule(self) -> Iterator[str]:
        if not (
            isinstance(self.method, Integrator)
            and isinstance(rule := self.method.derivative, OwnRule)
        ):
            return
        time = self.case.time
        kind, grading = (
            ("uniform", 1) if time.grid == "uniform" or time.grading == 1 else ("graded", 2)
        )
        with suppress(StepError):  # the step that meets it reports it
            for alpha in dict.fromkeys(self.method.orders):
                if error := rule.lasting_error(alpha, grading):
                    yield (
                        "time.derivative: the rule does not approximate Caputo's derivative of "
                        f"order {alpha:g}. For u = t + t² on {kind} steps it is off by "
                        f"{100 * error:.3g} %, and more steps do not lower that."
                    )

    @property
    def ksp_solves(self) -> int:
        """The run has taken so many KSP solves, with those before it was resumed."""
        return self.discretisation.monitor.ksp_solves - self.uncounted

    def warn(self, text: str) -> None:
        """Keep a warning and pass it on, unless it has been given before."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

    def planner(self) -> Planner:
        """Return a planner whose trial passes share this run's solver."""
        return Planner(self.model, self.solver, self.warn)

    def choose_steps(self) -> Plan:
        """Keep a plan that reaches the end. Else make one, which goes on from the steps taken."""
        plan, time = self.plan, self.case.time
        if plan is None:
            plan = self.planner().plan()
        elif not plan.failure and plan.grid.segments[-1].end != time.end:
            plan = self.continued_by(self.planner().plan())
        is_wanted = (time.estimate or time.tolerance) and not time.is_steady
        if is_wanted and plan.estimate is None and not plan.failure:
            plan = replace(plan, estimate=self._estimate(plan))
        if plan.estimate and not plan.failure and plan.estimate > (time.tolerance or 1):
            self.warn(
                f"The error in time is about {plan.estimate:.2g}: more than was asked for. If u "
                "changes by a tiny share of its size, that is round-off."
            )
        is_fresh = self.plan is None
        self.follow(plan, seeds=False)
        if isinstance(self.stepper, RadauStepper):
            self.stepper.follows = is_fresh and plan.change is not None
        return plan

    def continued_by(self, later: Plan) -> Plan:
        """Return the steps taken so far, and then those of a plan to a later end."""
        assert self.plan
        return self.plan.continued(self.stepper.state.number, later)

    def follow(self, plan: Plan, seeds: bool = True, fills: bool = True) -> None:
        """Take these steps, and perhaps seed the basis for them. A trial `fills` in no rows."""
        self.plan = plan
        self.solver.tighten(plan.solver_tolerance)
        if plan.radau and plan.radau is not self.method:
            self._begin(plan.radau)
        if isinstance(self.series, StageSeries):
            self.series.change = plan.change if fills else None
        if seeds:
            self.planner().seed_for(plan)

    def _estimate(self, plan: Plan) -> float | None:
        try:
            return self.planner().estimate(plan)
        except StepError as error:
            self.warn(f"The error in time cannot be estimated, as a trial pass failed. {error}")
            return None

    def _alarms(self) -> Alarms:
        watchers: list[SawTooth | Ringing] = []
        if self.case.time.scheme == "linearized":
            watchers.append(SawTooth())
        if self.case.time.steps:
            watchers.append(Ringing(self.solver))
        return Alarms(watchers)

    def _by_scheme(
        self, stepper: Stepper, plan: Plan, most: int, pauses: Iterable[float]
    ) -> Iterator[Steps]:
        alarms, coming = self._alarms(), islice(plan.grid, stepper.state.number, None)
        for steps in march(stepper, coming, most, pauses):
            if warning := alarms.check(steps):
                self.warn(warning)
            yield steps

    def _by_radau(self, stepper: RadauStepper, plan: Plan) -> Iterator[Stages]:
        """A step that had to be halved changes the plan, which so always has the steps taken."""
        for planned in islice(plan.grid, stepper.state.number, None):
            for step in stepper.cross(planned, plan.halvings):
                if step.interval.stop != planned.stop:
                    self.plan = plan = replace(plan, grid=plan.grid.with_end_of(step.interval))
                yield step

    def blocks(self, most: int = 0, pauses: Iterable[float] = ()) -> Iterator[Block]:
        """Take the steps in blocks, which the arguments shorten as in `march`."""
        with self.solver.round_off.blamed():
            yield from self._blocks(most, pauses)

    def _blocks(self, most: int, pauses: Iterable[float]) -> Iterator[Block]:
        plan, stepper, block = self.plan or self.choose_steps(), self.stepper, None
        try:
            for block in (
                self._by_scheme(stepper, plan, most, pauses)
                if isinstance(stepper, Stepper)
                else self._by_radau(stepper, plan)
            ):
                self.series.record(block)
                if self.system.may_jump and isinstance(block, Stages):
                    self._note_a_jump(block)
                yield block
        except SolveError:
            self.series.complete()
            if plan.failure and not plan.reaches(self.case.time.end):  # a little sooner than then
                raise plan.failure from None
            raise
        self.series.complete()
        if block is not None:
            self._count_round_off(block)
        for key in self.solver.krylov.unused_options():
            self.warn(f"solver.petsc.{key} was not used by PETSc. Is it spelt right?")
        if plan.failure:
            raise plan.failure
        if imbalance := self.series.balance.warning(self.stepper.state.peak):
            self.warn(imbalance)
        for warning in self.series.columns.undefined(self.series.rows[-1]):
            self.warn(warning)
        if not (self.stepper.state.peak or self.model.measures.offset):
            self.warn(ALL_ZERO)

    def _note_a_jump(self, step: Stages) -> None:
        """Nothing holds u back at the start, under a lone bounded kernel or a viscosity."""
        if step.number == 1:
            (jump,) = step.rule.interpolation(np.zeros(1), fresh=True) @ step.solution.increments
            size = max(step.peak, self.plan.change or 0) if self.plan else step.peak
            if (share := self.solver.norm(jump) / (size or 1)) > NOTICEABLE_JUMP:
                self.warn(
                    f"u jumps at t = 0, by {100 * share:.0f} % of its size. Under a bounded kernel "
                    "without equation.alpha, or a viscosity of the leading order, u₀ is kept only "
                    "if it is in balance with the data."
                )

    def _count_round_off(self, last: Block) -> None:
        scheme = self.method if isinstance(self.method, Integrator) else None
        self.round_off = left_over(self.solver, last, scheme)
        if self.round_off > min(NOTICEABLE, self.case.accuracy.tolerance or 1):
            self.warn(warning_of(self.solver, self.round_off))

    def field_at(self, step: Step | Stages, time: float) -> Array:
        """Return the unknown on the mesh, at a time within this step."""
        return self.series.field_at(step, time)

    def initial_field(self) -> Array:
        """Return the unknown on the mesh, at t = 0."""
        return self.solver.method.expand(self.solver.initial())

    def function(self, values: Array) -> Any:
        """Return u as a DOLFINx function, from the unknown on the mesh."""
        return self.model.field.function(values)

    def snapshot(self) -> Record:
        """Return the whole state but for the basis, for a checkpoint."""
        return {
            "plan": self.plan and self.plan.snapshot(),
            "level": self.model.measures.offset,
            "stepper": self.stepper.snapshot(),
            "series": self.series.snapshot(),
            "warnings": self.warnings,
            "ksp_solves": self.ksp_solves,
        }

    def _restore(self, record: Record) -> None:
        self.follow(Plan.restored(record["plan"]), seeds=False)
        self.stepper.restore(record["stepper"])
        self.series.restore(record["series"])
        self.uncounted -= record["ksp_solves"]
        for warning in record["warnings"]:
            if warning != ALL_ZERO:  # a longer run may outdate it
                self.warn(warning)
