"""The errors that a run reports, and which of them are held to the tolerance."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from app.accuracy.gaps import ABOVE_ZERO, FLOOR, ROUND_OFF, near_misses, scales, sizes
from app.accuracy.times import report_times
from app.accuracy.trial import Trial, compared_outputs
from app.base.arrays import Array, Mask, Record
from app.base.errors import InputError, shorten, suggestion
from app.case.schema import Case
from app.case.values import FOREVER
from app.outputs.columns import Columns
from app.outputs.kinds import EVENT, FIELD, INFLOW, PEAK, Kind, Output
from app.problem.regions import Regions
from app.run.round_off import FINEST_CHANGE

# Shares of a quantity's scale, which is the size of the others of its kind.
NOISE = 1e-9  # the linear solver leaves this much in a quantity that is 0
LAST_DIGITS = 1e-11  # after many steps, so much may be round-off in any problem
MOST_LISTED = 40  # names of columns, in a message
BLURRED = 3.0  # a quantity within this many errors of 0 cannot be told from 0


class Worst(NamedTuple):
    """This is a quantity's greatest error relative to its size, and when it has it."""

    error: float
    output: Output
    time: float
    is_peak: bool

    @property
    def place(self) -> str:
        """This names the quantity, and its time if it has one."""
        at = f" at its peak near t = {self.time:.4g}" if self.is_peak else f" at t = {self.time:g}"
        when = "" if self.output.kind.timeless or self.time == FOREVER else at
        return shorten(self.output.name) + when

    def __str__(self) -> str:
        return f"{self.error:.1e}, in {self.place}"


@dataclass(frozen=True)
class Estimates:
    """Estimates are absolute errors, from space and time together."""

    outputs: list[Output]  # as a trial's
    reports: int  # so many rows are at the report times. The others are at peaks
    times: Array
    errors: Array  # (time, output)
    relative: Array  # the same over each one's size; 0 where that says nothing
    space: float  # the greatest error of u in L² that is due to the mesh, over the greatest ‖u‖
    zeros: tuple[str, ...] = ()  # held quantities that were taken for zero
    warnings: tuple[str, ...] = ()  # the run keeps these, so no snapshot does

    def table(self) -> dict[str, Array]:
        """Return the columns of estimates.csv."""
        times, errors = self.times[: self.reports], self.errors[: self.reports]
        columns = zip(self.outputs, errors.T, strict=True)
        return {"time": np.where(times == FOREVER, np.inf, times)} | {
            o.name: errors for o, errors in columns if not o.kind.timeless
        }

    def at_the_end(self) -> dict[str, float]:
        """Return each column's last error."""
        return {name: float(errors[-1]) for name, errors in self.table().items() if name != "time"}

    def of_kind(self, kind: Kind) -> dict[str | None, float]:
        """Return the last errors of the outputs of this kind, such as events, by their subjects."""
        last = zip(self.outputs, self.errors[self.reports - 1].tolist(), strict=True)
        return {output.subject: error for output, error in last if output.kind == kind}

    def worst(self, among: Mask) -> list[Worst]:
        """Return the worst of each chosen output, with the poorest first."""
        rows, errors = self.relative.argmax(axis=0).tolist(), self.relative.max(axis=0).tolist()
        found = (
            Worst(error, output, self.times[row], is_peak=row >= self.reports)
            for error, output, row in zip(errors, self.outputs, rows, strict=True)
        )
        return sorted(compress(found, among), key=lambda w: (w.error, w.output.name), reverse=True)

    def snapshot(self) -> Record:
        """Return the estimates as a checkpoint holds them."""
        arrays = {"times": self.times, "errors": self.errors, "relative": self.relative}
        names = {"names": [output.name for output in self.outputs], "zeros": list(self.zeros)}
        return {**names, **arrays, "space": self.space}

    @classmethod
    def restored(cls, record: Record, case: Case) -> "Estimates":
        """Return the estimates of a snapshot, for the case that they were made of."""
        named = (Output.named(name, case.output.own_names) for name in record["names"][:-1])
        numbers = {key: record[key] for key in ("times", "errors", "relative", "space")}
        zeros = tuple(record.get("zeros", ()))  # formats 1 and 2 have none
        return cls([*named, Output(FIELD)], len(report_times(case)), **numbers, zeros=zeros)


def worst_held(case: Case, estimates: Estimates) -> Worst:
    """Return the greatest relative error among the quantities that the tolerance holds."""
    return estimates.worst(held(case, estimates.outputs))[0]


def estimates_of(trial: Trial, space: Array, time: Array, tolerance: float) -> Estimates:
    """Add a trial's errors up. `tolerance` decides what is negligible in a quantity that is 0."""
    # Every value has some round-off, though two runs may agree to the last bit.
    errors = space + time + ROUND_OFF / 100 * _magnitudes(trial)
    relative = np.nan_to_num(tolerance * errors / allowed(trial, errors, tolerance))
    of_field = space[trial.samples, -1].max() / (trial.run.series.column("l2_norm").max() or 1.0)
    reports = len(report_times(trial.run.case))
    return Estimates(trial.outputs, reports, trial.times, errors, relative, float(of_field))


