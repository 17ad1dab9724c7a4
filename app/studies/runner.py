"""Many runs of a few cases. Those of one share a discretisation and its basis, where it serves."""

import gc
import time
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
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
from app.outputs.reports.peaks import peaks_by_name
from app.run.discretisation import Discretisation, create_domain, outline
from app.run.run import Run
from app.solvers.workspace import CrowdedOutError
from app.studies.held_grid import AdaptedMesh, HeldGrid, edges_of

type Values = Mapping[str, float]

# A basis keeps what values long left behind have needed, and every step pays for that. With few
# unknowns, building it anew costs less than a run.
CHEAP_TO_RENEW, SLOW_BASIS, RUNS_BEFORE_RENEWAL = 1500, 100, 8
MOST_HELD = 300_000  # unknowns of the other cases' discretisations
TIME_SHARE = 0.02  # for searches for garbage that no growth has called for
GROWTH = 0.15  # of the process's memory since the last search


@dataclass(frozen=True)
class Task:
    """A task asks for one run of a study's case, with these values."""

    values: Values
    times: tuple[float, ...] | None = None  # to sample at, in place of output.samples
    grid: HeldGrid | None = None  # without one, the run chooses its steps as it would alone
    settings: Record = field(default_factory=dict)  # other keys to override
    is_companion: bool = False  # it takes far finer steps than the grid's, to show their error
    case: str = ""  # the key of its case, among those of the runner

    @property
    def is_plain(self) -> bool:
        """Tell whether the run is the user's own, and no step of a search."""
        return self.times is None and self.grid is None


@dataclass(frozen=True)
class TaskResult:
    """A task's result is what is kept of a run: plain data, which a rank can send to another."""

    series: dict[str, Array]
    samples: dict[str, Array]
    estimates: dict[str, Array]
    summary: Record
    grid: HeldGrid
    timeless: dict[str, float]  # the peaks, and the events: see `_beyond_the_end`


@dataclass
class _Held:
    """This is a discretisation that a runner holds for the runs of one case."""

    discretisation: Discretisation
    adapted: AdaptedMesh | None = None  # what it was made from, if not from the case
    basis_age: int = 0  # the runs that its basis has served

    def serves(self, case: Case, adapted: AdaptedMesh | None) -> bool:
        own, degree = self.discretisation, adapted.degree if adapted else case.mesh.degree
        return own.serves(case) and own.degree == degree and adapted == self.adapted

    @property
    def is_overgrown(self) -> bool:
        small = self.discretisation.unknowns.count <= CHEAP_TO_RENEW
        slow = self.discretisation.workspace.vectors > SLOW_BASIS
        return small and slow and self.basis_age >= RUNS_BEFORE_RENEWAL


def spell_values(values: Values, digits: int = 6) -> str:
    """Return the values as in "a = 0.1, b = 2"."""
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in values.items())


def names_that_change_the_mesh(
    case: Case, first: Values, values: Mapping[str, Sequence[float]]
) -> list[str]:
    """Return the names for which another value than the first needs another discretisation."""

    def shape(own: Values) -> Hashable:
        started, _ = starting_case(with_values(case, own))
        return outline(started), started.mesh.degree

    def differs(name: str, value: float) -> bool:
        try:
            return shape({**first, name: value}) != usual
        except InputError:  # the run with that value will say so
            return False

    usual = shape(first)
    return [name for name, own in values.items() if differs(name, own[0]) or differs(name, own[-1])]


