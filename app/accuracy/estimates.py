"""The errors that a run reports."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.accuracy import targets
from app.accuracy.trial import EVENT, Trial
from app.base.arrays import Array, Mask, Record
from app.base.errors import shorten
from app.case.schema import Case


class Worst(NamedTuple):
    """A quantity's greatest error relative to its size, and when it has it."""

    error: float
    name: str
    time: float

    @property
    def place(self) -> str:
        when = "" if self.name.startswith(EVENT) else f" at t = {self.time:g}"
        return shorten(self.name) + when

    def __str__(self) -> str:
        return f"{self.error:.1e}, in {self.place}"


@dataclass(frozen=True)
class Estimates:
    """Absolute errors, from space and time together."""

    names: list[str]  # as a trial's
    times: Array
    errors: Array  # (time, name)
    relative: Array  # the same over each one's size; 0 where that says nothing
    space: float  # the greatest error of u in L² that is due to the mesh, over the greatest ‖u‖

    def table(self) -> dict[str, Array]:
        """The columns of estimates.csv."""
        columns = zip(self.names, self.errors.T, strict=True)
        return {"time": self.times} | {n: e for n, e in columns if not n.startswith(EVENT)}

    def at_the_end(self) -> dict[str, float]:
        return {name: float(errors[-1]) for name, errors in self.table().items() if name != "time"}

    def of_events(self) -> dict[str, float]:
        last = zip(self.names, self.errors[-1].tolist(), strict=True)
        return {name.removeprefix(EVENT): error for name, error in last if name.startswith(EVENT)}

    def worst(self, among: Mask) -> list[Worst]:
        """For each of the chosen names, the poorest first."""
        each = zip(self.relative.T, self.names, among, strict=True)
        found = [Worst(float(e.max()), n, float(self.times[e.argmax()])) for e, n, on in each if on]
        return sorted(found, reverse=True)

    def snapshot(self) -> Record:
        return dict(vars(self))


def worst_held(case: Case, estimates: Estimates) -> Worst:
    return estimates.worst(targets.held(case, estimates.names))[0]


def estimates_of(trial: Trial, space: Array, time: Array, tolerance: float) -> Estimates:
    """`tolerance` decides what is negligible in a quantity that is zero throughout."""
    errors = space + time + targets.round_off(trial)
    relative = np.nan_to_num(tolerance * errors / targets.allowed(trial, errors, tolerance))
    of_field = space[trial.times > 0, -1].max() / (trial.run.series.column("l2_norm").max() or 1.0)
    return Estimates(trial.names, trial.times, errors, relative, float(of_field))
