"""Many runs of one case. They share a discretisation, and so its basis, wherever it serves."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mpi4py import MPI

from app.base.arrays import Array, Record
from app.base.errors import Error
from app.case.load import make_case, with_values
from app.case.schema import Case
from app.output.summary import summarise
from app.output.terminal import Terminal
from app.planning.control import Plan
from app.run.run import start_run
from app.runtime.interrupts import Pacer
from app.runtime.signals import StoppedError
from app.studies.held_grid import HeldGrid

type Values = Mapping[str, float]


@dataclass(frozen=True)
class Task:
    values: Values
    times: tuple[float, ...] | None = None  # to sample at, in place of output.samples
    grid: HeldGrid | None = None  # without one, the run chooses its steps as it would alone
    settings: Record = field(default_factory=dict)  # other keys to override


@dataclass(frozen=True)
class Outcome:
    series: dict[str, Array]
    samples: dict[str, Array]
    summary: Record
    grid: HeldGrid


class Runner:
    def __init__(self, case: Case, comm: MPI.Comm) -> None:
        self.case, self.comm = case, comm
        self.ksp_solves = 0
        self._pacer = Pacer(comm)

    def attempt(self, task: Task) -> Outcome | Error:
        """A failure is returned, as it must not end the study."""
        try:
            return self._perform(task)
        except Error as error:
            return error.with_traceback(None)

    def reshaping(self, values: Mapping[str, list[float]]) -> list[str]:
        return []

    def _perform(self, task: Task) -> Outcome:
        case = make_case(self.case, task.settings) if task.settings else self.case
        case = with_values(case, task.values)
        run = start_run(case, self.comm)

        def tick() -> None:
            news = self._pacer.tick(run.space.krylov.solves)
            if news and news.signal:
                raise StoppedError(news.signal)

        grid = task.grid and task.grid.fitted_to(case)
        run.plan = Plan(grid) if grid else run.choose_steps(tick)
        for _ in run.steps():
            tick()
        self.ksp_solves += run.space.krylov.solves
        times = case.output.samples if task.times is None else task.times
        tables = run.series.rows.copy(), run.series.samples(times, run.plan.grid)
        series, samples = (dict(zip(run.series.columns, t.T, strict=True)) for t in tables)
        summary = summarise(run, "finished", 0, None)
        return Outcome(series, samples, summary, HeldGrid.of(case, run.plan.grid))


def runner_for(case: Case, first: Values, comm: MPI.Comm, terminal: Terminal) -> Runner:
    return Runner(case, MPI.COMM_SELF)
