"""The times at which columns peak between the samples. Errors are measured there too."""

import numpy as np

from app.accuracy.gaps import FLOOR, scales
from app.accuracy.trial import Trial
from app.base.arrays import Array
from app.outputs.reports.peaks import overshoots
from meshes.reference import Indices

LESSER = 0.1  # of a column's greatest change: a smaller swing to the other side is no peak
OPENING_STEPS = 2  # u is no polynomial in them, so what is read there is not held
FAINTEST = 1e-6  # of others of its kind, for a column that the tolerance names. Else it is FLOOR


def with_peaks(trial: Trial) -> Trial:
    """Return the trial with a further row for each time at which some column is at an extreme."""
    run, series = trial.run, trial.run.series
    if run.case.time.is_steady:
        return trial
    first = series.columns.places["time"] + 1
    times, count = series.knots[:, first - 1], series.knots.shape[1] - first
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(series.knots[:, first:] - trial.start, posinf=0, neginf=0)
    changes[0] = 0
    for place, name in enumerate(series.names[first:] if run.case.output.extremes else ()):
        changes[overshoots(series, name), place] = 0
    is_named = np.isin(
        [output.name for output in trial.outputs[:count]], run.case.accuracy.of or []
    )
    least = np.maximum(
        np.where(is_named, FAINTEST, FLOOR) * scales(trial)[:count],
        LESSER * np.abs(changes).max(axis=0),
    )
    segments, in_a_step = trial.grid.segments, (len(times) - 1) // len(trial.grid)
    firsts = in_a_step * np.cumsum([0, *(len(segment.offsets) - 1 for segment in segments[:-1])])
    starts = firsts[[not segment.at_a_corner for segment in segments]]
    peaks, begun = [], in_a_step * min(OPENING_STEPS, len(trial.grid))
    for sign in (1, -1):
        tops = begun + (sign * changes[begun:]).argmax(axis=0)
        heights = sign * changes[tops, np.arange(count)]
        sampled = np.nan_to_num(sign * trial.changes[:, 0, :count]).max(axis=0)
        for column in np.flatnonzero((heights > least) & (heights > (1 + FLOOR) * sampled)):
            rise = sign * changes[: tops[column] + 1, column]
            if trial.outputs[column].kind.value_of_u or not _leaps(rise, starts, in_a_step):
                peaks.append((times[tops[column]], column))
    if not peaks:
        return trial
    when, rows = np.unique([time for time, _ in peaks], return_inverse=True)
    counts = np.zeros((len(when), len(trial.outputs)), dtype=bool)
    counts[rows, [column for _, column in peaks]] = True
    return trial.read_at(np.append(trial.times, when), np.vstack([trial.counts, counts]))


def _leaps(rise: Array, starts: Indices, in_a_step: int) -> bool:
    """Whether a column gets half-way to its peak at once. After a jump, an inflow has no limit."""
    start = starts[starts < len(rise) - 1][-1]
    return bool(rise[start] < rise[-1] / 2 <= np.abs(rise[start : start + in_a_step + 1]).max())
