"""Fractional derivatives and convolutions of a formula in t, for manufactured sources."""

import math
from itertools import pairwise

import numpy as np
import sympy

from app.base.arrays import Array, Map
from app.base.instant import HAIR, Instant, TimeFactor, one_by_one
from app.base.quadrature import integrate
from app.formulas.evaluate import at_instant, at_times, evaluator
from app.formulas.events import breakpoints, landmarks, sample_times
from app.formulas.symbols import Expr, T, mittag_leffler

type Piece = tuple[float, float, float]  # its start, its length, and the time since its end

LEAST_JUMP = 1e-7  # relative to a formula's greatest value
FLOOR = 1e-3  # relative to its median: errors are not judged against anything smaller
FEATURE_TOLERANCE = 1e-3  # features of this relative height get cuts of their own, if brief
BRIEF = 50  # a feature is brief if it lasts less than its time divided by this
NEAR_A_BREAK = 1000  # within the run's length divided by this, a breakpoint serves as its cut


def power_of_time(term: Expr) -> tuple[float, float] | None:
    """Return (c, p) if the term is c t^p."""
    factor, power = term.as_coeff_exponent(T)
    return (float(factor), float(power)) if factor.is_number and power.is_number else None


def caputo(g: Expr, alpha: float, end: float) -> TimeFactor:
    """Return D^α g of a continuous g: in closed form for powers and modes, else by quadrature."""
    if alpha > 1:
        terms = sympy.Add.make_args(g)
        modes = [term for term in terms if term.has(mittag_leffler) and _closed_caputo(term, alpha)]
        of_modes = at_instant(sympy.Add(*(_closed_caputo(term, alpha) for term in modes)))
        of_rest = caputo((g - sympy.Add(*modes)).diff(T), alpha - 1, end)
        return lambda now: of_modes(now) + of_rest(now)
    if alpha == 1:
        return at_instant(g.diff(T))
    forms = {term: _closed_caputo(term, alpha) for term in sympy.Add.make_args(g)}
    closed = at_instant(sympy.Add(*(form for form in forms.values() if form is not None)))
    rest = sympy.Add(*(term for term, form in forms.items() if form is None))
    if rest == 0:
        return closed
    slope, cuts = rest.diff(T), _cuts(rest, end)
    rate, size = at_instant(slope), _size(rest, end) / end**alpha

    def derivative(now: Instant) -> float:
        # Taking g'(t) out of the last piece tames the kernel as α nears 1.
        pieces, present = _pieces(cuts, now), rate(now)
        total = present * pieces[-1][1] ** (1 - alpha) / (1 - alpha)
        total += _convolve(lambda r: r**-alpha, slope, pieces[-1:], size, present)
        total += _convolve(lambda r: r**-alpha, slope, pieces[:-1], size)
        return float(closed(now) + total / math.gamma(1 - alpha))

    return one_by_one(derivative)


def first_jump(g: Expr, end: float) -> float | None:
    """Find where a switch first makes g jump, as step(t − 1) does and step(t − 1)·(t − 1) not."""
    value = at_instant(g)
    with np.errstate(all="ignore"):
        size = np.nanmax(np.abs(at_times(g, sample_times([g], end))), initial=0)
        for time in breakpoints([g], end, jumps_only=True):
            jump = value(Instant.within(time, 0, end)) - value(Instant.within(0, time, time))
            if abs(jump) > LEAST_JUMP * size:
                return time
    return None


def _closed_caputo(term: Expr, alpha: float) -> Expr | None:
    """Return D^α of a power c t^p or of a mode c E_α(λ t^α), and None for any other term."""
    if power := power_of_time(term):
        c, p = power
        ratio = math.exp(math.lgamma(p + 1) - math.lgamma(p + 1 - alpha)) if p > 0 else 0
        return c * ratio * T ** (p - alpha)
    mode = term.as_coeff_Mul()[1]
    if isinstance(mode, mittag_leffler) and (inner := power_of_time(mode.args[2])):
        is_a_mode = float(mode.args[0]) == inner[1] == alpha and float(mode.args[1]) == 1
        return inner[0] * term if is_a_mode else None
    return None


def convolution(b: Expr, g: Expr, end: float) -> TimeFactor:
    """Return ∫₀ᵗ b(t − τ) g(τ) dτ: in closed form for powers, else by quadrature."""
    first, second = ([power_of_time(term) for term in sympy.Add.make_args(f)] for f in (b, g))
    if b == 0 or (all(first) and all(second)):
        terms = [
            c * d * _beta(p + 1, q + 1) * T ** (p + q + 1)
            for c, p in filter(None, first)
            for d, q in filter(None, second)
        ]
        return at_instant(sympy.Add(*terms))
    cuts, lags, size = _cuts(g, end), breakpoints([b], end), _size(g, end)

    def time_factor(now: Instant) -> float:
        breaks = sorted({*cuts, *(now.time - lag for lag in lags if lag < now.time)})
        return _convolve(lambda r: at_times(b, r), g, _pieces(breaks, now), size)

    return one_by_one(time_factor)


def _size(g: Expr, end: float) -> float:
    """Return a floor for the error's scale: near t = 0, a g such as 1 − exp(−t) is round-off."""
    return FLOOR * float(np.median(np.abs(at_times(g, np.linspace(0, end, 18)[1:]))))


def _beta(a: float, b: float) -> float:
    return math.exp(math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b))


def _cuts(g: Expr, end: float) -> list[float]:
    """Return the breakpoints, and times around brief features that a rule could step over."""
    times, breaks = sample_times([g], end), breakpoints([g], end)
    marks = landmarks(times, at_times(g, times), FEATURE_TOLERANCE)[1:-1]
    brief = [float(b) for a, b in pairwise(marks) if b - a < b / BRIEF]
    apart = [t for t in brief if all(abs(t - other) > end / NEAR_A_BREAK for other in breaks)]
    return sorted({*breaks, *apart})


def _pieces(breaks: list[float], now: Instant) -> list[Piece]:
    """Cut the past at the breaks, into pieces on which the integrand is smooth."""
    starts = [0.0, *(time for time in breaks if time < now.side)]
    past = [(a, b - a, now.origin - b + now.offset) for a, b in pairwise(starts)]
    return [*past, (starts[-1], now.origin - starts[-1] + now.offset, 0.0)]


def _convolve(kernel: Map, g: Expr, pieces: list[Piece], size: float, less: float = 0.0) -> float:
    """Return ∫ kernel(t − τ) (g(τ) − less) dτ over the pieces, accurate beside `size`."""
    function = evaluator(g)

    def over(start: float, length: float, gap: float) -> float:
        side = max(start + length / 2, start * (1 + HAIR))

        def values(offsets: Array) -> Array:
            return np.asarray(function({"t": Instant(start, offsets, side)}))  # type: ignore[arg-type]

        noise = abs(less * length * kernel(np.array([gap + length]))[0])
        return integrate(lambda s, r: kernel(gap + r) * (values(s) - less), length, size + noise)

    return sum(over(*piece) for piece in pieces)
