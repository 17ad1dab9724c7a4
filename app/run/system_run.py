"""Any system as a stream of steps, whether it comes from a case or from a UFL form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from app.base.arrays import Array, Record
from app.base.errors import SolveError, StepError
from app.base.instant import START, Instant
from app.case.schema import Case
from app.control.plan import Plan
from app.control.planner import Planner
from app.fem.unknowns import Unknowns
from app.outputs.rows import Rows
from app.run.round_off import left_over
from app.runtime.monitor import Monitor
from app.solvers.reduced import Stored
from app.solvers.step_solver import StepSolver
from app.stepping.radau.stages import Stages
from app.stepping.radau.stepper import RadauStepper
from app.stepping.radau.tableau import Radau
from app.stepping.schemes import Integrator
from app.stepping.stepper import Stepper
from app.stepping.steps import Step, Steps
from app.system.system import System
from meshes.domain import Domain
from meshes.ordering import Order, Ordering

ALL_ZERO = "u is zero throughout: the data are zero, or the mesh is too coarse for them."
NOTICEABLE = 1e-3  # of the change in u: so much round-off is warned of under any tolerance

type Block = Steps | Stages
"""Steps that have been taken: many of one of the paper's schemes, or one of Radau's method."""


class Saved(NamedTuple):
    """A run is resumed from its snapshot, and the basis that this refers to."""

    record: Record
    basis: Stored


class Picture(NamedTuple):
    """A frame shows some fields at the nodes of one Lagrange space."""

    nodes: Unknowns
    order: Ordering
    shapes: dict[str, tuple[int, ...]]  # of each field's value at a node, by its name
    values: Callable[[Array, Instant], list[Array]]  # of each field, from the unknown on the mesh


class FieldMakers(NamedTuple):
    """A result keeps these, to give its fields. They keep no solver or matrix alive."""

    function: Callable[[Array], Any]  # a new DOLFINx function, from the unknown on the mesh
    picture: Callable[[], Picture]


class SystemRun(ABC):
    """A run takes its steps as they are asked for. Its `case` says how, and what is recorded.

    `on_warning` hears each new warning. The monitor's first `uncounted` KSP solves are not its own.
    """

    system: System
    solver: StepSolver
    method: Integrator | Radau
    stepper: Stepper | RadauStepper
    series: Rows[Any, Any]
    _tolerance: float | None  # that the user asked for: more round-off than this is warned of
    round_off = 0.0  # the error that round-off has left at the end, over the change in u

    def __init__(
        self, case: Case, domain: Domain, monitor: Monitor, on_warning: Callable[[str], None]
    ) -> None:
        self.case, self.domain, self.monitor, self.on_warning = case, domain, monitor, on_warning
        self.comm, self.warnings, self.uncounted = monitor.comm, list[str](), monitor.ksp_solves
        self.plan: Plan | None = None

    @abstractmethod
    def planner(self) -> Planner:
        """Return a planner whose trial passes share this run's solver."""

    @property
    @abstractmethod
    def order(self) -> Order:
        """The unknowns are stored in this order, which is the same on any ranks."""

    @abstractmethod
    def picture(self) -> Picture:
        """Return what the frames show."""

    @abstractmethod
    def lasting(self) -> FieldMakers:
        """Return what a result keeps of the run, to give its fields."""

    @abstractmethod
    def findings(self) -> Record:
        """Return its own keys of the summary, so far. It sends no messages."""

    @abstractmethod
    def _begin(self, method: Integrator | Radau) -> None:
        """Make the stepper and the series of this method, at t = 0."""

    @abstractmethod
    def _last_warnings(self) -> Iterator[str]:
        """Yield the warnings about a run that has reached its end."""

    @property
    def ksp_solves(self) -> int:
        """The run has taken so many KSP solves, with those before it was resumed."""
        return self.monitor.ksp_solves - self.uncounted

    def warn(self, text: str) -> None:
        """Keep a warning and pass it on, unless it has been given before."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.on_warning(text)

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
        self.series.change = plan.change if fills else None
        if seeds:
            self.planner().seed_for(plan)

    def _estimate(self, plan: Plan) -> float | None:
        try:
            return self.planner().estimate(plan)
        except StepError as error:
            self.warn(f"The error in time cannot be estimated, as a trial pass failed. {error}")
            return None

    def _steps(self, plan: Plan, most: int, pauses: Iterable[float]) -> Iterator[Block]:
        """Take Radau's steps. One that is halved changes the plan, which has the steps taken."""
        stepper = self.stepper
        assert isinstance(stepper, RadauStepper)
        for planned in islice(plan.grid, stepper.state.number, None):
            for step in stepper.march([planned], plan.halvings):
                if step.interval.stop != planned.stop:
                    self.plan = plan = replace(plan, grid=plan.grid.with_end_of(step.interval))
                yield step

    def blocks(self, most: int = 0, pauses: Iterable[float] = ()) -> Iterator[Block]:
        """Take the steps in blocks, which the arguments shorten as in `march`."""
        with self.solver.round_off.blamed():
            yield from self._blocks(most, pauses)

    def _blocks(self, most: int, pauses: Iterable[float]) -> Iterator[Block]:
        plan, block = self.plan or self.choose_steps(), None
        try:
            for block in self._steps(plan, most, pauses):
                self.series.record(block)
                yield block
        except SolveError:
            self.series.complete()
            if plan.failure and not plan.reaches(self.case.time.end):  # the trial got further
                raise plan.failure from None
            raise
        self.series.complete()
        if block is not None:
            self._count_round_off(block)
        for key in self.solver.krylov.unused_options():
            self.warn(f"solver.petsc.{key} was not used by PETSc. Is it spelt right?")
        if plan.failure:
            raise plan.failure
        for warning in self._last_warnings():
            self.warn(warning)

    def _count_round_off(self, last: Block) -> None:
        self.round_off = share = left_over(self.solver, last, self.method)
        if share > min(NOTICEABLE, self._tolerance or 1):
            much = f"about {share:.0e} of its change" if share < 1 else "more than its change"
            self.warn(f"By round-off u may be off by {much}: {self.solver.round_off.cause}")

    def field_at(self, step: Step | Stages, time: float) -> Array:
        """Return the unknown on the mesh, at a time within this step."""
        return self.series.field_at(step, time)

    def initial_field(self) -> Array:
        """Return the unknown on the mesh, at t = 0."""
        return self.solver.method.expand(self.solver.initial())

    def snapshot(self) -> Record:
        """Return the whole state but for the basis, for a checkpoint."""
        return {
            "plan": self.plan and self.plan.snapshot(),
            "stepper": self.stepper.snapshot(),
            "series": self.series.snapshot(),
            "warnings": self.warnings,
            "ksp_solves": self.ksp_solves,
        }

    def _restore(self, record: Record) -> None:
        self.follow(plan := Plan.restored(record["plan"]), seeds=False)
        if isinstance(self.stepper, RadauStepper):
            taken = list(islice(plan.grid, record["stepper"]["state"]["number"]))
            self.stepper.restore(record["stepper"], taken[-1].at(1) if taken else START)
        else:
            self.stepper.restore(record["stepper"])
        self.series.restore(record["series"])
        self.uncounted -= record["ksp_solves"]
        for warning in record["warnings"]:
            if warning != ALL_ZERO:  # a longer run may outdate it
                self.warn(warning)