def round_off_in(trial: Trial) -> Array:
    """Return the errors that the run's round-off leaves, as (time, quantity)."""
    share = trial.run.round_off
    if share <= 1:
        return np.asarray(share * sizes(trial)[:, 0])
    # The change itself may have been lost, and then says nothing of how large it should be.
    return np.asarray(sizes(trial)[:, 0] + min(share * FINEST_CHANGE, 1) * _magnitudes(trial))


def taken_for_zero(trial: Trial, errors: Array, tolerance: float) -> Iterator[tuple[str, str]]:
    """Yield each held quantity that is negligible rather than known, with a sentence on that.

    Unless it is named, one that is exactly 0 is left out, as is the amount through a closed wall.
    """
    case, later = trial.run.case, trial.samples
    size, errors = sizes(trial)[later, 0], np.nan_to_num(errors[later])
    is_unknown = (errors > tolerance * size) | ((size == 0) & bool(case.accuracy.of))
    is_zero = is_unknown.any(axis=0) & held(case, trial.outputs)
    for place in np.flatnonzero(is_zero).tolist():
        name, value = trial.outputs[place].name, _magnitudes(trial)[later, place].max()
        bound = max((size + errors)[:, place].max(), ROUND_OFF * value)
        what = f"the change in {shorten(name)}" if value > bound else shorten(name)
        yield (
            name,
            f"accuracy.of: {what} was taken for zero, so no relative error holds for it. At the "
            f"report times it is within {bound:.1g} of 0.",
        )


def limit_by_round_off(trial: Trial, estimates: Estimates, worst: Worst) -> str | None:
    """Return a sentence, if this error is no greater than round-off could make it."""
    place, round_off = trial.outputs.index(worst.output), trial.run.solver.round_off
    error = estimates.errors[estimates.relative[:, place].argmax(), place]
    scale = max(scales(trial)[place], _magnitudes(trial)[:, place].max())
    name = shorten(worst.output.name)
    if error <= LAST_DIGITS * scale:
        return f"For {name} that is round-off: {error / scale:.0e} of the greatest of its kind."
    if error <= round_off.share * scale:
        return f"For {name} that may be round-off: {round_off.cause}"
    return None


def warn_of_near_misses(trial: Trial, *others: Trial) -> Iterator[str]:
    """Yield a warning for each event that may have occurred before the time that it is given."""
    misses = {event: miss for other in others for event, miss in near_misses(trial, other).items()}
    for event, (time, distance) in misses.items():
        yield (
            f"output.events.{shorten(event.subject)}: a near miss. At t = {time:.4g} its formula "
            f"is {distance:.1g} from 0, which is within its error, so it may have occurred there."
        )


def held(case: Case, outputs: list[Output]) -> Mask:
    """Return for each output whether the tolerance holds it."""
    wanted = case.accuracy.of
    if wanted is None:
        also = INFLOW if case.time.is_steady else None  # in the place of its amount
        return _with_peaks(outputs, [output.kind.held or output.kind == also for output in outputs])
    if not wanted:
        raise InputError("accuracy.of: the list is empty. Name a column, or remove the key.")
    names = [str(output.subject) if output.kind == EVENT else output.name for output in outputs]
    for name in wanted:
        if name not in names:
            raise InputError(
                f'accuracy.of: there is no column "{shorten(name)}".{suggestion(name, names)} '
                f"There are: {', '.join(map(shorten, names[:MOST_LISTED]))}."
            )
    return _with_peaks(outputs, [name in wanted for name in names])


def _with_peaks(outputs: list[Output], chosen: list[bool]) -> Mask:
    """Return which outputs are chosen, or are the peak of a column that is."""
    peaks = {Output(PEAK, output.name) for output in compress(outputs, chosen)}
    return np.logical_or(chosen, [output in peaks for output in outputs])


def check_names(regions: Regions) -> None:
    """Refuse at once what `accuracy.of` cannot mean."""
    held(regions.case, compared_outputs(Columns(regions)))


def allowed(trial: Trial, errors: Array, tolerance: float) -> Array:
    """Return the error that meets a tolerance, as (report time, quantity).

    No relative error can be asked of a quantity that is zero throughout. It is enough to show that
    it is negligible beside the others of its kind, or, if it was named, that it is mere noise.
    """
    size, later, errors = sizes(trial)[:, 0], trial.samples, np.nan_to_num(errors)
    blurred = size <= BLURRED * errors
    blurred[later] = size[later].max(axis=0) <= BLURRED * errors[later].max(axis=0)
    share = NOISE if trial.run.case.accuracy.of else max(FLOOR * tolerance, NOISE)
    least = np.maximum(blurred * share * scales(trial), ROUND_OFF * _magnitudes(trial) + ABOVE_ZERO)
    return np.where(trial.counts, np.maximum(tolerance * size, least), np.inf)


def _magnitudes(trial: Trial) -> Array:
    return np.nan_to_num(np.abs(trial.values[:, 0]))