class Runner:
    """A runner keeps at most one discretisation for each case, however many runs it does."""

    def __init__(self, cases: Mapping[str, Case], first: Discretisation) -> None:
        """Start with the discretisation of the first case."""
        self.cases, self.comm, self.monitor = cases, first.comm, first.monitor
        self._held = {next(iter(cases)): _Held(first)}
        self._garbage = _GarbageCollector(self.comm)

    def attempt(self, task: Task) -> TaskResult | Error:
        """Do a run. A failure is returned, as it must not end the study."""
        try:
            case = self.cases[task.case]
            case = make_case(case, task.settings) if task.settings else case
            case = with_values(case, task.values)
            if case.accuracy.tolerance and not task.grid:
                return self._run_adaptively(case, task)
            case, _ = starting_case(case)
            with suppress(CrowdedOutError):
                return self._run_on_held(case, task)
            self._garbage.collect_if_due(after_a_basis=True)
            return self._run_on_held(case, task)
        except Error as error:
            return error.with_traceback(None)

    def _is_crowded(self) -> bool:
        return sum(held.discretisation.unknowns.count for held in self._held.values()) > MOST_HELD

    def _release(self, key: str) -> None:
        """Drop a case's discretisation, or all if they are large, to make room for another."""
        self._held.pop(key, None)
        if self._is_crowded():
            self._held.clear()
        self._garbage.collect_if_due()

    def _held_for(self, key: str, case: Case, adapted: AdaptedMesh | None) -> _Held:
        """Return a discretisation that serves the case, and make one if none does.

        Only large ones are shared between cases.
        """
        candidates = self._held.keys() if self._is_crowded() else self._held.keys() & {key}
        for own in candidates:
            if self._held[own].serves(case, adapted):
                return self._held[own]
        self._release(key)
        domain = create_domain(case.mesh, self.comm)
        if adapted:
            made = MeshLevel(case, self.monitor, adapted.cells, domain.names, adapted.degree).fine
        else:
            made = Discretisation(case, self.monitor, domain)
        return self._held.setdefault(key, _Held(made, adapted))

    def _run_on_held(self, case: Case, task: Task) -> TaskResult:
        """Do a run on a held discretisation, with any basis that earlier runs have left."""
        adapted = task.grid.mesh if task.grid else None
        held = self._held_for(task.case, case, adapted)
        workspace = held.discretisation.workspace
        if overgrown := held.is_overgrown:
            workspace.forget_basis()
        self._garbage.collect_if_due(after_a_basis=overgrown)
        vectors, driver = workspace.vectors, Driver(case, Job(self.monitor), held.discretisation)
        if workspace.vectors < vectors:
            self._garbage.collect_if_due(after_a_basis=True)
        inherited = vectors > 0 and driver.run.solver.method.name != "full"
        held.basis_age = held.basis_age + 1 if inherited else 1
        plan = task.grid.fitted_to(case) if task.grid else None
        workspace.would_start_again = inherited
        try:
            if plan and task.is_companion:
                plan = driver.run.planner().companion(plan)
            driver.prepare(plan, seeds=not inherited, fills=False)
            _march(driver, task)
        finally:
            workspace.would_start_again = False
        return _result(driver, task, adapted)

    def _run_adaptively(self, case: Case, task: Task) -> TaskResult:
        """Do a run under accuracy.tolerance, which makes a mesh of its own."""
        self._release(task.case)
        driver = Driver(case, Job(self.monitor))
        driver.prepare()
        assert driver.choice
        if driver.choice.verdict:
            raise SolveError(driver.choice.verdict)
        _march(driver, task)
        return _result(driver, task, AdaptedMesh.of(driver.choice.level))


def _march(driver: Driver, task: Task) -> None:
    if task.times is not None:
        driver.run.series.sample_times = np.unique(task.times)
    driver.march(check_resolution=task.is_plain)


def _result(driver: Driver, task: Task, adapted: AdaptedMesh | None) -> TaskResult:
    run, case = driver.run, driver.run.case
    assert run.plan
    wanted = case.accuracy.estimate is True and task.is_plain
    outcome = driver.finish(partial(estimate, run, built_in=True) if wanted else None)
    times = case.output.samples if task.times is None else task.times
    series, samples = run.series.tables(times, run.plan.grid)
    estimates = outcome.estimates.table() if outcome.estimates else {}
    events = outcome.summary["events"].items()
    timeless = {name: _beyond_the_end(run, name) if t is None else t for name, t in events}
    timeless |= peaks_by_name(outcome.summary)
    grid = HeldGrid(replace(run.plan, estimate=None), edges_of(case), adapted)
    return TaskResult(series, samples, estimates, outcome.summary, grid, timeless)


def _beyond_the_end(run: Run, event: str) -> float:
    """Return a time for an event that has not come, so that a search has a slope towards it.

    It lies beyond the end by the formula's nearest approach to 0, over its farthest.
    """
    assert run.plan
    formula = run.series.in_time(run.case.output.events[event].expr, run.plan.grid)
    distances = np.nan_to_num(np.abs(formula.values))
    since = 0 if distances[0] > formula.noise[0] else distances.argmax()
    return float(run.case.time.end * (1 + distances[since:].min() / (distances.max() or 1)))


class _GarbageCollector:
    """A collector searches all garbage when the process has grown, and from time to time.

    Freed memory is reused before the process grows again, so growth alone is no sure sign.
    """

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
