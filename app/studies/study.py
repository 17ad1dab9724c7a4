"""What a sweep and a fit share: a team, a directory, a terminal and a summary."""

import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

from mpi4py import MPI

from app.accuracy.start import starting_case
from app.accuracy.targets import check_names
from app.base.arrays import Record
from app.base.errors import Error, InputError
from app.case.keys import locate
from app.case.load import with_values
from app.case.schema import Case
from app.output.describe import describe_problem
from app.output.directory import claimed, release_room
from app.output.tables import as_text
from app.output.terminal import Terminal
from app.run.discretisation import Discretisation
from app.runtime.environment import one_thread
from app.runtime.parallel import together
from app.runtime.signals import StoppedError
from app.studies.runner import Runner, Values
from app.studies.study_files import StudyFiles
from app.studies.team import Team

# Up to here, a run's time goes into its small steps, which ranks cannot share.
MOST_UNKNOWNS_ALONE = 50_000


@dataclass(frozen=True)
class Place:
    """Where a study runs, writes and speaks. Without a directory it writes nothing."""

    comm: MPI.Comm
    directory: Path | None
    resume: bool
    terminal: Terminal


def place_for(
    comm: MPI.Comm | None, output: str | Path | None, resume: bool, progress: bool
) -> Place:
    """From the arguments of the Python entries."""
    if resume and output is None:
        raise InputError("resume needs output, the directory that holds the study.")
    comm = MPI.COMM_WORLD if comm is None else comm
    talks = progress and comm.rank == 0
    directory = None if output is None else locate(output, Path.cwd())
    return Place(comm, directory, resume, Terminal(talks, talks))


def place_of_command(case: Case, resume: bool, quiet: bool) -> Place:
    comm = MPI.COMM_WORLD
    terminal = Terminal(talks=comm.rank == 0 and not quiet, warns=comm.rank == 0)
    return Place(comm, case.output.directory, resume, terminal)


@dataclass
class Study:
    """It lives on rank 0. Its counts and its time go on from those of a resumed study."""

    team: Team
    files: StudyFiles | None
    terminal: Terminal
    began: float
    warnings: list[str] = field(default_factory=list)

    @property
    def earlier(self) -> list[Record]:
        return self.files.earlier if self.files else []

    def warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)
            self.terminal.warn(text)

    def note(self, entry: Record) -> None:
        if self.files:
            self.files.note(entry | {"cost": self.cost()})

    def cost(self) -> Record:
        before = self.earlier[-1]["cost"] if self.earlier else {}
        return {
            "runs": before.get("runs", 0) + self.team.runs,
            "ksp_solves": before.get("ksp_solves", 0) + self.team.ksp_solves,
            "seconds": round(before.get("seconds", 0) + time.monotonic() - self.began, 3),
        }

    def summary(self, of_a_run: Record) -> Record:
        whole = {"ranks": self.team.comm.size, "peak_mb": round(self.team.peak_megabytes())}
        return of_a_run | whole | self.cost() | {"warnings": list(self.warnings)}

    def show(self, rows: list[list[str]]) -> None:
        self.terminal.paragraph(as_text(rows))

    def draw(self, name: str, draw: Callable[[Path], None]) -> None:
        """The packages for pictures are optional, and the numbers must not be lost for them."""
        if self.files:
            try:
                with self.files.writing(name) as path:
                    draw(path)
            except ModuleNotFoundError as error:
                self.warn(f"{name} is not drawn, since {error.name} is not installed.")

    def describe_cost(self) -> tuple[str, str]:
        cost = self.cost()
        counts = (cost["runs"], "run"), (cost["ksp_solves"], "KSP solve")
        phrases = [f"{count:,} {noun}{'' if count == 1 else 's'}" for count, noun in counts]
        return "Cost", ", ".join([*phrases, f"{cost['seconds']:.1f} s"])


def conduct[T](
    case: Case, first: Values, problem: Record, place: Place, work: Callable[[Study], T]
) -> T:
    """Set up for the values `first`, and do the work. `problem` is what a resume must share."""
    comm, directory, terminal, began = place.comm, place.directory, place.terminal, time.monotonic()

    def lead() -> T:
        files = StudyFiles(directory, problem, place.resume, terminal) if directory else None
        study = Study(team, files, terminal, began)
        try:
            result = work(study)
        except Error as error:
            _record_failure(study, error)
            if files and isinstance(error, StoppedError):
                raise StoppedError(error.number, ". Go on with --resume") from None
            raise
        if files:
            terminal.lines([("Files", f"{directory}: {', '.join(files.written())}")])
        return result

    with one_thread(), claimed(comm, directory) if directory else nullcontext():
        team = Team(comm, Runner(case, _discretise(with_values(case, first), place)))
        return team.conduct(lead)


def _discretise(case: Case, place: Place) -> Discretisation:
    """For all ranks together; or, if it proves small, for each rank alone."""
    comm, terminal = place.comm, place.terminal
    case, _ = starting_case(case)
    with terminal.working("the mesh"):
        shared = Discretisation(case, comm)
    check_names(shared.regions)
    terminal.lines(describe_problem(shared.regions, shared.degree))
    if comm.size == 1 or shared.unknowns.count > MOST_UNKNOWNS_ALONE:
        return shared
    terminal.lines([("Ranks", f"{comm.size}, each with runs of its own")])
    with together(comm):
        return Discretisation(case, MPI.COMM_SELF)


def _record_failure(study: Study, error: Error) -> None:
    if study.files:
        status = "stopped" if isinstance(error, StoppedError) else "failed"
        release_room(study.files.directory)
        with suppress(Error):
            study.files.write_summary(study.summary({"status": status, "message": str(error)}))
