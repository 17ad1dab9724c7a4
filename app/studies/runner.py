"""Many runs of one case. They share a discretisation, and so its basis, wherever it serves."""

import gc
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import psutil
from mpi4py import MPI
from petsc4py import PETSc

from app.accuracy.afterwards import estimate
from app.accuracy.mesh_level import MeshLevel, starting_case
from app.base.arrays import Array, Record
from app.base.errors import Error, InputError, SolveError
from app.case.load import make_case, with_values
from app.case.schema import Case
from app.driver.driver import Driver
from app.driver.job import Job
from app.run.discretisation import Discretisation, create_domain
from app.solvers.workspace import CrowdedOutError
from app.studies.held_grid import AdaptedMesh, HeldGrid, edges_of

type Values = Mapping[str, float]

# A basis keeps what values long left behind have needed, and every step pays for that. With few
# unknowns, building it anew costs less than a run.
CHEAP_TO_RENEW, SLOW_BASIS, RUNS_BEFORE_RENEWAL = 1500, 100, 8
TIME_SHARE = 0.02  # for searches that no growth has called for
GROWTH = 0.15  # of the process's memory since the last search


@dataclass(frozen=True)
class Task:
    """A task asks for one run of a study's case, with these values."""

    values: Values
    times: tuple[float, ...] | None = None  # to sample at, in place of output.samples
    grid: HeldGrid | None = None  # without one, the run chooses its steps as it would alone
    settings: Record = field(default_factory=dict)  # other keys to override
    is_companion: bool = False  # it takes far finer steps than the grid's, to show their error

    @property
    def is_plain(self) -> bool:
        """The run is the user's own, and no step of a search."""
        return self.times is None and self.grid is None


@dataclass(frozen=True)
class TaskResult:
    """This is what is kept of a run: plain data, which one rank can send to another."""

    series: dict[str, Array]
    samples: dict[str, Array]
    estimates: dict[str, Array]
    summary: Record
    grid: HeldGrid


class Runner:
    """A runner keeps one discretisation at a time, so memory does not grow with its runs."""

    def __init__(self, case: Case, discretisation: Discretisation) -> None:
        self.case, self.comm, self.monitor = case, discretisation.comm, discretisation.monitor
        self._discretisation: Discretisation | None = discretisation
        self._adapted: AdaptedMesh | None = None  # what it was made from, if not from the case
        self._basis_age = 0  # the runs that the basis has served
        self._garbage = _Collector(self.comm)

    def attempt(self, task: Task) -> TaskResult | Error:
        """Do a run. A failure is returned, as it must not end the study."""
        try:
            case = make_case(self.case, task.settings) if task.settings else self.case
            case = with_values(case, task.values)
            if case.accuracy.tolerance and not task.grid:
                return self._adapting(case, task)
            case, _ = starting_case(case)
            with suppress(CrowdedOutError):
                return self._sharing(case, task)
            self._garbage.collect_if_due(after_a_basis=True)
            return self._sharing(case, task)
        except Error as error:
            return error.with_traceback(None)

    def reshaping(self, first: Values, values: Mapping[str, Sequence[float]]) -> list[str]:
        """Return the names for which another value than the first needs another discretisation."""
        names = []
        for name, listed in values.items():
            for value in {listed[0], listed[-1]}:
                with suppress(InputError):
                    case, _ = starting_case(with_values(self.case, {**first, name: value}))
                    if not self._serves(case, None):
                        names.append(name)
        return list(dict.fromkeys(names))

    def _serves(self, case: Case, adapted: AdaptedMesh | None) -> bool:
        held, degree = self._discretisation, adapted.degree if adapted else case.mesh.degree
        return bool(
            held and held.serves(case) and held.degree == degree and adapted == self._adapted
        )

    def _let_go(self) -> None:
        """Before another discretisation is made, so that the two need not fit side by side."""
        self._discretisation = None
        self._garbage.collect_if_due()

    def _serving(self, case: Case, adapted: AdaptedMesh | None) -> Discretisation:
        if self._discretisation is None or not self._serves(case, adapted):
            self._let_go()
            domain, self._adapted = create_domain(case.mesh, self.comm), adapted
            if adapted:
                level = MeshLevel(case, self.monitor, adapted.cells, domain.names, adapted.degree)
                self._discretisation = level.fine
            else:
                self._discretisation = Discretisation(case, self.monitor, domain)
        return self._discretisation

    def _is_overgrown(self, discretisation: Discretisation) -> bool:
        small = discretisation.unknowns.count <= CHEAP_TO_RENEW
        slow = discretisation.workspace.vectors > SLOW_BASIS
        return small and slow and self._basis_age >= RUNS_BEFORE_RENEWAL

    def _sharing(self, case: Case, task: Task) -> TaskResult:
        adapted = task.grid.mesh if task.grid else None
        discretisation = self._serving(case, adapted)
        workspace = discretisation.workspace
        if overgrown := self._is_overgrown(discretisation):
            workspace.forget_basis()
        self._garbage.collect_if_due(after_a_basis=overgrown)
        held, driver = workspace.vectors, Driver(case, Job(self.monitor), discretisation)
        if workspace.vectors < held:
            self._garbage.collect_if_due(after_a_basis=True)
        inherited = held > 0 and driver.run.solver.method.name != "full"
        self._basis_age = self._basis_age + 1 if inherited else 1
        plan = task.grid.fitted_to(case) if task.grid else None
        workspace.would_start_again = inherited
        try:
            if plan and task.is_companion:
                plan = driver.run.planner().companion(plan)
            driver.prepare(plan, seeds=not inherited, fills=False)
            driver.march(check_resolution=task.is_plain)
        finally:
            workspace.would_start_again = False
        return _result(driver, task, adapted)

    def _adapting(self, case: Case, task: Task) -> TaskResult:
        """Under accuracy.tolerance, the run makes a mesh of its own."""
        self._let_go()
        driver = Driver(case, Job(self.monitor))
        driver.prepare()
        assert driver.choice
        if driver.choice.verdict:
            raise SolveError(driver.choice.verdict)
        driver.march(check_resolution=task.is_plain)
        return _result(driver, task, AdaptedMesh.of(driver.choice.level))


def _result(driver: Driver, task: Task, adapted: AdaptedMesh | None) -> TaskResult:
    run, case = driver.run, driver.run.case
    assert run.plan
    wanted = case.accuracy.estimate is True and task.is_plain
    outcome = driver.finish(partial(estimate, run, built_in=True) if wanted else None)
    times = case.output.samples if task.times is None else task.times
    series, samples = run.series.tables(times, run.plan.grid)
    estimates = outcome.estimates.table() if outcome.estimates else {}
    grid = HeldGrid(replace(run.plan, estimate=None), edges_of(case), adapted)
    return TaskResult(series, samples, estimates, outcome.summary, grid)


class _Collector:
    """Freed memory is reused before the process grows again, so growth alone is no sure sign."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._process = comm, psutil.Process()
        self._due, self._size = time.process_time() + 1, self._process.memory_info().rss

    def collect_if_due(self, after_a_basis: bool = False) -> None:
        began = time.process_time()
        grown = self._process.memory_info().rss > (1 + GROWTH) * self._size
        if began > self._due or grown or after_a_basis:
            gc.collect()
            self._due = began + (time.process_time() - began) / TIME_SHARE
            self._size = self._process.memory_info().rss
        else:
            gc.collect(generation=1)  # what the last run made: this takes next to no time
        PETSc.garbage_cleanup(self._comm)
