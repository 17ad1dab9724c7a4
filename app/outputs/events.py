"""The first time at which a formula of the columns changes its sign, also within a step."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array, Mask, leading
from app.formulas.symbols import Expr
from app.outputs.columns import ROUND_OFF
from app.stepping.grids import SAME_TIME

DIP = 4.0  # between two values, a formula is taken to dip by at most this times their difference
PARTS, ROUNDS = 16, 14  # a dip is looked at in so many parts, again and again, down to round-off
MOST_APPROACHES = 20
MOST_ZEROS = 200  # of each inner part: each takes a search
WIGGLE = 0.01  # of u: so far it may undershoot a few cells ahead of a front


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


def inner_parts(formula: Expr) -> list[Expr]:
    """Return the arguments and bases in a formula. At a zero of one it may jump, bend or peak."""
    powers = (power for power in formula.atoms(sympy.Pow) if not power.exp.is_negative)  # no poles
    calls = sorted([*formula.atoms(sympy.Function), *powers], key=str)
    return list(dict.fromkeys(part for call in calls for part in call.args if part.free_symbols))


def with_zeros_of(parts: Iterable[EventFormula], formula: EventFormula) -> EventFormula:
    """Add knots at the zeros of these parts and between them, so that a narrow window is seen."""
    zeros = np.unique([time for part in parts for time in islice(_zeros(part, 0), MOST_ZEROS)])
    if not len(new := np.setdiff1d([*zeros, *(zeros[1:] + zeros[:-1]) / 2], formula.times)):
        return formula
    places = np.searchsorted(formula.times, new)
    knots = np.insert(np.arange(len(formula.times)), places, places - 1).tolist()
    return formula._replace(
        times=np.insert(formula.times, places, new),
        values=np.insert(formula.values, places, formula.at(new)),
        noise=np.insert(formula.noise, places, formula.noise[places]),
        after=lambda knot: formula.after(knots[knot]),
    )


def first_event(formula: EventFormula) -> Event:
    """Return the event. A formula that starts at 0 must first leave it."""
    times, values, start = formula.times, formula.values, _departure(formula)
    signs, time = np.sign(values), next(_zeros(formula, start), None)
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


def _departure(formula: EventFormula) -> int:
    """Return the first knot at which the formula has left 0.

    Ahead of a front, u wiggles on any mesh. Such swings are faint beside both u and the next swing.
    """
    start = leading(~(np.abs(formula.values) > formula.noise))
    if not 0 < start < len(formula.values):
        return start
    values, noise = np.nan_to_num(formula.values[start:]), formula.noise[start:]
    turns = 1 + np.flatnonzero(np.diff(np.sign(values)))
    turns = turns[turns <= leading(np.abs(values) <= WIGGLE / ROUND_OFF * noise)]
    if not len(turns):
        return start
    last, sizes = int(turns[-1]), np.abs(values)
    swing = sizes[last : last + leading(values[last:] * values[last] > 0)]
    return start + last if sizes[:last].max() < WIGGLE * swing.max(initial=0) else start


def _zeros(formula: EventFormula, start: int) -> Iterator[float]:
    """Yield the zeros that show in the signs at the knots, from this one on."""
    signs = np.sign(formula.values[start:])
    crosses = (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != signs[1:])
    for knot in (start + np.flatnonzero(crosses)).tolist():
        zero = _zero(formula.after(knot), *formula.times[knot : knot + 2].tolist())
        if zero is not None:
            yield zero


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
        before = np.linspace(left, middle, PARTS // 2, endpoint=False)
        finer = np.vstack([before, np.linspace(middle, right, PARTS // 2)]).T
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
