"""The main job: set a run up, feed its steps to the files and the terminal, and sum it up."""

import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import NamedTuple
from weakref import WeakKeyDictionary

from mpi4py import MPI

from app.accuracy.afterwards import estimate, is_small, poor_values
from app.accuracy.choice import AccuracyError, Choice
from app.accuracy.estimates import Estimates
from app.accuracy.lookout import Lookout
from app.accuracy.start import starting_case
from app.base.arrays import Record
from app.base.errors import Error, InputError, SolveError
from app.case.schema import Case
from app.job.adaptation import Adaptation
from app.job.set_up import discretise
from app.output.checkpoint import state as checkpoint
from app.output.checkpoint.container import Container
from app.output.directory import claimed, refuse_foreign_files, release_room
from app.output.files import writing
from app.output.outcome import describe_outcome
from app.output.results import Results, start_directory
from app.output.summary import of_estimates, summarise, write_summary
from app.output.terminal import Terminal
from app.run.run import Run
from app.runtime.interrupts import News, Pacer
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.stepping.steps import Steps, naming
from meshes.domain import Domain


class Outcome(NamedTuple):
    """`shortfall` is to be raised, once the rest has been put to use."""

    run: Run
    summary: Record
    estimates: Estimates | None
    shortfall: AccuracyError | None


