"""A job's side of `accuracy.tolerance`: the first mesh, the search, and what the user is told."""

from collections.abc import Callable

from mpi4py import MPI

from app.accuracy.adaptive import Search
from app.accuracy.choice import Choice
from app.accuracy.estimates import worst_held
from app.accuracy.measure import Measurement
from app.accuracy.resumed import stored_stage, take_up
from app.accuracy.start import first_stage, most_unknowns, starting_case
from app.accuracy.trial import Tick
from app.base.arrays import Record
from app.case.schema import Case
from app.model.domain import create_domain
from app.output.checkpoint import state as checkpoint
from app.output.checkpoint.container import Container
from app.output.terminal import Terminal
from app.run.run import Run, start_run
from meshes.domain import Domain
from meshes.fingerprint import alike, fingerprint


class Adaptation:
    """`domain` is the case's own mesh, and `stage` the one to start or to go on with."""

    def __init__(self, case: Case, domain: Domain, built_in: bool, resumed: Container | None):
        self.case, self.first_mesh = case, fingerprint(domain)
        self.stored: Record | None = resumed.record["adapted"] if resumed else None
        if resumed and self.stored:
            if not alike(self.stored["first_mesh"], self.first_mesh):
                raise checkpoint.another_mesh(resumed)
            self.stage = stored_stage(self.stored, case, domain)
        else:
            self.stage = first_stage(case, domain, built_in)

    def choose(self, run: Run, terminal: Terminal, tick: Tick) -> tuple[Choice, Run]:
        """From a run on `stage`: the choice, and the run that is to follow its plan.

        That is the given one only if it was resumed, and its steps so far are good enough.
        """
        notices: list[str] = []
        most = most_unknowns(self.case, run.comm, self.stage.mesh.dimension)
        search = Search(most, tick, notices.append, _teller(terminal))
        if self.stored:
            choice, goes_on = take_up(self.stored, self.stage, run, search)
        else:
            choice, goes_on = search.starting_at(self.stage), False
        if goes_on:
            run.plan = choice.plan
        else:
            run = Run(self.case, choice.stage.fine, run.on_warning)
            run.follow(choice.plan, lambda: tick(run))
        for notice in notices:
            run.warn(notice)
        return choice, run

    def snapshot(self, choice: Choice) -> Record:
        return choice.snapshot() | {"first_mesh": self.first_mesh}


def silent_run(case: Case, comm: MPI.Comm, given: Domain | None) -> tuple[Run, Choice | None]:
    """A run that is ready for its first step, on an adapted mesh if the case has a tolerance."""
    case, _ = starting_case(case)
    domain = create_domain(case.mesh, comm, given)
    if case.accuracy.tolerance is None:
        return start_run(case, comm, domain), None
    adaptation = Adaptation(case, domain, given is None, None)
    first = Run(case, adaptation.stage.fine)
    choice, run = adaptation.choose(first, Terminal(False, False), lambda _: None)
    return run, choice


def _teller(terminal: Terminal) -> Callable[[Measurement], None]:
    def tell(found: Measurement) -> None:
        size = f"{found.best.run.model.unknowns:,} unknowns, {2 * len(found.grid):,} steps"
        error = f"error {worst_held(found.stage.case, found.estimates)}"
        front = ", and a front is not resolved" if found.fronts.max() > 1 else ""
        terminal.lines([("Refining", f"{size}: {error}{front}")])

    return tell
