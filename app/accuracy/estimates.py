"""The errors that a run reports, and which of them are held to the tolerance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from app.accuracy.gaps import FLOOR, ROUND_OFF, scales, sizes
from app.accuracy.trial import Trial, compared_outputs
from app.base.arrays import Array, Mask, Record
from app.base.errors import InputError, shorten, suggestion
from app.case.schema import Case
from app.case.values import FOREVER
from app.outputs.columns import Columns
from app.outputs.kinds import EVENT, FIELD, INFLOW, Output
from app.problem.regions import Regions

NOISE = 1e-9  # of others of its kind: the linear solver leaves this much in a quantity that is 0
BLURRED = 3.0  # a quantity within this many errors of 0 cannot be told from 0


class Worst(NamedTuple):
    """This is a quantity's greatest error relative to its size, and when it has it."""

    error: float
    output: Output
    time: float

    @property
    def place(self) -> str:
        """This names the quantity, and the time unless it is an event."""
        when = "" if self.output.kind == EVENT or self.time == FOREVER else f" at t = {self.time:g}"
        return shorten(self.output.name) + when

    def __str__(self) -> str:
        return f"{self.error:.1e}, in {self.place}"


@dataclass(frozen=True)
class Estimates:
    """Estimates are absolute errors, from space and time together."""

    outputs: list[Output]  # as a trial's
    times: Array
    errors: Array  # (time, output)
    relative: Array  # the same over each one's size; 0 where that says nothing
    space: float  # the greatest error of u in L² that is due to the mesh, over the greatest ‖u‖

    def table(self) -> dict[str, Array]:
        """Return the columns of estimates.csv."""
        columns = zip(self.outputs, self.errors.T, strict=True)
        return {"time": np.where(self.times == FOREVER, np.inf, self.times)} | {
            o.name: errors for o, errors in columns if o.kind != EVENT
        }

    def at_the_end(self) -> dict[str, float]:
        """Return each column's last error."""
        return {name: float(errors[-1]) for name, errors in self.table().items() if name != "time"}

    def of_events(self) -> dict[str | None, float]:
        """Return the error of each event's time."""
        last = zip(self.outputs, self.errors[-1].tolist(), strict=True)
        return {output.subject: error for output, error in last if output.kind == EVENT}

    def worst(self, among: Mask) -> list[Worst]:
        """Return the worst of each chosen output, with the poorest first."""
        each = zip(self.relative.T, self.outputs, among, strict=True)
        found = [Worst(float(e.max()), o, float(self.times[e.argmax()])) for e, o, on in each if on]
        return sorted(found, key=lambda worst: (worst.error, worst.output.name), reverse=True)

    def snapshot(self) -> Record:
        """Return the estimates as a checkpoint holds them."""
        arrays = {"times": self.times, "errors": self.errors, "relative": self.relative}
        return {"names": [output.name for output in self.outputs], **arrays, "space": self.space}

    @classmethod
    def restored(cls, record: Record, case: Case) -> "Estimates":
        """Return the estimates of a snapshot, for the case that they were made of."""
        named = (Output.named(name, case.output.quantities) for name in record["names"][:-1])
        numbers = (record[key] for key in ("times", "errors", "relative", "space"))
        return cls([*named, Output(FIELD)], *numbers)


def worst_held(case: Case, estimates: Estimates) -> Worst:
    """Return the greatest relative error among the quantities that the tolerance holds."""
    return estimates.worst(held(case, estimates.outputs))[0]


def estimates_of(trial: Trial, space: Array, time: Array, tolerance: float) -> Estimates:
    """Add a trial's errors up. `tolerance` decides what is negligible in a quantity that is 0."""
    # Every value has some round-off, though two runs may agree to the last bit.
    errors = space + time + ROUND_OFF / 100 * _magnitudes(trial)
    relative = np.nan_to_num(tolerance * errors / allowed(trial, errors, tolerance))
    of_field = space[trial.times > 0, -1].max() / (trial.run.series.column("l2_norm").max() or 1.0)
    return Estimates(trial.outputs, trial.times, errors, relative, float(of_field))


def held(case: Case, outputs: list[Output]) -> Mask:
    """Return for each output whether the tolerance holds it."""
    wanted = case.accuracy.of
    if wanted is None:
        also = INFLOW if case.time.is_steady else None  # in the place of its amount
        return np.array([output.kind.held or output.kind == also for output in outputs])
    if not wanted:
        raise InputError("accuracy.of: the list is empty. Name a column, or remove the key.")
    names = [str(output.subject) if output.kind == EVENT else output.name for output in outputs]
    for name in wanted:
        if name not in names:
            raise InputError(
                f'accuracy.of: there is no column "{shorten(name)}".{suggestion(name, names)} '
                f"There are: {', '.join(map(shorten, names[:40]))}."
            )
    return np.isin(names, wanted)


def check_names(regions: Regions) -> None:
    """Refuse at once what `accuracy.of` cannot mean."""
    held(regions.case, compared_outputs(Columns(regions)))


def allowed(trial: Trial, errors: Array, tolerance: float) -> Array:
    """Return the error that meets a tolerance, as (report time, quantity).

    No relative error can be asked of a quantity that is zero throughout. It is enough to show that
    it is negligible beside the others of its kind, or, if it was named, that it is mere noise.
    """
    case, size, later = trial.run.case, sizes(trial)[:, 0], trial.times > 0
    blurred = size[later].max(axis=0) <= BLURRED * np.nan_to_num(errors[later]).max(axis=0)
    share = NOISE if case.accuracy.of else max(FLOOR * tolerance, NOISE)
    negligible = blurred * share * scales(trial, case.equation.greatest_order)
    least = np.maximum(negligible, ROUND_OFF * _magnitudes(trial) + 1e-300)
    return np.where(later[:, None], np.maximum(tolerance * size, least), np.inf)


def _magnitudes(trial: Trial) -> Array:
    return np.nan_to_num(np.abs(trial.values[:, 0]))
