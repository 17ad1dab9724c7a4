"""Where in time a formula jumps, bends or does something brief."""

from collections.abc import Iterable

import numpy as np
import sympy

from app.arrays import Array
from app.formulas.evaluate import at_times, linear_in_time
from app.formulas.symbols import KINKS, Expr, Opaque, T, step

SAMPLES = 2**15


def breakpoints(formulas: Iterable[Expr], end: float, jumps_only: bool = False) -> list[float]:
    """The times inside (0, end) at which a step, abs, min or max of time switches."""
    kinds = (step,) if jumps_only else KINKS
    switches = {kink for expr in formulas for kink in expr.atoms(*kinds)}
    levels = [s.args[0] - sum(s.args[1:]) for s in switches if s.free_symbols == {T}]
    distinct = [0.0]
    for time in sorted(root for level in levels for root in _roots(level, end)):
        if distinct[-1] * (1 + 1e-10) < time < end * (1 - 1e-10):
            distinct.append(time)
    return distinct[1:]


def _roots(expr: Expr, end: float) -> list[float]:
    if line := linear_in_time(expr):
        return [-line[1] / line[0]]
    times = sample_times([expr], end)[1:]
    positive = at_times(expr, times) > 0
    (changes,) = np.nonzero(positive[:-1] != positive[1:])
    low, high = times[changes], times[changes + 1]
    for _ in range(60):
        middle = (low + high) / 2
        same = (at_times(expr, middle) > 0) == positive[changes]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return [float(root) for root in low]


def sample_times(formulas: Iterable[Expr], end: float) -> Array:
    """Times dense enough to show every feature of the formulas.

    They crowd around 0 and around each t₀ that appears as t − t₀, and hold the rows of tables.
    """
    centres, groups = {0.0}, [np.linspace(0, end, SAMPLES + 1)]
    for part in {part for expr in formulas for part in sympy.preorder_traversal(expr)}:
        if line := linear_in_time(part):
            centres.add(-line[1] / line[0])
        if isinstance(part, Opaque) and len(part.knots) and part.free_symbols == {T}:
            first, last = at_times(part.args[0], np.array([0, end]))
            groups.append(end * (part.knots - first) / (last - first or 1))
    near = end * np.geomspace(1e-12, 1, 400)
    groups += [centre + np.concatenate([-near, [0], near]) for centre in centres]
    times = np.unique(np.concatenate(groups))
    return times[(times >= 0) & (times <= end)]


def landmarks(times: Array, signals: Iterable[Array]) -> Array:
    """The corners of a polygon that follows each signal to a tenth of its range."""
    corners = {0, len(times) - 1}
    for raw in signals:
        signal = np.where(np.isfinite(raw), raw, 0.0)
        slack, pending = 0.1 * np.ptp(signal) + 1e-12 * np.abs(signal).max(), [(0, len(times) - 1)]
        while pending and len(corners) < 5000:
            a, b = pending.pop()
            chord = np.interp(times[a:b], times[[a, b]], signal[[a, b]])
            gaps = np.abs(signal[a:b] - chord)
            # Of corners that are about as far off, the middle one keeps the recursion shallow.
            (far,) = np.nonzero(gaps > max(slack, 0.99 * gaps.max()))
            if len(far):
                corner = a + int(far[len(far) // 2])
                corners.add(corner)
                pending += [(a, corner), (corner, b)]
    return times[sorted(corners)]


def first_pole(courses: Iterable[Expr], end: float, alpha: float) -> float | None:
    """The first time towards which a course grows like (t₀ − t)^(−α) or faster: so must u."""
    poles = []
    for g in courses:
        bases = [power.base for power in g.atoms(sympy.Pow) if power.exp.is_negative]
        for root in (root for base in bases if base.has(T) for root in _roots(base, end)):
            if 0 < root <= end:
                near, far = np.abs(at_times(g, root * (1 - np.array([1e-10, 1e-7]))))
                poles += [root] * bool(near > 0.99 * 1000**alpha * far)
    return min(poles, default=None)
