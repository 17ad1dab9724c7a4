"""The one way through a run, for every command and every call from Python."""

from collections.abc import Callable, Generator, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import NamedTuple

from app.accuracy.afterwards import estimate, is_small
from app.accuracy.choice import AccuracyError, Choice
from app.accuracy.estimates import Estimates, check_names
from app.accuracy.mesh_level import starting_case
from app.accuracy.resolution import ResolutionCheck
from app.base.arrays import Record
from app.base.errors import Error, InputError, SolveError
from app.case.dump import with_rule_of
from app.case.schema import Case
from app.case.warnings import table_lines
from app.control.plan import Plan
from app.driver.adaptation import Adaptation
from app.driver.job import Job
from app.driver.outcome import describe_outcome
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.files.directory import refuse_foreign_files, release_room
from app.files.results import Results, start_directory
from app.files.summary import of_estimates, summarise, write_summary
from app.outputs.series import Row
from app.problem.describe import describe_problem
from app.problem.exact import derivable_modes, derives_source
from app.problem.terms import list_terms
from app.run.discretisation import Discretisation, create_domain
from app.run.run import Block, Run
from app.runtime.memory import peak_megabytes
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.runtime.terminal import Progress
from app.stepping.radau.stages import Stages
from app.stepping.steps import Step, naming
from meshes.domain import Domain

FLUSH_PAUSE = 0.5  # seconds by which series.csv may lag behind the run


class Outcome(NamedTuple):
    """An outcome's `shortfall` is to be raised, once the rest has been put to use."""

    run: Run
    summary: Record
    estimates: Estimates | None
    shortfall: AccuracyError | None


def drive(
    case: Case, job: Job, domain: Domain | None = None, estimates_if_small: bool = False
) -> Outcome:
    """Take a case to its end. `estimates_if_small` is what accuracy.estimate = "auto" means."""
    with job.claimed():
        driver, wanted = Driver(case, job, domain), case.accuracy.estimate
        with driver.recording_failure():
            driver.prepare()
            driver.march()
            by_default = wanted == "auto" and estimates_if_small and is_small(driver.run)
            outcome = driver.finish(driver.estimate if wanted is True or by_default else None)
    job.terminal.lines(describe_outcome(outcome.summary, job.directory))
    return outcome


def check(case: Case, job: Job) -> None:
    """Find what faults can be found without assembling, and say what would be solved."""
    case, notices = starting_case(case)
    if derives_source(case):
        derivable_modes(case)
    discretisation, _ = discretise(case, job)
    regions, unknowns = discretisation.regions, discretisation.unknowns.count
    list_terms(regions)
    for notice in [*notices, *regions.notices]:
        job.terminal.warn(notice)
    job.terminal.lines([*table_lines(case), ("Check", f"valid, with {unknowns:,} unknowns")])


def discretise(
    case: Case, job: Job, given: Domain | None = None, resumed: Container | None = None
) -> tuple[Discretisation, Adaptation | None]:
    """Make the first mesh, check the case against it, and describe the problem."""
    with job.terminal.working("the mesh"):
        domain, adaptation = create_domain(case.mesh, job.comm, given), None
        if case.accuracy.tolerance:
            adaptation = Adaptation(case, job, domain, given is None, resumed)
        first = adaptation.level.fine if adaptation else Discretisation(case, job.monitor, domain)
    check_names(first.regions)
    job.terminal.lines(describe_problem(first.regions, first.degree))
    return first, adaptation


