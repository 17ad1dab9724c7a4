"""What a sweep and a fit share: a team, a directory, a terminal and a summary."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI

from app.accuracy.estimates import check_names
from app.accuracy.mesh_level import starting_case
from app.base.arrays import Record
from app.base.errors import Error
from app.case.load import with_values
from app.case.schema import Case
from app.case.warnings import unused_parameters
from app.driver.job import Job
from app.files.directory import RESULTS, describe_files, release_room
from app.files.tables import as_json
from app.problem.describe import describe_problem
from app.run.discretisation import Discretisation
from app.runtime.environment import one_thread
from app.runtime.monitor import Monitor
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.runtime.terminal import Line, Terminal
from app.studies.runner import Runner, Values
from app.studies.study_files import JOURNAL, StudyFiles
from app.studies.team import Team

# Up to here, a run's time goes into its small steps, which ranks cannot share.
MOST_UNKNOWNS_ALONE = 50_000


@dataclass
class Study:
    """A study lives on rank 0. If it is resumed, its counts and its time go on."""

    team: Team
    files: StudyFiles | None
    terminal: Terminal
    monitor: Monitor
    picture_format: str
    warnings: list[str] = field(default_factory=list)

    @property
    def earlier(self) -> list[Record]:
        """Return the journal's entries from before the study was resumed."""
        return self.files.earlier if self.files else []

    def warn(self, text: str) -> None:
        """Keep a warning and show it, unless it has been given before."""
        if text not in self.warnings:
            self.warnings.append(text)
            self.terminal.warn(text)

    def note(self, entry: Record) -> None:
        """Add an entry to the journal, with the cost so far."""
        if self.files:
            self.files.note(entry | {"cost": self.cost()})

    def cost(self) -> Record:
        """Return the runs, the KSP solves and the seconds so far."""
        before = self.earlier[-1]["cost"] if self.earlier else {}
        return {
            "runs": before.get("runs", 0) + self.team.runs,
            "ksp_solves": before.get("ksp_solves", 0) + self.team.ksp_solves,
            "seconds": round(before.get("seconds", 0) + self.monitor.seconds, 3),
        }

    def summary(self, of_a_run: Record) -> Record:
        """Return one run's summary, with the cost and the warnings of the whole study."""
        whole = {"ranks": self.team.comm.size, "peak_mb": round(self.team.peak_megabytes())}
        return of_a_run | whole | self.cost() | {"warnings": list(self.warnings)}

    def write_summary(self, summary: Record) -> None:
        """Write summary.json, if the study has a directory."""
        if self.files:
            self.files.write_text("summary.json", as_json(summary))

    def draw(self, name: str, figure: Callable[[], Any]) -> None:
        """Write a picture, if the study has a directory."""
        name = f"{name}.{self.picture_format}"
        if self.files:
            with self.files.writing(name) as path, drawing(name, self.warn):
                figure().savefig(path)

    def describe_cost(self) -> Line:
        """Return the terminal's line on the cost."""
        cost = self.cost()
        counts = (cost["runs"], "run"), (cost["ksp_solves"], "KSP solve")
        phrases = [f"{count:,} {noun}{'' if count == 1 else 's'}" for count, noun in counts]
        return "Cost", ", ".join([*phrases, f"{cost['seconds']:.1f} s"])


@contextmanager
def drawing(name: str, warn: Callable[[str], None]) -> Iterator[None]:
    """Warn if an optional package for a picture is missing: the numbers must not be lost for it."""
    try:
        yield
    except ModuleNotFoundError as error:
        warn(f"{name} is not drawn, since {error.name} is not installed.")


def conduct[T](
    cases: Mapping[str, Case], first: Values, problem: Record, job: Job, work: Callable[[Study], T]
) -> T:
    """Set up the first case for these values, and do the work. A resume shares the `problem`."""
    directory, terminal = job.directory, job.terminal
    start = with_values(next(iter(cases.values())), first)

    def lead() -> T:
        files = StudyFiles(directory, problem, job.resume, terminal) if directory else None
        study = Study(team, files, terminal, job.monitor, job.picture_format)
        for warning in unused_parameters(start):
            study.warn(warning)
        try:
            result = work(study)
        except Error as error:
            _record_failure(study, error)
            if files and isinstance(error, StoppedError):
                raise StoppedError(error.number, ". Go on with --resume") from None
            raise
        if directory:
            terminal.lines([describe_files(directory, (n for n in RESULTS if n != JOURNAL))])
        return result

    with one_thread(), job.claimed():
        team = Team(job.comm, Runner(cases, _discretise(start, job)))
        return team.conduct(lead)


def _discretise(case: Case, job: Job) -> Discretisation:
    """Return a discretisation that all ranks share; or, if it is small, one for each alone."""
    comm, terminal = job.comm, job.terminal
    case, _ = starting_case(case)
    with terminal.working("the mesh"):
        shared = Discretisation(case, job.monitor)
    check_names(shared.regions)
    terminal.lines(describe_problem(shared.regions, shared.degree))
    if comm.size == 1 or shared.unknowns.count > MOST_UNKNOWNS_ALONE:
        return shared
    terminal.lines([("Ranks", f"{comm.size}, each with runs of its own")])
    with together(comm):
        return Discretisation(case, Monitor(MPI.COMM_SELF))


def _record_failure(study: Study, error: Error) -> None:
    if study.files:
        status = "stopped" if isinstance(error, StoppedError) else "failed"
        release_room(study.files.directory)
        with suppress(Error):
            study.write_summary(study.summary({"status": status, "message": str(error)}))
