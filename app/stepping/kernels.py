"""Convolution kernels, known by two moments over each past interval.

With ξ running from −1 at an interval's start to 1 at its end, the moments are the means of k and
of ξ k. An interval is given by its length and by the gap from its end to the present, never by two
nearly equal times.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.base.arrays import Array, Record
from app.base.errors import InputError
from app.base.quadrature import tanh_sinh

_SERIES_BELOW = 0.4  # where the closed forms of an exponential's moments begin to cancel
# With a gap of half an interval or more, 14 points give the moments to round-off.
_XI, _GAUSS = np.polynomial.legendre.leggauss(14)
_BACK = (1 - _XI) / 2
_MEAN = _GAUSS / 2
_TERMS = 24  # of a series in x² ≤ 1/4, to round-off
NUMBERS = 5  # that describe a piece
# The amounts follow the solution through the same steps, and so do the runs of a study. So the
# last tables are remembered. Their arrays come as bytes, which can be hashed.
REMEMBERED = 64
WORTH_REMEMBERING = 200  # pieces: a history that keeps more meets no table twice in time

type Places = NDArray[np.intp]


def _powers(x: Array) -> Array:
    """A row for each of the first powers. Each product doubles their number."""
    powers, known = np.empty((_TERMS, len(x))), 1
    powers[0] = 1
    while known < _TERMS:
        more = min(known, _TERMS - known)
        np.multiply(powers[:more], x, powers[known : known + more])
        known, x = known + more, x * x
    return powers


@dataclass(frozen=True)
class Power:
    """The kernel is k(t) = weight · t^(−β), for β < 1."""

    weight: float
    beta: float

    def moments(self, gaps: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the means of k and ξ k, by a binomial series: closed forms cancel far away."""
        half = lengths / 2
        far = np.maximum(gaps, half)
        distance = far + half
        x, scale = half / distance, self.weight * distance**-self.beta
        even, odd = self._series @ _powers(x * x)
        mean, tilt = scale * even, scale * x * odd
        for j in (gaps < far).nonzero()[0]:
            mean[j], tilt[j] = self._near(float(gaps[j]), float(lengths[j]))
        return mean, tilt

    def mean(self, time: Any) -> Any:
        """Return the mean of k up to this time, or to each of these."""
        return self.weight * time**-self.beta / (1 - self.beta)

    @cached_property
    def _series(self) -> Array:
        """The means of (1 − x ξ)^(−β) and of ξ times it over x, by powers of x²."""
        k = np.arange(2 * _TERMS)
        binomials = np.append(1, np.cumprod((self.beta + k[:-1]) / k[1:]))
        return np.array([binomials[::2] / (k[::2] + 1), binomials[1::2] / (k[1::2] + 2)])

    def _near(self, gap: float, length: float) -> tuple[float, float]:
        reach = (gap + length) / length
        log = math.log(gap / (gap + length)) if gap else -math.inf
        scale = self.weight * (gap + length) ** -self.beta * reach
        mean, lever = (-scale * math.expm1(p * log) / p for p in (1 - self.beta, 2 - self.beta))
        return mean, (2 * reach - 1) * mean - 2 * reach * lever


