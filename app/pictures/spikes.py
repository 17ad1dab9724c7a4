"""After t = 0 or a jump, an inflow has a spike with no limit. It must not flatten its panel."""

from typing import Any

import numpy as np

from app.base.arrays import Array, Mask

START = 0.01  # of the run: a spike lasts no longer
OF_A_PAUSE = 0.1  # nor longer than this share of the time until the next jump
RESTART = 0.05  # a step that is shorter than this share of the last one follows a jump
AT_ONCE = 2  # rows after a jump, within which a spike is at its highest
FLATTENING = 5  # a spike that is so many times higher than all the rest is cut off


def after_the_start(time: Array) -> Mask:
    """Return which rows lie beyond a spike at t = 0."""
    return np.asarray(time >= START * time[-1])


def _beyond_later_spikes(time: Array, curves: Array) -> Mask:
    """Return which rows lie in no spike after a jump. A peak that takes its time is none."""
    steps, sizes = np.diff(time), np.nan_to_num(np.abs(curves)).max(axis=0)
    falls = np.append(False, steps[1:] < RESTART * steps[:-1])
    (jumps,) = np.nonzero(falls & (time[:-1] > 0))
    pauses = np.diff(time[jumps], append=time[-1])
    ends = np.searchsorted(time, time[jumps] + np.minimum(START * time[-1], OF_A_PAUSE * pauses))
    is_calm = np.ones(len(time), dtype=bool)
    for first, end in zip((jumps + 1).tolist(), ends.tolist(), strict=True):
        if end > first and sizes[first:end].argmax() < AT_ONCE:
            is_calm[first:end] = False
    return is_calm


def without_spikes(time: Array, curves: Array, since: float) -> Mask:
    """Return which rows lie in no spike.

    Logarithmic time, which begins at `since`, is there to show the start. So it keeps that.
    """
    return _beyond_later_spikes(time, curves) & (time >= since if since else after_the_start(time))


def flattens(curves: Array, kept: Mask) -> bool:
    """Tell whether the other rows would flatten those that are kept."""
    greatest, calm = (np.nanmax(np.abs(own), initial=0) for own in (curves, curves[:, kept]))
    return bool(0 < FLATTENING * calm < greatest)


def cut_off_spikes(axes: Any, time: Array, curves: Array, since: float = 0.0) -> bool:
    """Fit the axes to the curves without their spikes, and tell whether that cuts any off."""
    kept = without_spikes(time, curves, since)
    if not flattens(curves, kept):
        return False
    low, high = np.nanmin(curves[:, kept], initial=0), np.nanmax(curves[:, kept], initial=0)
    axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    return flattens(curves[:, time >= since], kept[time >= since])
