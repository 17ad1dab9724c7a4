"""One case, from its mesh to a stream of steps. It prints and writes nothing."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import islice

from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.case.schema import Case
from app.model.domain import create_domain
from app.model.regions import Layout
from app.model.system import System
from app.planning.control import Controller, Plan
from app.planning.plan import make_plan, method_for
from app.run.series import Series
from app.solvers.space import FiniteElementSpace, Stored
from app.stepping.alarms import Alarms, Ringing, SawTooth
from app.stepping.grids import Grid
from app.stepping.stepper import Step, Stepper, march
from meshes.domain import Domain

ALL_ZERO = "u is zero throughout: the data are zero, or the mesh is too coarse for them."


def start_run(case: Case, comm: MPI.Comm, domain: Domain | None = None) -> "Run":
    return Run(Layout(case, create_domain(case.mesh, comm, domain))).start()


def _nothing(*_: object) -> None:
    pass


class Run:
    """`on_warning` hears each new warning. `tick` is called often during the trial passes."""

    def __init__(self, layout: Layout, on_warning: Callable[[str], None] = _nothing) -> None:
        self.case, self.comm, self.on_warning = layout.case, layout.comm, on_warning
        self.warnings: list[str] = []
        for notice in layout.notices:
            self.warn(notice)
        self.method, self.system = method_for(self.case), System(layout)
        self.plan: Plan | None = None

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

    def start(self, stored: Stored | None = None) -> "Run":
        self.space = FiniteElementSpace(self.system, self.warn, stored)
        self.stepper = Stepper(self.method, self.space)
        self.series = Series(self.space, self.method.derivative)
        return self

    def choose_steps(self, tick: Callable[[], None] = _nothing) -> Plan:
        """Keep a plan that reaches the end. Else make one, which goes on from the steps taken."""
        old, done = self.plan, self.stepper.state.number
        if old and (old.failure or old.grid.stretches[-1].end == self.case.time.end):
            plan = old
        else:
            plan = make_plan(self.space, self.method, tick, self.warn)
            if old:
                plan = replace(plan, grid=old.grid.continued(done, plan.grid), estimate=None)
        time = self.case.time
        if plan.estimate is None and not plan.failure and (time.estimate or time.tolerance):
            plan = replace(plan, estimate=self._estimate(plan.grid, tick))
        self.plan = plan
        return plan

    def _estimate(self, grid: Grid, tick: Callable[[], None]) -> float | None:
        try:
            estimate = Controller(self.method, self.space, tick).estimate(grid)
        except StepError as error:
            self.warn(f"The error in time cannot be estimated, as a trial pass failed. {error}")
            return None
        if estimate > (self.case.time.tolerance or 1):
            self.warn(f"The error in time is about {estimate:.2g}: more than was asked for.")
        return estimate

    def alarms(self) -> Alarms:
        watchers: list[SawTooth | Ringing] = [SawTooth()] * (self.case.time.scheme == "linearized")
        return Alarms(watchers + [Ringing(self.space)] * (self.case.time.steps is not None))

    def steps(self) -> Iterator[Step]:
        plan, alarms = self.plan or self.choose_steps(), self.alarms()
        for step in march(self.stepper, islice(plan.grid, self.stepper.state.number, None)):
            self.series.record(step)
            if warning := alarms.check(step):
                self.warn(warning)
            yield step
        for key in self.space.krylov.unused_options():
            self.warn(f"solver.petsc.{key} was not used by PETSc. Is it spelt right?")
        if plan.failure:
            raise plan.failure
        if not self.stepper.state.peak:
            self.warn(ALL_ZERO)

    def field_at(self, step: Step, time: float) -> Array:
        """u on the mesh, at a time within this step."""
        expand = partial(self.space.field, coordinates=step.coordinates)
        return self.series.between.of_step(step, time, expand)

    def snapshot(self) -> Record:
        plan = self.plan and {
            "grid": self.plan.grid.snapshot(),
            "estimate": self.plan.estimate,
            "failure": str(self.plan.failure or ""),
        }
        parts = {"stepper": self.stepper.snapshot(), "series": self.series.snapshot()}
        counts = {"warnings": self.warnings, "ksp_solves": self.space.krylov.solves}
        return {"plan": plan, **parts, **counts}

    def restore(self, record: Record) -> None:
        plan = record["plan"]
        failure = SolveError(plan["failure"]) if plan["failure"] else None
        self.plan = Plan(Grid.restored(plan["grid"]), plan["estimate"], failure)
        self.stepper.restore(record["stepper"], self.space.coordinates)
        self.series.restore(record["series"])
        self.space.krylov.solves += record["ksp_solves"]
        for warning in record["warnings"]:
            if warning != ALL_ZERO:  # a longer run may outdate it
                self.warn(warning)
