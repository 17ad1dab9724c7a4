"""One case as a stream of steps. It prints and writes nothing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.case.schema import Case
from app.control.plan import Planner, integrator_for
from app.control.richardson import Plan
from app.fem.initial import initial_value
from app.outputs.columns import Columns
from app.outputs.series import Series
from app.run.discretisation import Discretisation
from app.run.round_off import drift_warnings, scale_warnings
from app.solvers.krylov import WIGGLES
from app.solvers.reduced import Stored
from app.solvers.residual import Settings
from app.solvers.step_solver import StepSolver
from app.stepping.alarms import Alarms, Ringing, SawTooth
from app.stepping.grids import Grid
from app.stepping.stepper import Stepper, march
from app.stepping.steps import Step, Steps

ALL_ZERO = "u is zero throughout: the data are zero, or the mesh is too coarse for them."
USUAL_TOLERANCE = 1e-4  # fixed steps have none, but an estimate needs one to know what is noise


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
        self.system, columns = model.system, Columns(model.regions)
        for notice in model.regions.notices:
            self.warn(notice)
        self.integrator = integrator_for(
            case.time, case.solver.history, self.system.equation.orders
        )
        self.solver = self._start_solver(saved.basis if saved else None)
        for warning in self._first_warnings():
            self.warn(warning)
        self.stepper = Stepper(self.system.equation, self.integrator, self.solver)
        self.series = Series(model, self.solver, self.integrator, columns, bool(case.time.steps))
        self.plan: Plan | None = None
        if saved:
            self._restore(saved.record)

    def _start_solver(self, basis: Stored | None) -> StepSolver:
        case, workspace = self.case, self.discretisation.workspace
        settings = Settings(case.solver.method, case.step_tolerance, case.solver.petsc)
        krylov = workspace.krylov(self.system, settings)
        start = initial_value(self.model, krylov, settings.tolerance)
        return StepSolver(self.system, start, settings, workspace, self.warn, basis)

    def _first_warnings(self) -> Iterator[str]:
        yield from scale_warnings(self.model, self.solver)
        yield from drift_warnings(self.solver)
        if self.model.flow:
            yield from self.model.flow.misplaced_conditions()
        if self.system.peclet > WIGGLES and not self.case.accuracy.tolerance:
            yield (
                f"The cell Péclet number reaches {self.system.peclet:.3g}, and above 1 the "
                "solution may wiggle at fronts and outlets. Refine the mesh, or set "
                "accuracy.tolerance."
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
        return Planner(self.model, self.solver, self.integrator, self.case.time, self.warn)

    def choose_steps(self) -> Plan:
        """Keep a plan that reaches the end. Else make one, which goes on from the steps taken."""
        plan, time = self.plan, self.case.time
        if plan is None:
            plan = self.planner().plan()
        elif not plan.failure and plan.grid.segments[-1].end != time.end:
            later = self.planner().plan()
            grid = plan.grid.continued(self.stepper.state.number, later.grid)
            plan = replace(later, grid=grid, estimate=None)
        if plan.estimate is None and not plan.failure and (time.estimate or time.tolerance):
            plan = replace(plan, estimate=self._estimate(plan.grid))
        if plan.estimate and not plan.failure and plan.estimate > (time.tolerance or 1):
            self.warn(
                f"The error in time is about {plan.estimate:.2g}: more than was asked for. If u "
                "changes by a tiny share of its size, lower solver.tolerance."
            )
        self.plan = plan
        return plan

    def follow(self, plan: Plan, seeds: bool = True) -> None:
        """Take the steps of another run, and perhaps seed the basis for them."""
        self.plan = plan
        if seeds:
            self.planner().seed_for(plan.grid)

    def _estimate(self, grid: Grid) -> float | None:
        tolerance = self.case.time.tolerance
        try:
            return self.planner().controller.estimate(grid, tolerance or USUAL_TOLERANCE)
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

    def blocks(self, most: int = 0, pauses: Iterable[float] = ()) -> Iterator[Steps]:
        """Take the steps in blocks, which the arguments shorten as in `march`."""
        plan, alarms = self.plan or self.choose_steps(), self._alarms()
        coming = islice(plan.grid, self.stepper.state.number, None)
        try:
            for steps in march(self.stepper, coming, most, pauses):
                self.series.record(steps)
                if warning := alarms.check(steps):
                    self.warn(warning)
                yield steps
        except SolveError:
            self.series.complete()
            raise
        self.series.complete()
        for warning in drift_warnings(self.solver):  # the method may have changed
            self.warn(warning)
        for key in self.solver.krylov.unused_options():
            self.warn(f"solver.petsc.{key} was not used by PETSc. Is it spelt right?")
        if plan.failure:
            raise plan.failure
        if warning := self.series.balance.warning(self.stepper.state.peak):
            self.warn(warning)
        for warning in self.series.columns.undefined(self.series.rows[-1]):
            self.warn(warning)
        if not (self.stepper.state.peak or self.model.measures.offset):
            self.warn(ALL_ZERO)

    def field_at(self, step: Step, time: float) -> Array:
        """Return the unknown on the mesh, at a time within this step."""
        expand = partial(self.solver.on_mesh, coordinates=step.coordinates)
        return self.series.interpolant.of_step(step, time, expand)

    def initial_field(self) -> Array:
        """Return the unknown on the mesh, at t = 0."""
        return self.solver.method.expand(self.solver.initial())

    def function(self, values: Array) -> Any:
        """Return u as a DOLFINx function, from the unknown on the mesh."""
        return self.model.field.function(values)

    def snapshot(self) -> Record:
        """Return the whole state but for the basis, for a checkpoint."""
        plan = self.plan and {
            "grid": self.plan.grid.snapshot(),
            "estimate": self.plan.estimate,
            "failure": str(self.plan.failure or ""),
        }
        return {
            "plan": plan,
            "level": self.model.measures.offset,
            "stepper": self.stepper.snapshot(),
            "series": self.series.snapshot(),
            "warnings": self.warnings,
            "ksp_solves": self.ksp_solves,
        }

    def _restore(self, record: Record) -> None:
        plan = record["plan"]
        failure = SolveError(plan["failure"]) if plan["failure"] else None
        self.plan = Plan(Grid.restored(plan["grid"]), plan["estimate"], failure)
        self.stepper.restore(record["stepper"])
        self.series.restore(record["series"])
        self.uncounted -= record["ksp_solves"]
        for warning in record["warnings"]:
            if warning != ALL_ZERO:  # a longer run may outdate it
                self.warn(warning)