@dataclass(frozen=True, eq=False)
class Exponentials:
    """The kernel is k(t) = Σ weight · exp(−rate · t). A constant has the rate 0."""

    weights: Array
    rates: Array

    def moments(self, gaps: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the means of k and ξ k. A gap only scales each term, by exp(−rate · gap)."""
        means, tilts = np.zeros((2, len(gaps)))
        for weight, rate in zip(self.weights.tolist(), self.rates.tolist(), strict=True):
            if rate:
                (mean, tilt), size = _decay_moments(rate * lengths), weight * np.exp(-rate * gaps)
                means += size * mean
                tilts += size * tilt
            else:
                means += weight
        return means, tilts

    def mean(self, time: Any) -> Any:
        """Return the mean of k up to this time, or to each of these."""
        return self.means_of_modes(self.rates, time) @ self.weights

    @staticmethod
    def means_of_modes(rates: Array, time: Any) -> Array:
        """Return the mean of each exp(−rate · t) up to each time, with the rates last."""
        z = np.maximum(np.multiply.outer(time, rates), 1e-300)
        return np.asarray(-np.expm1(-z) / z)

    def snapshot(self) -> Record:
        """Return what a checkpoint must hold beside the modes. The case itself gives these."""
        return {}

    def restored(self, record: Record) -> "Exponentials":
        """Return the kernel whose modes a checkpoint holds."""
        return self


def _decay_moments(z: Array) -> tuple[Array, Array]:
    """The moments of exp(−rate · t) with no gap, where z = rate · length."""
    small, (mean, tilt) = np.abs(z) < _SERIES_BELOW, np.empty((2, *z.shape))
    for some, formula in ((small, _by_series), (~small, _in_closed_form)):
        if some.any():
            mean[some], tilt[some] = formula(z[some])
    return mean, tilt


def _by_series(z: Array) -> tuple[Array, Array]:
    """exp(−y) times sinh(y)/y and its derivative, for y = z/2."""
    y = z / 2
    q, centre = y * y, np.exp(-y)
    even = 1 + q / 6 * (1 + q / 20 * (1 + q / 42 * (1 + q / 72 * (1 + q / 110))))
    odd = y / 3 * (1 + q / 10 * (1 + q / 28 * (1 + q / 54 * (1 + q / 88))))
    return centre * even, centre * odd


def _in_closed_form(z: Array) -> tuple[Array, Array]:
    mean = -np.expm1(-z) / z
    return mean, (1 + np.exp(-z) - 2 * mean) / z


@dataclass(frozen=True)
class General:
    """The kernel is any function that is smooth for t > 0 and integrable at 0."""

    function: Callable[[Array], Array]

    def moments(self, gaps: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the means of k and ξ k, by Gauss quadrature, or by tanh-sinh near t = 0."""
        values = self.function(gaps[:, None] + lengths[:, None] * _BACK)
        mean, tilt = values @ _MEAN, values @ (_MEAN * _XI)
        back, _, weights = tanh_sinh(4)
        for j in (gaps < lengths / 2).nonzero()[0]:
            times = gaps[j] + lengths[j] * back
            terms = np.where(times > 1e-300, weights * self.function(times), 0)
            mean[j], tilt[j] = terms.sum(), terms @ (1 - 2 * back)
        return mean, tilt


@dataclass(frozen=True, eq=False)
class Fitted(Exponentials):
    """These exponentials stand for a general kernel until `reach`, in a run to `end`."""

    exact: General
    end: float
    reach: float
    misfit: float  # of the kernel's integral

    def moments(self, gaps: Array, lengths: Array) -> tuple[Array, Array]:
        """Return the means of k and ξ k. Quadrature is quicker than so many modes."""
        return self.exact.moments(gaps, lengths)

    def snapshot(self) -> Record:
        """Return the fit, as that of a run to a later end has other modes."""
        return {"weights": self.weights, "rates": self.rates, "reach": self.reach}

    def restored(self, record: Record) -> "Fitted":
        """Return the fit that a checkpoint holds, if it serves until the end."""
        if self.end > record["reach"]:
            raise _beyond_reach(record)
        return replace(self, **{key: record[key] for key in self.snapshot()})


type Kernel = Power | Exponentials | General


def as_stored(kernel: Kernel, record: Record) -> Kernel:
    """Return the kernel whose past a record holds: a fit's modes, or else every step."""
    if isinstance(kernel, General) and "reach" in record:
        raise _beyond_reach(record)
    return kernel.exact if isinstance(kernel, Fitted) and "reach" not in record else kernel


def _beyond_reach(record: Record) -> InputError:
    return InputError(
        f"the checkpoint holds a fit of the kernel, for times up to {record['reach']:g} at most. "
        "Give an earlier end, or run without resuming."
    )


class Pieces:
    """On each of successive intervals, two successive rows make a density (A + B ξ) / length.

    A = a0 · (earlier row) + a1 · (later row), and B likewise. One number stands for all intervals.
    `table` has these five in a column for each piece.
    """

    def __init__(self, length: Array, a0: Any, a1: Any, b0: Any = 0.0, b1: Any = 0.0) -> None:
        self.length, self.table = length, np.empty((NUMBERS, len(length)))
        for row, values in enumerate((length, a0, a1, b0, b1)):
            self.table[row] = values


def row_weights(kernel: Kernel, closed: Array, newest: Array, gaps: Array) -> Array:
    """Return the convolution at successive steps, as weights of the rows.

    The last step sees all the closed pieces, and each earlier step one fewer. After those comes a
    step's own newest piece, and then its gap.
    """
    weights = _row_weights if closed.shape[1] <= WORTH_REMEMBERING else _row_weights.__wrapped__
    return weights(kernel, closed.tobytes(), newest.tobytes(), gaps.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _row_weights(kernel: Kernel, closed: bytes, newest: bytes, gaps: bytes) -> Array:
    before, own = _columns(closed), _columns(newest)
    steps, pieces = own.shape[1], before.shape[1] + 1
    pairs = (_pairs if pieces <= WORTH_REMEMBERING else _pairs.__wrapped__)(steps, pieces)
    table = np.concatenate([before, own], axis=1)
    # Summed from the present backwards, so that no short gap is the difference of two long times.
    spans = np.concatenate([table[0], np.frombuffer(gaps)])
    since = spans.take(pairs.spans).cumsum(axis=1).take(pairs.seen)
    numbers = table.take(pairs.pieces, axis=1)
    mean, tilt = kernel.moments(since, numbers[0])
    shares = mean * numbers[1:3] + tilt * numbers[3:]  # of the earlier row, and of the later
    weights = np.bincount(pairs.rows, shares.ravel(), steps * (pieces + 1))
    return np.asarray(weights, dtype=float).reshape(steps, -1)


class _Pairs(NamedTuple):
    """Places, for each pair of a step and a piece that it sees. They refer to the closed pieces,
    followed by each step's newest, and then by each step's gap."""

    spans: Places  # a row for each step: its gap, and then its pieces from the newest back
    seen: Places  # in those rows, flattened: the span that ends where the piece does
    pieces: Places
    rows: Places  # in the flattened weights: each piece's earlier row, and then each later one


@lru_cache(maxsize=REMEMBERED // 2)
def _pairs(steps: int, pieces: int) -> _Pairs:
    step, closed = np.arange(steps)[:, None], pieces - 1
    backwards = pieces - steps + step - np.arange(pieces)  # in time; negative where there is none
    seen = np.flatnonzero(backwards >= 0)
    in_table = np.hstack([closed + step, backwards[:, 1:].clip(0)])
    spans = np.hstack([closed + steps + step, in_table[:, :-1]])
    earlier = (step * (pieces + 1) + backwards).take(seen)
    return _Pairs(spans, seen, in_table.take(seen), np.concatenate([earlier, earlier + 1]))


def folding(rates: Array, pieces: Array) -> Array:
    """Return the matrix from these pieces' rows to ∫ exp(−rate · (end − t)) density(t) dt."""
    return _folding(rates.tobytes(), pieces.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _folding(rates: bytes, pieces: bytes) -> Array:
    (lengths, a0, a1, b0, b1), each = _columns(pieces), np.frombuffer(rates)[:, None]
    if not each.any():  # nothing fades, so the moments are 1 and 0
        return _of_rows(np.ones_like(each) * a0, np.ones_like(each) * a1)
    (mean, tilt), decay = _decay_moments(each * lengths), np.exp(-each * time_since(lengths))
    return _of_rows(decay * (mean * a0 + tilt * b0), decay * (mean * a1 + tilt * b1))


def time_since(lengths: Array) -> Array:
    """Return the time from the end of each interval to the end of the last."""
    return np.append(lengths[:0:-1].cumsum()[::-1], 0.0)


def _columns(table: bytes) -> Array:
    return np.frombuffer(table).reshape(NUMBERS, -1)


def _of_rows(earlier: Array, later: Array) -> Array:
    """From the weights that each piece gives to the rows at its two ends."""
    weights = np.zeros((len(earlier), earlier.shape[1] + 1))
    weights[:, :-1] = earlier
    weights[:, 1:] += later
    return weights