class Job:
    """Without a directory it writes nothing."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        directory: Path | None,
        terminal: Terminal,
        estimates_if_small: bool = False,
    ) -> None:
        """`estimates_if_small` is what accuracy.estimate = "auto" means."""
        self.given = case
        self.case, self._notices = starting_case(case)
        self.comm, self.directory, self.terminal = comm, directory, terminal
        self.pacer, self._estimates_if_small = Pacer(comm), estimates_if_small
        self.results: Results | None = None
        self.choice: Choice | None = None
        self._flushed = self._saved = 0.0
        self._ended = False  # the last checkpoint is written
        self._solves_by_run = WeakKeyDictionary[Run, int]()
        self._trial_solves = self._search_solves = 0

    def execute(self, domain: Domain | None = None, resume: bool = False) -> Outcome:
        with claimed(self.comm, self.directory) if self.directory else nullcontext():
            self._set_up(domain, self._find_checkpoint(resume))
            try:
                self._begin()
                self._march()
                outcome = self._finish(built_in=domain is None)
            except Exception as error:
                self._record_failure(error)
                raise
            finally:
                self.terminal.close()
        self.terminal.lines(describe_outcome(outcome.summary, self.directory))
        return outcome

    def _find_checkpoint(self, resume: bool) -> Container | None:
        if self.directory is None:
            return None
        path = self.directory / checkpoint.NAME
        with together(self.comm):
            refuse_foreign_files(self.directory)
        if resume and self.comm.bcast(path.exists()):
            found = Container(self.comm, path)
            checkpoint.refuse_another_problem(found, self.case)
            if found.record["stepper"]["state"]["number"] > 0:
                return found
        if resume:
            self.terminal.warn(f"{self.directory} has no step to resume from: starting at t = 0.")
        return None

    def _set_up(self, domain: Domain | None, resumed: Container | None) -> None:
        case, terminal, self.resumed = self.case, self.terminal, resumed
        discretisation, self.adaptation = discretise(case, self.comm, terminal, domain, resumed)
        with terminal.working("matrices and the initial value"):
            if resumed:
                self.run = checkpoint.resume(resumed, case, discretisation, terminal.warn)
            else:
                self.run = Run(case, discretisation, terminal.warn)
        if resumed:
            terminal.lines([("Resumed", self._place())])
        elif (projection := self.run.space.start.projection) != "Ritz":
            terminal.lines([("Initial value", f"projected in {projection}")])

    def _begin(self) -> None:
        """A resumed adaptive run leaves the files alone until it knows that it can go on."""
        fresh = self.resumed is None
        if fresh:
            self._start_directory()
        adapted = self._adapt(self.adaptation) if self.adaptation else None
        if not fresh:
            self._start_directory()
        if self.directory:
            self.results = Results(self.directory, self.run, adapted)
            with self.terminal.working("the output files"):
                self.results.open(self.resumed)
        self.steps = len(self.run.choose_steps(lambda: self._tick(self.run)).grid)
        if self.results and self.run.stepper.state.number < self.steps:
            self.results.write_estimates(None)

    def _start_directory(self) -> None:
        if self.directory:
            summary, resumed = self._summary("running"), self.resumed is not None
            if moved := start_directory(self.directory, self.given, self.run, summary, resumed):
                self.terminal.lines([("Earlier results", f"moved to {moved}")])

    def _adapt(self, adaptation: Adaptation) -> Record:
        self.choice, run = adaptation.choose(self.run, self.terminal, self._tick)
        if self.resumed and run is not self.run:
            run.warn("The steps so far do not meet the tolerance of this run: starting at t = 0.")
            self.resumed = None
        if not self.resumed:  # else the run shares its solver with the search, and counts for both
            self._search_solves = self._trial_solves - self._solves_by_run.get(run, 0)
        self.run = run
        for notice in self._notices:
            run.warn(notice)
        cells, degree = run.discretisation.domain.cell_count, run.discretisation.degree
        self.terminal.lines([("Final mesh", f"{cells:,} cells, degree {degree}")])
        return adaptation.snapshot(self.choice)

    def _march(self) -> None:
        frames = self.results.coming_frames if self.results else []  # a stop may follow each
        lookout, blocks = Lookout(self.run), self.run.blocks(pauses=frames)
        self.terminal.begin(self.run.stepper.state.number, self.steps)
        while steps := self._next(blocks):
            if self.results:
                self.results.record(steps)
            lookout.record(steps)
            with naming(steps[-1]):
                self._look_up(steps)
        self.terminal.end(self.steps, self.case.time.end)
        self.terminal.close()
        lookout.finish()

    def _next(self, blocks: Iterator[Steps]) -> Steps | None:
        """A step that fails leaves the state before it whole, and that is worth keeping."""
        try:
            return next(blocks, None)
        except SolveError:
            with suppress(Error):
                self._save()
            raise

    def _news(self, ksp_solves: int, steps: int = 1) -> News | None:
        news = self.pacer.tick(ksp_solves, steps)
        if news and news.signal:
            self._save()
            raise StoppedError(news.signal, f" {self._place()}. Go on with --resume")
        return news

    def _tick(self, run: Run) -> None:
        """After each block of steps of a trial pass."""
        earlier = self._solves_by_run.get(run, 0)
        self._solves_by_run[run] = run.ksp_solves
        self._trial_solves += run.ksp_solves - earlier
        if news := self._news(self._trial_solves):
            self.terminal.planning(news.clock if self.pacer.ticks > 1 else None)

    def _look_up(self, steps: Steps) -> None:
        if not (news := self._news(self.run.ksp_solves, len(steps))):
            return
        self.terminal.progress(steps.last, self.steps, steps[-1].interval.time)
        if 0 < 60 * self.case.output.checkpoint_minutes < news.clock - self._saved:
            self._save()
            self._saved = self.comm.bcast(time.monotonic() - self.pacer.began)
        elif self.results and news.clock - self._flushed > 0.5:
            self.results.flush()
            self._flushed = news.clock

    def _save(self) -> None:
        if self.results and not self._ended:
            self.results.save()

    def _place(self) -> str:
        number, now = self.run.series.rows[-1, :2]
        return f"after step {number:.0f}, at t = {now:.6g}"

    def _summary(self, status: str, peak_mb: float | None = None) -> Record:
        return summarise(self.run, status, time.monotonic() - self.pacer.began, peak_mb)

    def _finish(self, built_in: bool) -> Outcome:
        try:
            self._save()
        except SolveError as error:
            raise SolveError(f"At the end, {self._place()}: {error}") from None
        self._ended = True
        solves = self._search_solves + self.run.ksp_solves  # an estimate's own do not count
        choice = self.choice
        estimates = choice.estimates if choice else self._estimate(built_in)
        shortfall = choice.shortfall() if choice else None
        summary = self._summary("failed" if shortfall else "finished", peak_megabytes(self.comm))
        summary |= of_estimates(estimates, summary["events"])
        summary |= {"ksp_solves": solves, "accuracy": choice and choice.summary()}
        summary |= {"message": str(shortfall)} if shortfall else {}
        if self.results:
            if estimates:
                self.results.write_estimates(estimates)
            with writing(self.comm, self.results.directory / "summary.json"):
                if self.comm.rank == 0:
                    write_summary(self.results.directory, summary)
        return Outcome(self.run, summary, estimates, shortfall)

    def _estimate(self, built_in: bool) -> Estimates | None:
        wanted = self.case.accuracy.estimate
        if not (self._estimates_if_small and is_small(self.run) if wanted == "auto" else wanted):
            return None
        try:
            estimates = estimate(self.run, built_in, self._tick)
        except (InputError, SolveError) as error:
            self.run.warn(f"The error in space could not be estimated. {error}")
            return None
        if warning := poor_values(estimates, self.case):
            self.run.warn(warning)
        return estimates

    def _record_failure(self, error: Exception) -> None:
        """Our own errors reach all ranks. Any other may have struck this rank alone."""
        shared = isinstance(error, Error)
        peak_mb = peak_megabytes(self.comm) if shared else None
        if shared:
            self.run.series.complete()
        if self.directory and (self.comm.rank == 0 or not shared):
            release_room(self.directory)
            summary = self._summary(
                "stopped" if isinstance(error, StoppedError) else "failed", peak_mb
            )
            with suppress(OSError):
                write_summary(self.directory, summary | {"message": str(error)})
