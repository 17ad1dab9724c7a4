"""Many runs of one case. They share a discretisation, and so its basis, wherever it serves."""

import gc
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from petsc4py import PETSc

from app.base.arrays import Array, Record
from app.base.errors import Error, InputError
from app.case.load import make_case, with_values
from app.case.schema import Case
from app.output.summary import summarise
from app.planning.control import Plan
from app.run.discretisation import Discretisation
from app.run.run import Run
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


class _CrowdedOutError(Exception):
    """Earlier runs have filled the basis. Starting again on an empty one beats the full method."""


class Runner:
    """It keeps one discretisation at a time, so memory does not grow with the number of runs."""

    def __init__(self, case: Case, discretisation: Discretisation) -> None:
        self.case, self.comm = case, discretisation.comm
        self.ksp_solves = 0
        self._discretisation: Discretisation | None = discretisation
        self._has_basis = False  # from an earlier run
        self._pacer = Pacer(self.comm)

    def attempt(self, task: Task) -> Outcome | Error:
        """A failure is returned, as it must not end the study."""
        try:
            case = make_case(self.case, task.settings) if task.settings else self.case
            case = with_values(case, task.values)
            try:
                return self._counted(case, task)
            except _CrowdedOutError:
                pass  # leaving the handler frees the old basis before a new one grows
            return self._counted(case, task)
        except Error as error:
            return error.with_traceback(None)

    def reshaping(self, first: Values, values: Mapping[str, list[float]]) -> list[str]:
        """The names for which another value than the first needs another discretisation."""
        names = []
        for name, listed in values.items():
            for value in {listed[0], listed[-1]}:
                with suppress(InputError):
                    if not self._serves(with_values(self.case, {**first, name: value})):
                        names.append(name)
        return names

    def _serves(self, case: Case) -> bool:
        held = self._discretisation
        return held is not None and held.serves(case) and held.degree == case.mesh.degree

    def _serving(self, case: Case) -> Discretisation:
        if self._discretisation is None or not self._serves(case):
            self._discretisation = None  # so that two are never held at once
            self._has_basis = False
            gc.collect()
            PETSc.garbage_cleanup(self.comm)
            self._discretisation = Discretisation(case, self.comm)
        return self._discretisation

    def _counted(self, case: Case, task: Task) -> Outcome:
        run = Run(case, self._serving(case))
        try:
            return self._perform(run, task)
        finally:
            self.ksp_solves += run.ksp_solves
            self._has_basis = run.space.method.name == "subspace"

    def _perform(self, run: Run, task: Task) -> Outcome:
        inherited = self._has_basis and run.space.method.name == "subspace"

        def tick() -> None:
            if inherited and run.space.method.name == "full":
                raise _CrowdedOutError
            news = self._pacer.tick(run.ksp_solves)
            if news and news.signal:
                raise StoppedError(news.signal)

        case = run.case
        held = task.grid and task.grid.fitted_to(case)
        run.plan = plan = Plan(held) if held else run.choose_steps(tick)
        if held and not inherited:
            run.follow(plan, tick)
        for _ in run.steps():
            tick()
        times = case.output.samples if task.times is None else task.times
        tables = run.series.rows.copy(), run.series.samples(times, plan.grid)
        series, samples = (dict(zip(run.series.columns, t.T, strict=True)) for t in tables)
        summary = summarise(run, "finished", 0, None)
        return Outcome(series, samples, summary, HeldGrid.of(case, plan.grid))
