"""The steps that a run is to take, and by which method."""

from dataclasses import dataclass, replace

import numpy as np

from app.base.arrays import Record
from app.base.errors import SolveError
from app.stepping.grids import SMALLEST, Grid, Interval, TimeSegment
from app.stepping.radau.stepper import HALVINGS
from app.stepping.radau.tableau import Radau, radau

MORE_STAGES = 2  # of a companion. Odd numbers keep the sign of a mode that decays
# Of a step that joins two grids, the share that must be left. The paper's schemes need steps of
# like length. Radau's do not, and at their order a longer step would miss the tolerance.
SHORTEST_JOIN, SHORTEST_RADAU_JOIN = 0.6, 0.01
FINER_OPENING = np.array([1 / 64, 1 / 16, 1 / 4])  # the shares at which a companion divides one


@dataclass(frozen=True)
class Plan:
    """A plan is a grid to step along. Its failure is raised once the steps have been written."""

    grid: Grid
    radau: Radau | None = None  # or else the scheme that the case names
    estimate: float | None = None  # the greatest error in time, over `change`
    failure: SolveError | None = None
    change: float | None = None  # the greatest ‖u − u₀‖, if the steps were chosen
    solver_tolerance: float = 1.0  # if the change is so small that it needs a lower one
    reference: "Plan | None" = None  # Radau's steps, that those of another scheme were checked by

    @property
    def halvings(self) -> int:
        """A chosen step that fails, as on another mesh or for other values, may be halved."""
        return 0 if self.change is None else HALVINGS

    def reaches(self, end: float) -> bool:
        """Return whether the steps go on to this time, whatever their error."""
        last = self.grid.segments[-1]
        return bool(last.end == end and last.offsets[-1] == last.end - last.origin)

    def continued(self, steps: int, later: "Plan") -> "Plan":
        """Return the first steps of this plan, and then those of one to a later end."""
        shortest = SHORTEST_RADAU_JOIN if self.radau else SHORTEST_JOIN
        grid = self.grid.continued(steps, later.grid, shortest)
        return replace(later, grid=grid, radau=self.radau, estimate=None)

    def with_more_stages(self) -> "Plan":
        """Return the companion of chosen Radau steps. More stages do little for an opening."""
        assert self.radau
        segments = tuple(map(_with_finer_opening, self.grid.segments))
        finer = radau(self.radau.stages + MORE_STAGES)
        return replace(self, grid=Grid(segments), radau=finer, estimate=None, failure=None)

    def snapshot(self) -> Record:
        """Return what a checkpoint holds of the plan."""
        return {
            "grid": self.grid.snapshot(),
            "stages": self.radau and self.radau.stages,
            "estimate": self.estimate,
            "failure": str(self.failure or ""),
            "change": self.change,
            "solver_tolerance": self.solver_tolerance,
        }

    @classmethod
    def restored(cls, record: Record) -> "Plan":
        """Return the plan of a snapshot. Formats 1 and 2 have no Radau steps."""
        return cls(
            Grid.restored(record["grid"]),
            radau(record["stages"]) if record.get("stages") else None,
            record["estimate"],
            SolveError(record["failure"]) if record["failure"] else None,
            record.get("change"),
            record.get("solver_tolerance", 1.0),
        )


def companion_steps(interval: Interval) -> list[Interval]:
    """Return the steps in which a companion takes this one."""
    if not interval.is_opening or interval.stop * FINER_OPENING[0] < SMALLEST:
        return [interval]
    stops = [*(interval.stop * FINER_OPENING).tolist(), interval.stop]
    return [interval._replace(start=a, stop=b) for a, b in zip([0.0, *stops], stops, strict=False)]


def _with_finer_opening(segment: TimeSegment) -> TimeSegment:
    origin, end, offsets, at_a_corner = segment
    parts = companion_steps(Interval(origin, 0.0, float(offsets[1]), end, at_a_corner))
    if len(parts) == 1:
        return segment
    return segment._replace(offsets=np.append([part.start for part in parts], offsets[1:]))
