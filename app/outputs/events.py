"""The first time at which a formula of the columns changes its sign, also within a step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Mask, leading
from app.stepping.grids import SAME_TIME

DIP = 4.0  # between two values, a formula is taken to dip by at most this times their difference
PARTS, ROUNDS = 16, 14  # a dip is looked at in so many parts, again and again, down to round-off
MOST_APPROACHES = 20


class Event(NamedTuple):
    """An event has a time if it has occurred. Before that it `approaches` 0 at these times."""

    time: float | None
    approaches: Array


class EventFormula(NamedTuple):
    """An event's formula is known at the knots, with its round-off there, and between them."""

    times: Array
    values: Array
    noise: Array
    at: Callable[[Array], Array]  # any times
    after: Callable[[int], Callable[[float], float]]  # one time at once, from this knot to the next


def first_event(formula: EventFormula) -> Event:
    """Return the event. A formula that starts at 0 must first leave it."""
    times, values = formula.times, formula.values
    start = leading(~(np.abs(values) > formula.noise))
    signs = np.sign(values)
    (crossings,) = np.nonzero(signs[start:-1] * signs[start + 1 :] <= 0)
    zeros = (
        _zero(formula.after(knot), *times[knot : knot + 2].tolist())
        for knot in (start + crossings).tolist()
    )
    time = next((zero for zero in zeros if zero is not None), None)
    stop = len(times) if time is None else int(np.searchsorted(times, time))
    dips = start + np.flatnonzero(_is_least(values[start:stop], ends=time is None))
    around = np.minimum(dips[:, None] + [-1, 0, 1], len(times) - 1)
    bottoms, depths, before = _bottoms(
        formula.at, times[around], signs[dips, None] * values[around]
    )
    for dip in np.flatnonzero(depths <= 0).tolist():
        zero = _zero(lambda t: float(formula.at(np.array([t]))[0]), before[dip], bottoms[dip])
        if zero is not None:
            time, bottoms, depths = zero, bottoms[:dip], depths[:dip]
            break
    return Event(time, bottoms[np.argsort(depths)[:MOST_APPROACHES]])


def _is_least(values: Array, ends: bool) -> Mask:
    """Return which values are nearer to 0 than their neighbours, with the last if it `ends` all."""
    sizes = np.concatenate([[0.0], np.abs(values), [np.inf if ends else 0.0]])
    is_least = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:])
    return np.asarray(is_least)


def _bottoms(at: Callable[[Array], Array], times: Array, sizes: Array) -> tuple[Array, ...]:
    """Follow each dip, given by three points, for as long as it may still reach 0.

    Return the time and the size at its lowest or first negative point, and the time before that.
    """
    times, sizes, rows = times.copy(), sizes.copy(), np.arange(len(times))
    for _ in range(ROUNDS):
        rise = np.nan_to_num(sizes[:, ::2] - sizes[:, 1:2]).max(axis=1, initial=0)
        if not len(open_ := rows[(sizes[:, 1] > 0) & (sizes[:, 1] < DIP * rise)]):
            break
        left, middle, right = times[open_].T
        finer = np.hstack(
            [
                np.linspace(left, middle, PARTS // 2, False).T,
                np.linspace(middle, right, PARTS // 2).T,
            ]
        )
        values = at(finer.ravel()).reshape(finer.shape)
        values *= np.sign(values[:, PARTS // 2, None])
        lowest = np.nan_to_num(values, nan=np.inf).clip(0).argmin(axis=1)
        picked = (lowest[:, None] + [-1, 0, 1]).clip(0, PARTS - 1)
        times[open_], sizes[open_] = (np.take_along_axis(a, picked, 1) for a in (finer, values))
    return times[:, 1], sizes[:, 1], times[:, 0]


def _zero(value: Callable[[float], float], start: float, stop: float) -> float | None:
    """Return the zero between two times, or None where the sign changes at a pole."""
    from scipy.optimize import brentq  # slow to import

    ends = value(start), value(stop)
    if not ends[0] * ends[1] < 0:  # the step is too short to hold a time
        return float(stop)
    time = float(brentq(value, start, stop, xtol=SAME_TIME * stop))
    return time if abs(value(time)) <= max(map(abs, ends)) else None
