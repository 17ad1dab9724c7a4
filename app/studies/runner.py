"""Many runs of one case. They share a discretisation, and so its basis, wherever it serves."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from weakref import WeakKeyDictionary

from app.accuracy.afterwards import estimate
from app.accuracy.estimates import Estimates
from app.accuracy.lookout import Lookout
from app.accuracy.start import starting_case
from app.base.arrays import Array, Record
from app.base.errors import Error, InputError, SolveError
from app.case.load import make_case, with_values
from app.case.schema import Case
from app.job.adaptation import Adaptation
from app.model.domain import create_domain
from app.output.summary import of_estimates, summarise
from app.output.terminal import Terminal
from app.planning.control import Plan
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.interrupts import Pacer
from app.runtime.signals import StoppedError
from app.solvers.subspace import Subspace
from app.studies.garbage import Collector
from app.studies.held_grid import AdaptedMesh, HeldGrid

type Values = Mapping[str, float]

# A basis keeps what values long left behind have needed, and every step pays for that. With few
# unknowns, building it anew costs less than a run.
CHEAP_TO_RENEW, SLOW_BASIS, RUNS_BEFORE_RENEWAL = 1500, 100, 8


@dataclass(frozen=True)
class Task:
    values: Values
    times: tuple[float, ...] | None = None  # to sample at, in place of output.samples
    grid: HeldGrid | None = None  # without one, the run chooses its steps as it would alone
    settings: Record = field(default_factory=dict)  # other keys to override

    @property
    def is_plain(self) -> bool:
        """Whether the run is the user's own, and no step of a search."""
        return self.times is None and self.grid is None


@dataclass(frozen=True)
class Outcome:
    series: dict[str, Array]
    samples: dict[str, Array]
    estimates: dict[str, Array]
    summary: Record
    grid: HeldGrid


class _CrowdedOutError(Exception):
    """Earlier runs have filled the basis. Starting again on an empty one beats the full method."""


class Runner:
    """It keeps one discretisation at a time, so memory does not grow with the number of runs."""

    def __init__(self, case: Case, discretisation: Discretisation) -> None:
        self.case, self.comm = case, discretisation.comm
        self.ksp_solves = 0
        self._discretisation: Discretisation | None = discretisation
        self._adapted: AdaptedMesh | None = None  # what it was made from, if not from the case
        self._vectors = self._basis_age = 0  # the basis that is left, and the runs it has served
        self._garbage = Collector(self.comm)
        self._pacer = Pacer(self.comm)
        self._solves_by_run = WeakKeyDictionary[Run, int]()

    def attempt(self, task: Task) -> Outcome | Error:
        """A failure is returned, as it must not end the study."""
        try:
            case = make_case(self.case, task.settings) if task.settings else self.case
            case, notices = starting_case(with_values(case, task.values))
            if case.accuracy.tolerance and not task.grid:
                return self._adapting(case, task, notices)
            with suppress(_CrowdedOutError):
                return self._sharing(case, task)
            self._garbage.collect_if_due(after_a_basis=True)
            return self._sharing(case, task)
        except Error as error:
            return error.with_traceback(None)

    def reshaping(self, first: Values, values: Mapping[str, Sequence[float]]) -> list[str]:
        """The names for which another value than the first needs another discretisation."""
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
        self._discretisation, self._vectors = None, 0
        self._garbage.collect_if_due()

    def _serving(self, case: Case, adapted: AdaptedMesh | None) -> Discretisation:
        if self._discretisation is None or not self._serves(case, adapted):
            self._let_go()
            domain, self._adapted = create_domain(case.mesh, self.comm), adapted
            if adapted:
                self._discretisation = adapted.discretised(case, domain)
            else:
                self._discretisation = Discretisation(case, self.comm, domain)
        return self._discretisation

    def _is_overgrown(self, discretisation: Discretisation) -> bool:
        small = discretisation.unknowns.count <= CHEAP_TO_RENEW
        return small and self._vectors > SLOW_BASIS and self._basis_age >= RUNS_BEFORE_RENEWAL

    def _sharing(self, case: Case, task: Task) -> Outcome:
        adapted = task.grid.mesh if task.grid else None
        discretisation = self._serving(case, adapted)
        self._garbage.collect_if_due()
        if self._is_overgrown(discretisation):
            discretisation.workspace.forget_basis()
            self._vectors = 0
            self._garbage.collect_if_due(after_a_basis=True)
        run = Run(case, discretisation)
        if _vectors_of(run) < self._vectors:
            self._garbage.collect_if_due(after_a_basis=True)
        inherited = self._vectors > 0 and _vectors_of(run) > 0
        self._basis_age = self._basis_age + 1 if inherited else 1

        def tick() -> None:
            self._tick(run)
            self._vectors = _vectors_of(run)
            if inherited and not self._vectors:
                raise _CrowdedOutError

        if grid := task.grid and task.grid.fitted_to(case):
            run.plan = Plan(grid)
            if not inherited:
                run.follow(run.plan, tick)
        else:
            run.choose_steps(tick)
        outcome = _completed(run, task, adapted, tick)
        if case.accuracy.estimate is True and task.is_plain:
            return _with_estimates(outcome, estimate(run, built_in=True, tick=self._tick))
        return outcome

    def _adapting(self, case: Case, task: Task, notices: list[str]) -> Outcome:
        """Under accuracy.tolerance, the run makes a mesh of its own."""
        self._let_go()
        adaptation = Adaptation(case, create_domain(case.mesh, self.comm), True, None)
        silent = Terminal(talks=False, warns=False)
        choice, run = adaptation.choose(Run(case, adaptation.stage.fine), silent, self._tick)
        if shortfall := choice.shortfall():
            raise SolveError(str(shortfall).partition(" The results")[0])
        for notice in notices:
            run.warn(notice)
        outcome = _completed(run, task, AdaptedMesh.of(choice.stage), lambda: self._tick(run))
        return _with_estimates(outcome, choice.estimates)

    def _tick(self, run: Run) -> None:
        self.ksp_solves += run.ksp_solves - self._solves_by_run.get(run, 0)
        self._solves_by_run[run] = run.ksp_solves
        news = self._pacer.tick(self.ksp_solves)
        if news and news.signal:
            raise StoppedError(news.signal)


def _vectors_of(run: Run) -> int:
    method = run.space.method
    return len(method.reduced) if isinstance(method, Subspace) else 0


def _completed(
    run: Run, task: Task, adapted: AdaptedMesh | None, tick: Callable[[], None]
) -> Outcome:
    assert run.plan
    case, grid = run.case, run.plan.grid
    lookout = Lookout(run) if task.is_plain else None
    for steps in run.blocks():
        if lookout:
            lookout.record(steps)
        tick()
    if lookout:
        lookout.finish()
    times = case.output.samples if task.times is None else task.times
    tables = run.series.rows.copy(), run.series.samples(times, grid)
    series, samples = (dict(zip(run.series.columns, table.T, strict=True)) for table in tables)
    summary = summarise(run, "finished", 0, None)
    return Outcome(series, samples, {}, summary, HeldGrid.of(case, grid, adapted))


def _with_estimates(outcome: Outcome, estimates: Estimates | None) -> Outcome:
    summary = outcome.summary | of_estimates(estimates, outcome.summary["events"])
    return replace(outcome, estimates=estimates.table() if estimates else {}, summary=summary)
