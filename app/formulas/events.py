"""Where in time a formula jumps, bends or does something brief."""

from collections.abc import Iterable, Iterator, Sequence
from heapq import heappop, heappush
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.formulas.evaluate import at_times, linear_in_time
from app.formulas.symbols import KINKS, Expr, Opaque, Staircase, T, step

# Breakpoints and poles.
APART = 1e-10  # two breakpoints, relative to their time: ten times the hair of an Instant
BISECTIONS = 60  # more than a double has bits
NEARLY = 0.99  # a value of this share of another counts as its equal

# The corners of a table. A turn is the change of the slope at a row.
STRAIGHT = 1e-9  # a turn below this share of the steepest slope is none
SHARP = 0.3  # a turn above this share of the two slopes that it joins is sharp
FEW_BENDS = 100  # a table with more may be sampling a smooth curve, so only sharp turns count
JAGGED = 0.1  # the share of sharp turns from which a table is taken for a noisy record

# Samples: evenly spaced, and CROWD more on each side of a centre, from NEAREST of the run on.
SAMPLES = 2**15
NEAREST, CROWD = 1e-12, 400

# Landmarks.
MOST_LANDMARKS = 5000
OFF_THE_CHORD = 0.1  # between two, a signal is within this share of its range of the chord
NOISE = 1e-12  # of a signal's greatest value
ABOVE_NOISE = 10  # a polynomial magnifies noise
UNSEEN = 1 / 3  # of the tolerance: a feature this low may be stepped over
LEAST_DEGREE, DEGREE = 4, 8  # of the polynomial that the samples between two landmarks are near
# Samples cannot show that a smooth signal is a polynomial to more than FINEST. Below that, a miss
# counts only if it is SPOT times as large as most.
FINEST, SPOT = 1e-5, 20


def breakpoints(formulas: Iterable[Expr], end: float, jumps_only: bool = False) -> list[float]:
    """Return the times inside (0, end) at which a step, a held table, abs, min or max switches."""
    kinds = (Staircase, step) if jumps_only else (Staircase, *KINKS)
    switches = {kink for expr in formulas for kink in expr.atoms(*kinds)}
    timed = (switch for switch in switches if switch.free_symbols == {T})
    return distinct((time for switch in timed for time in _switching_times(switch, end)), end)


def _switching_times(switch: Expr, end: float) -> list[float]:
    argument = switch.args[0]
    if not isinstance(switch, Staircase):  # step and abs switch at 0, min and max at a tie
        return _roots(argument - sum(switch.args[1:]), end)
    knots = switch.knots[1:][np.diff(switch.call(switch.knots)) != 0]
    if (rate := argument.diff(T)).is_number and not argument.has(step, Staircase):
        return list(map(float, (knots - at_times(argument, np.zeros(1))) / float(rate)))
    return [root for knot in knots.tolist() for root in _roots(argument - knot, end)]


def tables(formulas: Iterable[Expr]) -> list[Expr]:
    """Return each call of a measured table whose argument depends on the time alone."""
    calls = (call for expr in formulas for call in expr.atoms(Opaque))
    return [call for call in dict.fromkeys(calls) if len(call.knots) and call.free_symbols == {T}]


def corners(formulas: Iterable[Expr]) -> Iterator[Array]:
    """Yield for each table the times at which it turns, unless it densely samples a smooth curve.

    A corner inside a step can cause the same error in a pass and in one with half the steps, which
    hides it from the estimate. A table that is jagged throughout turns at every row.
    """
    for table in tables(formulas):
        if (rate := table.args[0].diff(T)).is_number and not isinstance(table, Staircase):
            slopes = np.pad(np.diff(table.call(table.knots)) / np.diff(table.knots), 1)
            turns, steepest = np.abs(np.diff(slopes)), np.abs(slopes).max()
            bends = turns > STRAIGHT * steepest
            sharp = bends & (turns > SHARP * (np.abs(slopes[1:]) + np.abs(slopes[:-1])))
            smooth = bends.sum() > FEW_BENDS and sharp.sum() < JAGGED * bends.sum()
            start = at_times(table.args[0], np.zeros(1))
            yield np.sort((table.knots[sharp if smooth else bends] - start) / float(rate))


def distinct(times: Iterable[float], end: float) -> list[float]:
    """Return, in order, the times inside (0, end) that are not too close to be told apart."""
    kept = [0.0]
    for time in sorted(times):
        if kept[-1] * (1 + APART) < time < end * (1 - APART):
            kept.append(time)
    return kept[1:]


