"""Convolution kernels, known by two moments over each past interval.

With ξ running from −1 at an interval's start to 1 at its end, the moments are the means of k and
of ξ k. An interval is given by its length and by the gap from its end to the present, never by two
nearly equal times.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from app.base.arrays import Array, Record
from app.base.errors import InputError
from app.base.quadrature import tanh_sinh

_SERIES_BELOW = 0.4  # where the closed forms of an exponential's moments begin to cancel
# With a gap of half an interval or more, 14 points give the moments to round-off.
_XI, _GAUSS = np.polynomial.legendre.leggauss(14)
_BACK = (1 - _XI) / 2  # from the interval's end to each point, over its length
_MEAN = _GAUSS / 2  # the weights of a mean
_NEAR_ZERO = 1e-300  # an argument below it would underflow
_TERMS = 24  # of a series in x² ≤ 1/4, to round-off


def _powers(x: Array) -> Array:
    """Return the first powers of x, in a row each. Each product doubles their number."""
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
        """These are the means of (1 − x ξ)^(−β), and of ξ/x times it, as series in x²."""
        k = np.arange(2 * _TERMS)
        binomials = np.append(1, np.cumprod((self.beta + k[:-1]) / k[1:]))
        return np.array([binomials[::2] / (k[::2] + 1), binomials[1::2] / (k[1::2] + 2)])

    def _near(self, gap: float, length: float) -> tuple[float, float]:
        """Return the two moments in closed form, for a gap of less than half the interval."""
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
                (mean, tilt), size = decay_moments(rate * lengths), weight * np.exp(-rate * gaps)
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
        z = np.maximum(np.multiply.outer(time, rates), _NEAR_ZERO)
        return np.asarray(-np.expm1(-z) / z)

    def snapshot(self) -> Record:
        """Return what a checkpoint must hold beside the modes. The case itself gives these."""
        return {}

    def restored(self, record: Record) -> "Exponentials":
        """Return the kernel whose modes a checkpoint holds."""
        return self


def decay_moments(z: Array) -> tuple[Array, Array]:
    """Return the moments of exp(−rate · t) with no gap, where z = rate · length."""
    small, (mean, tilt) = np.abs(z) < _SERIES_BELOW, np.empty((2, *z.shape))
    for some, formula in ((small, _by_series), (~small, _in_closed_form)):
        if some.any():
            mean[some], tilt[some] = formula(z[some])
    return mean, tilt


def _by_series(z: Array) -> tuple[Array, Array]:
    """Return those as exp(−y) times the series of sinh(y)/y and its derivative, for y = z/2."""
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
            terms = np.where(times > _NEAR_ZERO, weights * self.function(times), 0)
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


def time_since(lengths: Array) -> Array:
    """Return the time from the end of each interval to the end of the last."""
    return np.append(lengths[:0:-1].cumsum()[::-1], 0.0)