class Driver:
    """A driver sets a run up. Its caller then asks it to `prepare`, `march` and `finish`.

    It runs `on` the case's own mesh, or on a caller's. A study gives a discretisation instead,
    which is used as it is.
    """

    def __init__(
        self,
        case: Case,
        job: Job,
        on: Domain | Discretisation | None = None,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        self.given, self.job, self.terminal = case, job, job.terminal
        self.choice: Choice | None = None
        self._results: Results | None = None
        self._built_in, warn = not isinstance(on, Domain), warn or job.terminal.warn
        self._flushed = self._saved = 0.0  # on the monitor's clock
        self._latest: Step | Stages | None = None
        self._ended = False  # the last checkpoint is written
        self._resumed: Container | None = None
        self._adaptation: Adaptation | None = None
        if isinstance(on, Discretisation):
            self.run = Run(case, on, warn)
        else:
            self._set_up(on, warn)

    def _set_up(self, domain: Domain | None, warn: Callable[[str], None]) -> None:
        case, self._notices = starting_case(self.given)
        self._resumed = resumed = self._find_checkpoint()
        if resumed:
            case = with_rule_of(resumed.record["problem"], case)
            checkpoint.refuse_another_problem(resumed, case)
        if resumed and not resumed.record["stepper"]["state"]["number"]:
            self._resumed = resumed = None
        if self.job.resume and self.job.directory and not resumed:
            self.terminal.warn(
                f"{self.job.directory} has no step to resume from: starting at t = 0."
            )
        discretisation, self._adaptation = discretise(case, self.job, domain, resumed)
        with self.terminal.working("matrices and the initial value"):
            if resumed:
                self.run = checkpoint.resume(resumed, case, discretisation, warn)
            else:
                self.run = Run(case, discretisation, warn)
        if resumed:
            self.terminal.lines([("Resumed", self._place())])
        elif (projection := self.run.solver.start.projection) != "Ritz":
            self.terminal.lines([("Initial value", f"projected in {projection}")])

    def _find_checkpoint(self) -> Container | None:
        comm, directory = self.job.comm, self.job.directory
        if directory is None:
            return None
        with together(comm):
            refuse_foreign_files(directory)
        if self.job.resume and comm.bcast((directory / checkpoint.NAME).exists()):
            return Container(comm, directory / checkpoint.NAME)
        return None

    def prepare(self, plan: Plan | None = None, seeds: bool = True, fills: bool = True) -> None:
        """Settle the mesh and the steps, and open the files.

        A study may give the plan, with the other arguments of `Run.follow`.
        """
        fresh = self._resumed is None
        if fresh:
            self._start_directory()
        adapted = self._adapt(self._adaptation) if self._adaptation else None
        if not fresh:  # its files were left alone until it was known how the run goes on
            self._start_directory()
        if self.job.directory:
            self._results = Results(self.job.directory, self.run, adapted)
            with self.terminal.working("the output files"):
                self._results.open(self._resumed)
        with self._trial_passes():
            if plan is None:
                plan = self.run.choose_steps()
            else:
                self.run.follow(plan, seeds, fills)
        if self._results and self.run.stepper.state.number < len(plan.grid):
            self._results.write_estimates(None)

    def _start_directory(self) -> None:
        if directory := self.job.directory:
            summary, resumed = self._summary("running"), self._resumed is not None
            if moved := start_directory(directory, self.given, self.run, summary, resumed):
                self.terminal.lines([("Earlier results", f"moved to {moved}")])

    def _adapt(self, adaptation: Adaptation) -> Record:
        with self._trial_passes():
            self.choice, run = adaptation.choose(self.run)
        if self._resumed and run is not self.run:
            run.warn("The steps so far do not meet the tolerance of this run: starting at t = 0.")
            self._resumed = None
        self.run = run
        for notice in self._notices:
            run.warn(notice)
        cells, degree = run.discretisation.domain.cell_count, run.discretisation.degree
        self.terminal.lines([("Final mesh", f"{cells:,} cells, degree {degree}")])
        return adaptation.snapshot(self.choice)

    def _trial_passes(self) -> AbstractContextManager[None]:
        return self.job.monitor.calling(Progress(self.terminal, "Trial passes").update)

    def march(self, check_resolution: bool = True) -> None:
        """Take all the steps."""
        for _ in self._blocks(0, check_resolution):
            pass

    def blocks(self, most: int = 0) -> Generator[Block]:
        """Yield the steps, to a caller who judges the mesh itself. `most` shortens the blocks."""
        return self._blocks(most, check_resolution=False)

    def rows(self, most: int = 0) -> Generator[Row]:
        """Yield u at each row of the series after the first, in the same way."""
        for block in self.blocks(most):
            yield from self.run.series.rows_of(block)

    def _blocks(self, most: int, check_resolution: bool) -> Generator[Block]:
        """Take the steps, and keep the files up to date."""
        run, results = self.run, self._results
        assert run.plan
        resolution = ResolutionCheck(run) if check_resolution else None
        readers = [reader for reader in (results, resolution) if reader]
        blocks = run.blocks(most, results.coming_frames if results else ())
        with Progress(self.terminal, "Step", len(run.plan.grid), run.stepper.state.number) as shown:
            while steps := self._next(blocks):
                for reader in readers:
                    reader.record(steps)
                self._latest = latest = steps[-1]
                now = "" if run.case.time.is_steady else f"t = {latest.interval.time:.6g}"
                shown.update(now, latest.number)
                yield steps
        if resolution:
            resolution.finish()

    def _next(self, blocks: Iterator[Block]) -> Block | None:
        """A step that fails leaves the state before it whole, and that is worth keeping."""
        try:
            with self.job.monitor.calling(self._write_if_due):
                return next(blocks, None)
        except SolveError:
            with suppress(Error):
                self._save()
            raise

    def _write_if_due(self) -> None:
        """The ranks have just agreed on the time, between two blocks."""
        monitor, results, latest = self.job.monitor, self._results, self._latest
        if not (results and latest):
            return
        if 0 < 60 * self.run.case.output.checkpoint_minutes < monitor.clock - self._saved:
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

    def _place(self) -> str:
        number, now = (self.run.series.column(name)[-1] for name in ("step", "time"))
        return f"after step {number:.0f}, at t = {now:.6g}"

    def _summary(self, status: str, peak_mb: float | None = None) -> Record:
        return summarise(self.run, status, self.job.monitor.seconds, peak_mb)

    def finish(self, estimator: Callable[[], Estimates | None] | None) -> Outcome:
        """Write the last files and sum the run up. An adapted run needs no `estimator`."""
        try:
            self._save()
        except SolveError as error:
            raise SolveError(f"At the end, {self._place()}: {error}") from None
        self._ended = True
        choice, solves = self.choice, self.run.ksp_solves  # an estimate's own do not count
        errors = choice.estimates if choice else estimator() if estimator else None
        shortfall = choice.shortfall() if choice else None
        status = "failed" if shortfall else "finished"
        summary = self._summary(status, peak_megabytes(self.job.comm))
        summary |= of_estimates(errors, summary["events"])
        summary |= {"ksp_solves": solves, "accuracy": choice and choice.summary()}
        summary |= {"message": str(shortfall)} if shortfall else {}
        if self._results:
            self._results.close(summary, errors)
        return Outcome(self.run, summary, errors, shortfall)

    def estimate(self) -> Estimates | None:
        """Return the errors of the outputs, and warn if they are large or cannot be found."""
        try:
            with self._trial_passes():
                estimates = estimate(self.run, self._built_in)
        except (InputError, SolveError) as error:
            self.run.warn(f"The error in space could not be estimated. {error}")
            return None
        for warning in estimates.warnings:
            self.run.warn(warning)
        return estimates

    @contextmanager
    def recording_failure(self) -> Iterator[None]:
        """Save a run that is stopped, and say in summary.json why a run has ended early."""
        try:
            try:
                yield
            except StoppedError as stop:
                self._save()
                advice = f" {self._place()}. Go on with --resume"
                raise StoppedError(stop.number, advice) from None
        except Exception as error:
            self._record_failure(error)
            raise

    def _record_failure(self, error: Exception) -> None:
        """Our own errors reach all ranks. Any other may have struck this rank alone."""
        comm, directory, shared = self.job.comm, self.job.directory, isinstance(error, Error)
        peak_mb = peak_megabytes(comm) if shared else None
        if shared:
            self.run.series.complete()
        if directory and (comm.rank == 0 or not shared):
            release_room(directory)
            status = "stopped" if isinstance(error, StoppedError) else "failed"
            with suppress(OSError):
                write_summary(directory, self._summary(status, peak_mb) | {"message": str(error)})