def _roots(expr: Expr, end: float) -> list[float]:
    """Return the root of a line, or else the changes of sign that samples up to `end` show."""
    if line := linear_in_time(expr):
        return [-line[1] / line[0]]
    times = sample_times([expr], end)[1:]
    positive = at_times(expr, times) > 0
    (changes,) = np.nonzero(positive[:-1] != positive[1:])
    low, high = times[changes], times[changes + 1]
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        same = (at_times(expr, middle) > 0) == positive[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return [float(root) for root in low]


def sample_times(formulas: list[Expr], end: float) -> Array:
    """Return times dense enough to show every feature of the formulas.

    They crowd around 0 and around each t₀ that appears as t − t₀, and hold the rows of tables.
    """
    centres, groups = {0.0}, [np.linspace(0, end, SAMPLES + 1)]
    for part in {part for expr in formulas for part in sympy.preorder_traversal(expr)}:
        if line := linear_in_time(part):
            centres.add(-line[1] / line[0])
    for table in tables(formulas):
        first, last = at_times(table.args[0], np.array([0, end]))
        groups.append(end * (table.knots - first) / (last - first or 1))
    near = end * np.geomspace(NEAREST, 1, CROWD)
    groups += [centre + np.concatenate([-near, [0], near]) for centre in centres]
    times = np.unique(np.concatenate(groups))
    return times[(times >= 0) & (times <= end)]


def landmarks(
    times: Array,
    signal: Array,
    tolerance: float,
    known: Sequence[float] = (),
    jumps: Sequence[float] = (),
) -> Array:
    """Return times between which the signal has no feature that matters at this tolerance.

    Between two of them it is within a tenth of its range of the chord. It is also close to a
    polynomial, which tells a low pulse from the gentle bend of whatever it sits on. Its size is
    taken from its median, so a constant beneath it changes nothing. The `known` times need no
    finding, and are not returned; nor are the samples on both sides of the `jumps`.
    """
    signal = np.where(np.isfinite(signal), signal, 0.0)
    base = np.quantile(signal, 0.5, weights=np.gradient(times), method="inverted_cdf")
    noise = NOISE * np.abs(signal).max()
    mean = np.trapezoid(np.abs(signal - base), times) / times[-1]
    coarse = OFF_THE_CHORD * np.ptp(signal) + noise
    fine = UNSEEN * tolerance * mean + ABOVE_NOISE * noise
    plain = max(fine, UNSEEN * FINEST * mean)
    beside = (_nearest(times, np.array(jumps))[:, None] + [-1, 0, 1]).clip(0, len(times) - 1)
    given = np.unique(np.r_[0, _nearest(times, np.array(known)), beside.ravel(), len(times) - 1])
    off_the_chords = np.abs(signal - np.interp(times, times[given], signal[given]))
    (bent,) = np.nonzero(np.maximum.reduceat(off_the_chords, given[:-1]) > min(coarse, fine))
    marks, pending = {0, len(times) - 1}, [(0.0, int(given[i]), int(given[i + 1])) for i in bent]
    while pending and len(marks) < MOST_LANDMARKS + len(given):
        _, a, b = heappop(pending)
        x, y = (times[a : b + 1] - times[a]) / (times[b] - times[a]), signal[a : b + 1]
        gaps = _off_the_chord(x, y)
        if gaps.max() > coarse or (gaps.max() > fine and _hides_a_feature(x, y, fine, plain)):
            # Of corners that are about as far off, the middle one keeps the recursion shallow.
            (far,) = np.nonzero(gaps > NEARLY * gaps.max())
            corner = a + int(far[len(far) // 2])
            marks.add(corner)
            heappush(pending, (-gaps.max(), a, corner))
            heappush(pending, (-gaps.max(), corner, b))
    return times[sorted(marks)]


def _off_the_chord(x: Array, y: Array) -> Any:
    """Return each sample's distance from the line through those at x = 0 and x = 1."""
    return np.abs(y - np.interp(x, [0, 1], y[[0, -1]]))


def _nearest(times: Array, wanted: Array) -> Any:
    """Return the index of the time that is nearest to each wanted one."""
    later = np.searchsorted(times, wanted).clip(1, len(times) - 1)
    return later - (wanted - times[later - 1] < times[later] - wanted)


def _hides_a_feature(x: Array, y: Array, fine: float, plain: float) -> bool:
    """Tell whether a polynomial misses the samples: by `plain`, or by `fine` at one spot."""
    if len(x) < 2 * LEAST_DEGREE:  # too few samples to tell
        return bool(_off_the_chord(x, y).max() > max(fine, OFF_THE_CHORD * np.ptp(y)))
    degree = min(len(x) // 2, DEGREE)
    nodes = np.unique(np.searchsorted(x, (1 - np.cos(np.linspace(0, np.pi, degree + 1))) / 2))
    fit = np.polyfit(2 * x[nodes] - 1, y[nodes] - y[0], len(nodes) - 1, full=True)[0]
    misses = np.abs(y - y[0] - np.polyval(fit, 2 * x - 1))
    return bool(misses.max() > min(plain, max(fine, SPOT * np.quantile(misses, 0.75))))


def first_pole(time_factors: Iterable[Expr], end: float, alpha: float) -> float | None:
    """Find the first t₀ at which a time factor, and so u, grows like (t₀ − t)^(−α) or faster."""
    poles = []
    for g in time_factors:
        bases = [power.base for power in g.atoms(sympy.Pow) if power.exp.is_negative]
        bases += [sympy.cos(*tangent.args) for tangent in g.atoms(sympy.tan)]
        for root in (root for base in bases if base.has(T) for root in _roots(base, end)):
            if 0 < root <= end:
                near, far = np.abs(at_times(g, root * (1 - np.array([1e-10, 1e-7]))))
                if near > NEARLY * 1000**alpha * far:  # it is 1,000 times as near
                    poles.append(root)
    return min(poles, default=None)
