"""The one loop over the steps of a run, with its checkpoint, its files and its progress."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress

from app.base.arrays import Array, Record
from app.base.errors import Error, InputError, SolveError
from app.case.dump import as_toml
from app.case.schema import Case
from app.driver.fields import KeptFields
from app.driver.job import Job
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.files.directory import PICTURES, RESULTS, refuse_foreign_files, release_room, set_aside
from app.files.results import Results
from app.files.summary import summarise, write_summary
from app.files.writing import replace_text, writing
from app.run.past import Past
from app.run.system_run import Block, SystemRun
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.runtime.terminal import Progress
from app.stepping.radau.stages import Stages
from app.stepping.steps import Step, naming

FLUSH_PAUSE = 0.5  # seconds by which series.csv may lag behind the run


class SystemDriver[R: SystemRun]:
    """This base takes the steps of a `run`, and keeps its files and its checkpoint.

    The drivers of a case and of a form differ in how they set the run up, and sum it up.
    """

    run: R

    def __init__(self, job: Job, keeps_its_past: bool) -> None:
        """Start without a run. A driver that keeps its past gives `fields` after the steps."""
        self.job, self.terminal = job, job.terminal
        self._results: Results | None = None
        self._flushed = self._saved = 0.0  # on the monitor's clock
        self._latest: Step | Stages | None = None
        self._ended = False  # the last checkpoint is written
        self._resumed: Container | None = None
        self._keeps_its_past = keeps_its_past
        self._past: Past | None = None

    def _find_checkpoint(self, of_a_form: bool) -> Container | None:
        """Check the directory, and return its checkpoint if the job is to resume from one."""
        comm, directory = self.job.comm, self.job.directory
        if directory is None:
            return None
        with together(comm):
            refuse_foreign_files(directory)
        if not (self.job.resume and comm.bcast((directory / checkpoint.NAME).exists())):
            return None
        found = Container(comm, directory / checkpoint.NAME)
        if ("form" in found.record) != of_a_form:
            writer = "a case" if of_a_form else "app.simulate_form"
            raise InputError(
                f"the checkpoint {found.path} is of {writer}, which alone can resume it."
            )
        return found

    def _go_on_from(self, found: Container | None) -> Container | None:
        """Resume from this checkpoint and return it. If it holds no step, warn instead."""
        self._resumed = found if found and found.record["stepper"]["state"]["number"] else None
        if self.job.resume and self.job.directory and not self._resumed:
            self.terminal.warn(
                f"{self.job.directory} has no step to resume from: starting at t = 0."
            )
        return self._resumed

    def _start_directory(self, case: Case | None) -> None:
        """Move earlier results aside, and write what is known before any step."""
        comm, directory = self.job.comm, self.job.directory
        if directory is None:
            return
        summary = self._summary("running")
        with writing(comm, directory):
            if comm.rank == 0:
                set_aside(directory, PICTURES if self._resumed else RESULTS, self.terminal)
                write_summary(directory, summary)
                if case:
                    replace_text(directory / "case.toml", as_toml(case, directory))

    def _open_files(self, kept: Record, vectors: Sequence[Array] = ()) -> None:
        if self.job.directory:
            self._results = Results(self.job.directory, self.run, kept, vectors)
            with self.terminal.working("the output files"):
                self._results.open(self._resumed)

    def _forget_estimates(self) -> None:
        """Remove the estimates of a shorter run, if steps are still to come."""
        assert self.run.plan
        if self._results and self.run.stepper.state.number < len(self.run.plan.grid):
            self._results.write_estimates(None)

    def _trial_passes(self) -> AbstractContextManager[None]:
        return self.job.monitor.calling(Progress(self.terminal, "Trial passes").update)

    def blocks(self, most: int = 0) -> Generator[Block]:
        """Take the steps, and keep the files up to date. `most` shortens the blocks."""
        run, results = self.run, self._results
        assert run.plan
        blocks = run.blocks(most, results.coming_frames if results else ())
        self._past = past = Past(run) if self._keeps_its_past else None
        with Progress(self.terminal, "Step", len(run.plan.grid), run.stepper.state.number) as shown:
            while steps := self._next(blocks):
                if results:
                    results.record(steps)
                if past:
                    past.record(run, steps)
                self._latest = latest = steps[-1]
                now = "" if run.case.time.is_steady else f"t = {latest.interval.time:.6g}"
                shown.update(now, latest.number)
                yield steps

    def fields(self) -> KeptFields | None:
        """Return the fields of the finished run, if its past was kept."""
        if not self._past:
            return None
        self._past.close(self.run)
        return KeptFields(self._past, self.run.lasting())

    def _next(self, blocks: Iterator[Block]) -> Block | None:
        """Return the next block, if there is one. If it fails, save the state before it."""
        try:
            with self.job.monitor.calling(self._write_if_due):
                return next(blocks, None)
        except SolveError:
            with suppress(Error):
                self._save()
            raise

    def _write_if_due(self) -> None:
        """Write a checkpoint or the series, if it is time to.

        The monitor calls this between two blocks, when the ranks have just agreed on its clock.
        """
        monitor, results, latest = self.job.monitor, self._results, self._latest
        if not (results and latest):
            return
        pause = 60 * self.run.case.output.checkpoint_minutes  # 0 asks for none before the end
        if pause > 0 and monitor.clock - self._saved > pause:
            with naming(latest):
                results.save()
            self._saved = self.job.comm.bcast(monitor.seconds)
        elif monitor.clock - self._flushed > FLUSH_PAUSE:
            with naming(latest):
                results.flush()
            self._flushed = monitor.clock

    def _save(self) -> None:
        if self._results and not self._ended:
            self._results.save()

    def _save_at_the_end(self) -> None:
        try:
            self._save()
        except SolveError as error:
            raise SolveError(f"At the end, {self._position()}: {error}") from None
        self._ended = True

    def _position(self) -> str:
        number, now = (self.run.series.column(name)[-1] for name in ("step", "time"))
        return f"after step {number:.0f}, at t = {now:.6g}"

    def _summary(self, status: str, peak_mb: float | None = None) -> Record:
        return summarise(self.run, status, self.job.monitor.seconds, peak_mb)

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        """Save a run that is stopped, and say in summary.json why a run has ended early."""
        try:
            try:
                yield
            except StoppedError as stop:
                self._save()
                advice = f" {self._position()}. Go on with --resume"
                raise StoppedError(stop.number, advice) from None
        except Exception as error:
            self._record_failure(error)
            raise

    def _record_failure(self, error: Exception) -> None:
        """Write the error into summary.json.

        Our own errors reach all ranks. Any other may have struck this rank alone.
        """
        comm, directory, shared = self.job.comm, self.job.directory, isinstance(error, Error)
        peak_mb = peak_megabytes(comm) if shared else None
        if shared:
            self.run.series.complete()
        if directory and (comm.rank == 0 or not shared):
            release_room(directory)
            status = "stopped" if isinstance(error, StoppedError) else "failed"
            with suppress(OSError):
                write_summary(directory, self._summary(status, peak_mb) | {"message": str(error)})
