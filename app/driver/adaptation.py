"""The search for a mesh and steps under accuracy.tolerance, from the start or from a checkpoint."""

from app.accuracy.adaptive import MeshSearch, stored_level, take_up
from app.accuracy.choice import Choice
from app.accuracy.estimates import worst_held
from app.accuracy.measure import Measurement
from app.accuracy.mesh_level import first_level, most_unknowns
from app.base.arrays import Record
from app.case.schema import Case
from app.driver.job import Job
from app.files.checkpoint import state as checkpoint
from app.files.checkpoint.container import Container
from app.run.run import Run
from meshes.domain import Domain
from meshes.fingerprint import alike, fingerprint


class Adaptation:
    """An adaptation searches for a mesh and steps, from the mesh in `level` on."""

    def __init__(
        self, case: Case, job: Job, domain: Domain, built_in: bool, resumed: Container | None
    ) -> None:
        """Start from `domain`, the case's own mesh, or from the mesh that a checkpoint has."""
        self.case, self.terminal, self.first_mesh = case, job.terminal, fingerprint(domain)
        self.stored: Record | None = resumed.record["adapted"] if resumed else None
        if resumed and self.stored:
            if not alike(self.stored["first_mesh"], self.first_mesh):
                raise checkpoint.another_mesh(resumed)
            self.level = stored_level(self.stored, case, domain, job.monitor)
        else:
            self.level = first_level(case, domain, built_in, job.monitor)

    def choose(self, first: Run) -> tuple[Choice, Run]:
        """Search from a run on `level`. Return the choice, and the run that is to follow its plan.

        That is the first one only if it was resumed, and its steps so far are good enough.
        """
        notices: list[str] = []
        most = most_unknowns(self.case, first.comm, self.level.mesh.dimension)
        search = MeshSearch(most, notices.append, self._report)
        if self.stored:
            choice, goes_on = take_up(self.stored, self.level, first, search)
        else:
            choice, goes_on = search.starting_at(self.level), False
        if goes_on:
            run = first
            run.follow(choice.plan, seeds=False)
        else:
            run = Run(self.case, choice.level.fine, first.on_warning)
            run.uncounted = first.uncounted  # the search is part of its work
            run.follow(choice.plan)
        for notice in [*notices, *(choice.estimates.warnings if choice.estimates else ())]:
            run.warn(notice)
        return choice, run

    def snapshot(self, choice: Choice) -> Record:
        """Return what a checkpoint must hold of the choice."""
        return choice.snapshot() | {"first_mesh": self.first_mesh}

    def _report(self, found: Measurement) -> None:
        size = f"{found.best.run.system.unknowns:,} unknowns, {len(found.plan.grid):,} steps"
        error = f"error {worst_held(self.case, found.estimates)}"
        front = "".join(f", and {cause}" for cause in found.unresolved)
        self.terminal.lines([("Refining", f"{size}: {error}{front}")])
