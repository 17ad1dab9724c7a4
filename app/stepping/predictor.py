"""A first guess of the coming increment, for equations that must be iterated."""

from collections import deque

import numpy as np

from app.base.arrays import Array
from app.stepping.grids import Interval

DEGREE = 4  # beyond it, the solver's own noise in the increments grows faster than the error falls
SIMILAR = 1.5  # steps whose lengths differ by more are too uneven for a high degree
LONGEST_REACH = 4  # in last steps: beyond it, a straight line is a worse guess than no change


class Predictor:
    """The polynomial through the last values of u. A resumed run builds it up again."""

    def __init__(self) -> None:
        self._lengths: deque[float] = deque(maxlen=DEGREE)  # the newest first
        self._increments: deque[Array] = deque(maxlen=DEGREE)

    def accept(self, interval: Interval, delta: Array) -> None:
        if interval.fresh or not self._is_like_the_last(interval):
            self._lengths.clear()
            self._increments.clear()
        self._lengths.appendleft(interval.length)
        self._increments.appendleft(delta)

    def _is_like_the_last(self, interval: Interval) -> bool:
        return bool(self._lengths) and 1 / SIMILAR < interval.length / self._lengths[0] < SIMILAR

    def increment(self, interval: Interval, u: Array) -> Array:
        guess = np.zeros_like(u)
        if (
            interval.fresh
            or not self._lengths
            or interval.length > LONGEST_REACH * self._lengths[0]
        ):
            return guess
        lengths = list(self._lengths)[: DEGREE if self._is_like_the_last(interval) else 1]
        behind = np.cumsum([0, *lengths]) / interval.length  # the known times, from the newest
        apart = behind - behind[:, None]
        np.fill_diagonal(apart, 1 + behind)
        lagrange = ((1 + behind) / apart).prod(axis=1)  # each value's weight, one step ahead
        for weight, delta in zip(-np.cumsum(lagrange[:0:-1])[::-1], self._increments, strict=False):
            guess += weight * delta
        return guess
