"""The mesh, the degree and the steps that an adaptive run has settled on."""

from typing import NamedTuple

from app.accuracy.estimates import Estimates, worst_held
from app.accuracy.mesh_level import MeshLevel
from app.base.arrays import Record
from app.base.errors import SolveError
from app.case.dump import as_data
from app.case.schema import Case
from app.control.plan import Plan
from app.outputs.kinds import Output

NO_LIMIT = (
    " Where two boundaries meet with different values, the inflow through each is infinite. If so "
    "here, name other columns in accuracy.of."
)


class AccuracyError(SolveError):
    """The tolerance is out of reach. From Python, `result` is the best run, with its errors."""

    result: object = None


class Choice(NamedTuple):
    """A choice is a mesh and a plan, with their errors unless the plan ends in a failure."""

    level: MeshLevel
    plan: Plan
    estimates: Estimates | None = None
    margin: float = 1.0  # the greatest that a held quantity's error in space was given
    obstacle: str | None = None  # why the tolerance was not met

    def summary(self) -> Record | None:
        """Return the summary's "accuracy": what was asked for, what was reached, and where."""
        if self.estimates is None:
            return None
        worst = worst_held(self.level.case, self.estimates)
        return {
            "tolerance": self.level.case.accuracy.tolerance,
            "met": self.obstacle is None,
            "reached": worst.error,
            "where": worst.place,
            "zero": list(self.estimates.zeros),
        }

    @property
    def verdict(self) -> str | None:
        """This says why the tolerance is not met, unless it is."""
        if not (self.obstacle and self.estimates):
            return None
        tolerance = self.level.case.accuracy.tolerance
        return f"accuracy.tolerance = {tolerance:g} cannot be reached: {self.obstacle}"

    def shortfall(self) -> AccuracyError | None:
        """Return the error to raise once the best run's results are written, if there is one."""
        if not (self.verdict and self.estimates):
            return None
        worst = worst_held(self.level.case, self.estimates)
        return AccuracyError(
            f"{self.verdict} The results are those of the best run, whose greatest relative error "
            f"is about {worst}.{NO_LIMIT if self._may_be_infinite(worst.output) else ''}"
        )

    def _may_be_infinite(self, output: Output) -> bool:
        values = {part.value.expr for part in self.level.case.boundary.values() if part.value}
        return output.kind.crosses_boundary and len(values) > 1 and self.level.mesh.dimension > 1

    def snapshot(self) -> Record:
        """Return what a checkpoint holds of the choice. The plan is stored with the run."""
        return {
            "mesh": self.level.mesh.snapshot(),
            "degree": self.level.degree,
            "estimates": self.estimates and self.estimates.snapshot(),
            "margin": self.margin,
            "obstacle": self.obstacle,
            "question": question(self.level.case),
        }


def question(case: Case) -> str:
    """Return all that a choice depends on, and that a resumed run may change."""
    data = as_data(case)
    asked = [data["output"].get(key) for key in ("samples", "quantities", "events")]
    asked += [case.output.peaks] if case.output.peaks else []  # earlier releases had none
    return repr([data["accuracy"], asked, case.time.end, case.time.max_steps])
