"""One case as a stream of steps. It prints and writes nothing."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.case.schema import Case
from app.planning.control import Plan
from app.planning.plan import Planner, integrator_for
from app.run.columns import Columns
from app.run.discretisation import Discretisation
from app.run.series import Series
from app.solvers.reduced import Stored
from app.solvers.settings import Settings
from app.solvers.space import WIGGLES, FiniteElementSpace
from app.stepping.alarms import Alarms, Ringing, SawTooth
from app.stepping.grids import Grid
from app.stepping.stepper import Stepper, march
from app.stepping.steps import Step, Steps
from meshes.domain import Domain

ALL_ZERO = "u is zero throughout: the data are zero, or the mesh is too coarse for them."
USUAL_TOLERANCE = 1e-4  # fixed steps have none, but an estimate needs one to know what is noise


class Saved(NamedTuple):
    """What a run is resumed from: its snapshot, and the basis that this refers to."""

    record: Record
    basis: Stored


def start_run(case: Case, comm: MPI.Comm, domain: Domain | None = None) -> "Run":
    return Run(case, Discretisation(case, comm, domain))


def _nothing(*_: object) -> None:
    pass


class Run:
    """`on_warning` hears each new warning. `plan` may be set, to take the steps of another run."""

    def __init__(
        self,
        case: Case,
        discretisation: Discretisation,
        on_warning: Callable[[str], None] = _nothing,
        saved: Saved | None = None,
    ) -> None:
        self.case, self.discretisation, self.on_warning = case, discretisation, on_warning
        self.comm, self.warnings = discretisation.comm, list[str]()
        self.model = model = discretisation.model(case, saved.record["level"] if saved else None)
        self.columns = columns = Columns(discretisation.regions)
        for notice in discretisation.regions.notices:
            self.warn(notice)
        solver, time = case.solver, case.time
        self.integrator = integrator_for(time, solver.history, model.orders)
        settings = Settings(solver.method, case.step_tolerance, solver.petsc)
        basis = saved.basis if saved else None
        self.space = FiniteElementSpace(model, settings, discretisation.workspace, self.warn, basis)
        self._warn_of_the_flow()
        self.stepper = Stepper(model.equation, self.integrator, self.space)
        self.series = Series(self.space, self.integrator, columns, limited=bool(time.steps))
        self.plan: Plan | None = None
        self._earlier_solves = 0
        if saved:
            self._restore(saved.record)

    @property
    def ksp_solves(self) -> int:
        return self._earlier_solves + self.space.solves

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

    def _warn_of_the_flow(self) -> None:
        for warning in self.model.flow.misplaced_conditions() if self.model.flow else ():
            self.warn(warning)
        if (peclet := self.space.greatest_peclet) > WIGGLES and not self.case.accuracy.tolerance:
            self.warn(
                f"The cell Péclet number reaches {peclet:.3g}, and above 1 the solution may wiggle "
                "at fronts and outlets. Refine the mesh, or set accuracy.tolerance."
            )

    def planner(self, tick: Callable[[], None] = _nothing) -> Planner:
        return Planner(self.space, self.integrator, self.case.time, self.warn, tick)

    def choose_steps(self, tick: Callable[[], None] = _nothing) -> Plan:
        """Keep a plan that reaches the end. Else make one, which goes on from the steps taken."""
        plan, time = self.plan, self.case.time
        if plan is None:
            plan = self.planner(tick).plan()
        elif not plan.failure and plan.grid.stretches[-1].end != time.end:
            later = self.planner(tick).plan()
            grid = plan.grid.continued(self.stepper.state.number, later.grid)
            plan = replace(later, grid=grid, estimate=None)
        if plan.estimate is None and not plan.failure and (time.estimate or time.tolerance):
            plan = replace(plan, estimate=self._estimate(plan.grid, tick))
        if plan.estimate and not plan.failure and plan.estimate > (time.tolerance or 1):
            self.warn(
                f"The error in time is about {plan.estimate:.2g}: more than was asked for. If u "
                "changes by a tiny share of its size, lower solver.tolerance."
            )
        self.plan = plan
        return plan

    def follow(self, plan: Plan, tick: Callable[[], None] = _nothing) -> None:
        """Take the steps of another run, and seed the basis for them."""
        self.plan = plan
        self.planner(tick).seed_for(plan.grid)

    def _estimate(self, grid: Grid, tick: Callable[[], None]) -> float | None:
        tolerance = self.case.time.tolerance
        try:
            estimate = self.planner(tick).controller.estimate(grid, tolerance or USUAL_TOLERANCE)
        except StepError as error:
            self.warn(f"The error in time cannot be estimated, as a trial pass failed. {error}")
            return None
        return estimate

    def alarms(self) -> Alarms:
        watchers: list[SawTooth | Ringing] = []
        if self.case.time.scheme == "linearized":
            watchers.append(SawTooth())
        if self.case.time.steps:
            watchers.append(Ringing(self.space))
        return Alarms(watchers)

    def steps(self) -> Iterator[Step]:
        """One at a time, though the series and the stepper may be a block ahead."""
        return chain.from_iterable(self.blocks())

    def blocks(self, most: int = 0, pauses: Iterable[float] = ()) -> Iterator[Steps]:
        """The arguments shorten them, as in `march`."""
        plan, alarms = self.plan or self.choose_steps(), self.alarms()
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
        for key in self.space.krylov.unused_options():
            self.warn(f"solver.petsc.{key} was not used by PETSc. Is it spelt right?")
        if plan.failure:
            raise plan.failure
        if warning := self.series.balance.warning(self.stepper.state.peak):
            self.warn(warning)
        for warning in self.columns.undefined(self.series.rows[-1]):
            self.warn(warning)
        if not (self.stepper.state.peak or self.model.measures.level):
            self.warn(ALL_ZERO)

    def field_at(self, step: Step, time: float) -> Array:
        """The unknown on the mesh, at a time within this step."""
        expand = partial(self.space.on_mesh, coordinates=step.coordinates)
        return self.series.interpolant.of_step(step, time, expand)

    def initial_field(self) -> Array:
        return self.space.method.expand(self.space.initial())

    def function(self, values: Array) -> Any:
        """u as a DOLFINx function, from the unknown on the mesh."""
        return self.model.field.function(values)

    def snapshot(self) -> Record:
        plan = self.plan and {
            "grid": self.plan.grid.snapshot(),
            "estimate": self.plan.estimate,
            "failure": str(self.plan.failure or ""),
        }
        return {
            "plan": plan,
            "level": self.model.measures.level,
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
        self._earlier_solves = record["ksp_solves"]
        for warning in record["warnings"]:
            if warning != ALL_ZERO:  # a longer run may outdate it
                self.warn(warning)
