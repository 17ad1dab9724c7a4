"""The main job: set a run up, feed its steps to the files and the terminal, and sum it up."""

import time
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from pathlib import Path

from mpi4py import MPI

from app.base.arrays import Record
from app.base.errors import Error, SolveError
from app.case.schema import Case
from app.case.warnings import table_lines
from app.model.domain import create_domain
from app.model.manufactured import derivable_modes, derives_source
from app.model.terms import list_terms
from app.output.checkpoint import state as checkpoint
from app.output.checkpoint.container import Container
from app.output.describe import describe_outcome, describe_problem
from app.output.directory import claimed, refuse_foreign_files, release_room
from app.output.files import writing
from app.output.results import Results
from app.output.summary import summarise, write_summary
from app.output.terminal import Terminal
from app.run.columns import Columns
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.interrupts import Pacer
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.stepping.stepper import Step
from meshes.domain import Domain


def check(case: Case, comm: MPI.Comm, terminal: Terminal) -> None:
    """Find what faults can be found without assembling, and say what would be solved."""
    if derives_source(case):
        derivable_modes(case)
    discretisation = Discretisation(case, comm)
    regions, unknowns = discretisation.regions, discretisation.unknowns.count
    list_terms(regions)
    Columns(regions)
    for notice in regions.notices:
        terminal.warn(notice)
    terminal.lines([*describe_problem(regions), *table_lines(case)])
    terminal.lines([("Check", f"valid, with {unknowns:,} unknowns")])


class Job:
    """Without a directory it writes nothing."""

    def __init__(self, case: Case, comm: MPI.Comm, directory: Path | None, terminal: Terminal):
        self.case, self.comm, self.directory, self.terminal = case, comm, directory, terminal
        self.pacer = Pacer(comm)
        self.results: Results | None = None
        self._flushed = self._saved = 0.0

    def execute(self, domain: Domain | None = None, resume: bool = False) -> tuple[Run, Record]:
        with claimed(self.comm, self.directory) if self.directory else nullcontext():
            self._set_up(domain, self._find_checkpoint(resume))
            try:
                self._begin()
                self._march()
                summary = self._finish()
            except Exception as error:
                self._record_failure(error)
                raise
            finally:
                self.terminal.close()
        self.terminal.lines(describe_outcome(summary, self.directory))
        return self.run, summary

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
        case, comm, warn = self.case, self.comm, self.terminal.warn
        discretisation = Discretisation(case, comm, create_domain(case.mesh, comm, domain))
        self.terminal.lines(describe_problem(discretisation.regions))
        self.resumed = resumed
        if resumed:
            self.run = checkpoint.resume(resumed, case, discretisation, warn)
            self.terminal.lines([("Resumed", self._place())])
        else:
            self.run = Run(case, discretisation, warn)
            if (projection := self.run.space.start.projection) != "Ritz":
                self.terminal.lines([("Initial value", f"projected in {projection}")])
        self.results = Results(self.directory, self.run) if self.directory else None

    def _begin(self) -> None:
        if self.results and (moved := self.results.open(self.resumed, self._summary("running"))):
            self.terminal.lines([("Earlier results", f"moved to {moved}")])
        self.steps = len(self.run.choose_steps(self._look_up).grid)
        self.terminal.begin(self.run.stepper.state.number, self.steps)

    def _march(self) -> None:
        steps = self.run.steps()
        while step := self._next(steps):
            try:
                if self.results:
                    self.results.record(step)
                self._look_up(step)
            except SolveError as error:
                raise SolveError(
                    f"In step {step.number}, at t = {step.interval.time:.6g}: {error}"
                ) from None

    def _next(self, steps: Iterator[Step]) -> Step | None:
        """A step that fails leaves the state before it whole, and that is worth keeping."""
        try:
            return next(steps, None)
        except SolveError:
            with suppress(Error):
                self._save()
            raise

    def _look_up(self, step: Step | None = None) -> None:
        news = self.pacer.tick(self.run.ksp_solves)
        if news is None:
            return
        if news.signal:
            self._save()
            raise StoppedError(news.signal, f" {self._place()}. Go on with --resume")
        if step is None:
            self.terminal.planning(self.pacer.ticks)
            return
        self.terminal.progress(step.number, self.steps, step.interval.time)
        if 0 < 60 * self.case.output.checkpoint_minutes < news.clock - self._saved:
            self._save()
            self._saved = self.comm.bcast(time.monotonic() - self.pacer.began)
        elif self.results and news.clock - self._flushed > 0.5:
            self.results.flush()
            self._flushed = news.clock

    def _save(self) -> None:
        if self.results:
            self.results.save()

    def _place(self) -> str:
        number, now = self.run.series.rows[-1, :2]
        return f"after step {number:.0f}, at t = {now:.6g}"

    def _summary(self, status: str, peak_mb: float | None = None) -> Record:
        return summarise(self.run, status, time.monotonic() - self.pacer.began, peak_mb)

    def _finish(self) -> Record:
        try:
            self._save()
        except SolveError as error:
            raise SolveError(f"At the end, {self._place()}: {error}") from None
        summary = self._summary("finished", peak_megabytes(self.comm))
        if self.directory:
            with writing(self.comm, self.directory / "summary.json"):
                if self.comm.rank == 0:
                    write_summary(self.directory, summary)
        return summary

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
