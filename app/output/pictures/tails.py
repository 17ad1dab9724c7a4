"""Whether a curve has a tail that linear axes would hide, and of which kind."""

import numpy as np

from app.base.arrays import Array

START = 0.01  # of the run: a singular start lies before this
FLAT = 0.05  # of a curve's height: below this, a linear axis shows little
# Over [T/4, T/2], the logarithm of a power falls as much as over [T/2, T], and that of an
# exponential half as much. This lies between the two.
POWER_LIKE = 0.75
NOTICEABLE = 0.05  # of a curve's range
SINGULAR = 10  # a start that is so many times higher than all the rest is cut off


def after_the_start(time: Array, values: Array) -> Array:
    return values[..., time >= START * time[-1]]


def starts_singular(time: Array, values: Array) -> bool:
    greatest = np.nanmax(np.abs(values), initial=0)
    later = np.nanmax(np.abs(after_the_start(time, values)), initial=0)
    return bool(0 < SINGULAR * later < greatest)


def onset(time: Array, values: Array) -> float:
    """When it has first moved noticeably from its initial value."""
    moved = np.abs(values - values[0]) > NOTICEABLE * np.ptp(values)
    return float(time[moved][0] if moved.any() else time[-1])


def has_tail(time: Array, values: Array) -> bool:
    """It keeps its sign from its peak on, and is small throughout the second half of the run."""
    if len(values) < 2 or not np.isfinite(values).all():
        return False
    sizes = np.abs(values)
    signs = np.sign(values[sizes.argmax() :])
    small = sizes[time >= time[-1] / 2].max() < FLAT * sizes.max()
    falls = sizes[-1] < np.interp(time[-1] / 2, time, sizes)
    return bool(small and falls and (signs == signs[0]).all())


def has_power_tail(time: Array, values: Array) -> bool:
    if not has_tail(time, values):
        return False
    sizes = np.interp(time[-1] * np.array([0.25, 0.5, 1]), time, np.abs(values))
    with np.errstate(all="ignore"):
        earlier, later = -np.diff(np.log(sizes))
    return bool(earlier > POWER_LIKE * later)
