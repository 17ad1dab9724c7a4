"""Formulas as signals in time. Those that do not split are watched at some points, and bounded."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.bounds import bounds
from app.formulas.evaluate import at_points, at_times
from app.formulas.events import sample_times
from app.formulas.separate import separate
from app.formulas.symbols import MEASURES, Expr, Opaque, T, U

MOST_JUMPS = 1000
BISECTIONS = 50  # of a sampling interval, which takes it down to round-off
ROUND_OFF, NOTICEABLE = 1e-9, 1e-6  # of the greatest value, and of the greatest change
WIDESPREAD = 0.25  # a jump changes at least this share of the points that vary at all
_OF_U = (*MEASURES, U)
# Values at which no formula is likely to vanish.
_ANY_U = dict(zip(_OF_U, map(sympy.Float, (0.7391, 0.4343, 0.5671, 0.6180)), strict=True))


class Signal(NamedTuple):
    """Samples of a scalar that changes whenever a formula does."""

    times: Array
    values: Array
    jumps: tuple[float, ...] = ()  # those of Python functions, which cannot be read from them


class Drivers(NamedTuple):
    """The formulas and signals through which time enters a problem."""

    formulas: list[Expr]
    kirchhoff: Expr
    kernels: list[Expr]
    places: Callable[[], tuple[Array, Array]]  # gives the points and the box of `signals`
    jumps: Sequence[float] = ()  # that a caller has named
    watched: Sequence[Signal] = ()  # of data that have no formula
    reported: Sequence[Expr] = ()  # in t alone: they drive nothing, but outputs must see them
    is_manufactured: bool = False
    has_flow: bool = False


def signals(
    formulas: list[Expr], end: float, points: Array, box: Array, calls: int
) -> Iterator[Signal]:
    """Yield signals that show what the formulas do in time.

    What must be called for one time after another is called about `calls` times. The box has the
    domain's lower and upper corner.
    """
    times = sample_times(formulas, end)
    sparse = np.append(times[: -1 : 1 + len(times) // calls], end)
    for expr in (part for formula in formulas for part in _for_some_u(formula)):
        terms, rest = separate(expr)
        for g, _ in terms:
            yield _watch(g, sparse, points) if _is_python(g) else Signal(times, at_times(g, times))
        if rest != 0:
            yield _watch(rest, sparse, points)
            yield from _envelopes(rest, box, times)


def _envelopes(expr: Expr, box: Array, times: Array) -> Iterator[Signal]:
    """Yield signals of each term's bounds, since a small spot can lie between watched points.

    The bounds come from those of the formula's parts, and take no account of the poles of tan. A
    Python function has none, so a pulse of it that is both brief and small in space can be missed.
    """
    for term in sympy.Add.make_args(expr):
        if not _is_python(term):
            low, high = bounds(term, box, times)
            if np.isfinite(low[1:]).all() and np.isfinite(high[1:]).all():
                yield Signal(times, 2 * high - low)  # it moves with either end, and with both


def _for_some_u(expr: Expr) -> Iterator[Expr]:
    """Yield the formula for some u, and its factors in t alone, whose partners may be 0 there."""
    yield expr.xreplace(_ANY_U)
    for part in sympy.preorder_traversal(expr):
        if part.is_Mul and part.has(*_OF_U):
            yield from (factor for factor in part.args if factor.free_symbols == {T})


def _is_python(expr: Expr) -> bool:
    """Tell whether a formula holds an opaque function other than a table, which has knots."""
    return any(not len(function.knots) for function in expr.atoms(Opaque))


def _watch(expr: Expr, times: Array, points: Array) -> Signal:
    """Return a weighted sum of the formula's values at the points, as a signal."""
    weights = np.random.default_rng(0).uniform(1, 2, points.shape[1])  # no symmetry cancels them
    values = partial(_values, expr, points)
    table = np.array(list(map(values, times)))
    jumps = find_jumps(values, times, table) if _is_python(expr) else ()
    return Signal(times, table @ weights, tuple(jumps))


def _values(expr: Expr, points: Array, time: float) -> Array:
    values = at_points(expr, points, Instant.plain(time))
    return np.where(np.isfinite(values), values, 0.0)


def find_jumps(
    values: Callable[[float], Array], times: Array, table: Array, least: float = 0.0
) -> Iterable[float]:
    """Yield the times of changes that bisection cannot thin out. `table` has the values so far.

    Many of them must change at once, for a front is no jump, and by more than `least`.
    """
    changes, varying = np.abs(np.diff(table, axis=0)).sum(axis=1), np.ptp(table, axis=0) > 0
    around = np.convolve(changes, [1, 0, 1], "same") + ROUND_OFF * np.abs(table).max()
    for i in np.flatnonzero(changes > around.clip(least))[:MOST_JUMPS]:
        (low, high), (before, after) = times[i : i + 2], table[i : i + 2]
        for _ in range(BISECTIONS):
            time = (low + high) / 2
            middle = values(time)
            if np.abs(middle - before).sum() > np.abs(after - middle).sum():
                high, after = time, middle
            else:
                low, before = time, middle
        change = np.abs(after - before)
        sharers = np.count_nonzero(change > NOTICEABLE * change.max())
        if i > 0 and change.sum() > changes[i] / 2 and sharers >= WIDESPREAD * varying.sum():
            yield float(low)
