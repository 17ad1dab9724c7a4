"""The times at which columns peak between the samples. Errors are measured there too."""

from collections.abc import Iterator

import numpy as np

from app.accuracy.gaps import FLOOR, scales
from app.accuracy.trial import Trial, compared_columns
from app.base.arrays import Array
from app.outputs.reports.peaks import overshoots
from app.stepping.grids import Grid
from meshes.reference import Indices

LESSER = 0.1  # of a column's greatest change: a smaller swing to the other side is no peak
OPENING_STEPS = 2  # u is no polynomial in them, so what is read there is not held
FAINTEST = 1e-6  # of its scale: the least peak of a column in accuracy.of. For others it is FLOOR


def with_peaks(trial: Trial) -> Trial:
    """Return the trial with a further row for each time at which some column is at an extreme."""
    if trial.run.case.time.is_steady or not (peaks := list(_peaks(trial))):
        return trial
    times, columns = zip(*peaks, strict=True)
    when, rows = np.unique(times, return_inverse=True)
    counts = np.zeros((len(when), len(trial.outputs)), dtype=bool)
    counts[rows, columns] = True
    return trial.read_at(np.append(trial.times, when), np.vstack([trial.counts, counts]))


def _peaks(trial: Trial) -> Iterator[tuple[float, int]]:
    """Yield the time and the column of each top or trough that goes beyond all samples."""
    series, changes = trial.run.series, _changes(trial)
    times, count = series.knots[:, series.columns.places["time"]], changes.shape[1]
    in_a_step = (len(times) - 1) // len(trial.grid)  # rows
    starts = in_a_step * _steps_before_jumps(trial.grid)
    begun, least = in_a_step * min(OPENING_STEPS, len(trial.grid)), _least_heights(trial, changes)
    for sign in (1, -1):
        tops = begun + (sign * changes[begun:]).argmax(axis=0)
        heights = sign * changes[tops, np.arange(count)]
        sampled = np.nan_to_num(sign * trial.changes[:, 0, :count]).max(axis=0)
        for column in np.flatnonzero((heights > least) & (heights > (1 + FLOOR) * sampled)):
            rise = sign * changes[: tops[column] + 1, column]
            if trial.outputs[column].kind.value_of_u or not _leaps(rise, starts, in_a_step):
                yield times[tops[column]], int(column)


def _changes(trial: Trial) -> Array:
    """Return the columns' changes since t = 0 at each knot, with 0 where they are not to count."""
    series, compared = trial.run.series, compared_columns(trial.run.series.columns)
    with np.errstate(invalid="ignore"):
        changes: Array = np.nan_to_num(series.knots[:, compared] - trial.start, posinf=0, neginf=0)
    changes[0] = 0
    if trial.run.case.output.extremes:
        for place, name in enumerate(series.names[compared]):
            changes[overshoots(series, name), place] = 0
    return changes


def _least_heights(trial: Trial, changes: Array) -> Array:
    """Return for each column the change that a peak must exceed."""
    count = changes.shape[1]
    names = [output.name for output in trial.outputs[:count]]
    shares = np.where(np.isin(names, trial.run.case.accuracy.of or []), FAINTEST, FLOOR)
    least: Array = np.maximum(shares * scales(trial)[:count], LESSER * np.abs(changes).max(axis=0))
    return least


def _steps_before_jumps(grid: Grid) -> Indices:
    """Return how many steps lie before t = 0, and before each later jump in the data."""
    before = np.cumsum([0, *(len(segment.offsets) - 1 for segment in grid.segments[:-1])])
    return before[[not segment.at_a_corner for segment in grid.segments]]


def _leaps(rise: Array, starts: Indices, in_a_step: int) -> bool:
    """Tell whether a column gets half-way to its peak in the first step after a jump.

    An inflow does, as it has no limit there. That is no peak.
    """
    start = starts[starts < len(rise) - 1][-1]
    return bool(rise[start] < rise[-1] / 2 <= np.abs(rise[start : start + in_a_step + 1]).max())
