"""The way through a case's run, for every command and every call from Python."""

from collections.abc import Callable, Generator
from typing import NamedTuple

from app.accuracy.afterwards import estimate, is_small
from app.accuracy.choice import AccuracyError, Choice
from app.accuracy.estimates import Estimates, check_names
from app.accuracy.mesh_level import starting_case
from app.accuracy.resolution import ResolutionCheck
from app.base.arrays import Record
from app.base.errors import InputError, SolveError
from app.case.dump import with_rule_of
from app.case.schema import Case
from app.case.warnings import table_lines
from app.control.plan import Plan
from app.driver.adaptation import Adaptation
from app.driver.fields import KeptFields
from app.driver.job import Job
from app.driver.outcome import describe_outcome
from app.driver.system_driver import SystemDriver
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.files.summary import summarise_estimates
from app.outputs.series import Row
from app.problem.describe import describe_problem
from app.problem.exact import derivable_modes, derives_source
from app.problem.terms import list_terms
from app.run.discretisation import Discretisation, create_domain
from app.run.run import Run
from app.runtime.memory import peak_megabytes
from meshes.domain import Domain


class Outcome(NamedTuple):
    """An outcome is what came of a run. Raise its `shortfall` once the rest has been used."""

    run: Run
    summary: Record
    estimates: Estimates | None
    shortfall: AccuracyError | None
    fields: KeptFields | None


def drive(
    case: Case,
    job: Job,
    domain: Domain | None = None,
    estimates_if_small: bool = False,
    keeps_its_past: bool = False,
) -> Outcome:
    """Take a case to its end, and say what came of it.

    With `estimates_if_small`, accuracy.estimate = "auto" estimates the errors of a small run.
    """
    with job.claimed():
        driver = Driver(case, job, domain, keeps_its_past=keeps_its_past)
        wanted = case.accuracy.estimate
        with driver.recording_failure():
            driver.prepare()
            driver.march()
            by_default = wanted == "auto" and estimates_if_small and is_small(driver.run)
            outcome = driver.finish(driver.estimate if wanted is True or by_default else None)
    job.terminal.lines(describe_outcome(outcome.summary, case, job.directory))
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


class Driver(SystemDriver[Run]):
    """A driver sets a case's run up. Its caller then asks it to `prepare`, `march` and `finish`.

    It runs `on` the case's own mesh, or on a caller's. A study gives a discretisation instead,
    which is used as it is.
    """

    def __init__(
        self,
        case: Case,
        job: Job,
        on: Domain | Discretisation | None = None,
        warn: Callable[[str], None] | None = None,
        keeps_its_past: bool = False,
    ) -> None:
        super().__init__(job, keeps_its_past)
        self._given = case
        self.choice: Choice | None = None
        self._built_in = not isinstance(on, Domain)
        self._adaptation: Adaptation | None = None
        warn = warn or job.terminal.warn
        if isinstance(on, Discretisation):
            self.run = Run(case, on, warn)
        else:
            self._set_up(on, warn)

    def _set_up(self, domain: Domain | None, warn: Callable[[str], None]) -> None:
        """Make the mesh and the run, from the start or from a checkpoint."""
        case, self._notices = starting_case(self._given)
        if resumed := self._find_checkpoint(of_a_form=False):
            case = with_rule_of(resumed.record["problem"], case)
            checkpoint.refuse_another_problem(resumed, case)
        resumed = self._go_on_from(resumed)
        discretisation, self._adaptation = discretise(case, self.job, domain, resumed)
        with self.terminal.working("matrices and the initial value"):
            if resumed:
                self.run = checkpoint.resume(resumed, case, discretisation, warn)
            else:
                self.run = Run(case, discretisation, warn)
        if resumed:
            self.terminal.lines([("Resumed", self._position())])
        elif (projection := self.run.solver.start.projection) != "Ritz":
            self.terminal.lines([("Initial value", f"projected in {projection}")])

    def prepare(self, plan: Plan | None = None, seeds: bool = True, fills: bool = True) -> None:
        """Settle the mesh and the steps, and open the files.

        A study may give the plan, with the other arguments of `Run.follow`.
        """
        fresh = self._resumed is None
        if fresh:
            self._start_directory(self._given)
        adapted = self._adapt(self._adaptation) if self._adaptation else None
        if not fresh:  # its files were left alone until it was known how the run goes on
            self._start_directory(self._given)
        self._open_files({"problem": checkpoint.problem_of(self.run.case), "adapted": adapted})
        with self._trial_passes():
            if plan is None:
                self.run.choose_steps()
            else:
                self.run.follow(plan, seeds, fills)
        self._forget_estimates()

    def _adapt(self, adaptation: Adaptation) -> Record:
        """Take the run that meets the tolerance, and return what a checkpoint keeps of that."""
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

    def march(self, check_resolution: bool = True) -> None:
        """Take all the steps, and perhaps warn if the mesh does not resolve u."""
        resolution = ResolutionCheck(self.run) if check_resolution else None
        for steps in self.blocks():
            if resolution:
                resolution.record(steps)
        if resolution:
            resolution.finish()

    def rows(self, most: int = 0) -> Generator[Row]:
        """Take the steps as `blocks` does, and yield u at each row of the series but the first."""
        for block in self.blocks(most):
            yield from self.run.series.rows_of(block)

    def finish(self, estimator: Callable[[], Estimates | None] | None) -> Outcome:
        """Write the last files and sum the run up. An adapted run needs no `estimator`."""
        self._save_at_the_end()
        choice, solves = self.choice, self.run.ksp_solves  # an estimate's own do not count
        fields = self.fields()
        if choice:
            errors, shortfall = choice.estimates, choice.shortfall()
        else:
            errors, shortfall = estimator() if estimator else None, None
        status = "failed" if shortfall else "finished"
        summary = self._summary(status, peak_megabytes(self.job.comm))
        summary |= summarise_estimates(errors, summary) if errors else {}
        summary |= {"ksp_solves": solves, "accuracy": choice and choice.summary()}
        summary |= {"message": str(shortfall)} if shortfall else {}
        if self._results:
            self._results.close(summary, errors.table() if errors else None)
        return Outcome(self.run, summary, errors, shortfall, fields)

    def estimate(self) -> Estimates | None:
        """Return the errors of the outputs, and warn if they are large or cannot be found."""
        try:
            with self._trial_passes():
                estimates = estimate(
                    self.run, self._built_in, self._given.accuracy.estimate is True
                )
        except (InputError, SolveError) as error:
            self.run.warn(f"The error in space could not be estimated. {error}")
            return None
        for warning in estimates.warnings:
            self.run.warn(warning)
        return estimates
