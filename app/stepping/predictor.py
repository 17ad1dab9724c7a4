"""A first guess of the coming step, for equations that must be iterated."""

import math
from collections import deque
from itertools import accumulate, pairwise

import numpy as np

from app.base.arrays import Array
from app.stepping.grids import Interval
from app.stepping.step_equation import Guess

DEGREE = 4  # beyond it, the solver's own noise in the increments grows faster than the error falls
KEPT = 6  # steps: the nonlinear terms are rougher in time than u, and need a higher degree
SIMILAR = 1.5  # steps whose lengths differ by more are too uneven for a high degree
EVEN = 1.05  # steps whose lengths differ by less are part of a fine and smooth grid
LONGEST_REACH = 4  # in last steps: beyond it, a straight line is a worse guess than no change


class Predictor:
    """Polynomials through the last steps give the guess. A resumed run builds them up again."""

    def __init__(self, theta: float) -> None:
        self.theta = theta
        self._lengths: deque[float] = deque(maxlen=KEPT)  # the newest first
        self._increments, self._loads = _Latest(), _Latest()

    def accept(self, interval: Interval, delta: Array, nonlinear_load: Array) -> None:
        """Remember a step. After a breakpoint or a sudden change of τ, forget those before."""
        if interval.fresh or not self._is_like_the_last(interval):
            self._lengths.clear()
        self._lengths.appendleft(interval.length)
        self._increments.add(delta)
        self._loads.add(nonlinear_load)

    def _is_like_the_last(self, interval: Interval) -> bool:
        return bool(self._lengths) and 1 / SIMILAR < interval.length / self._lengths[0] < SIMILAR

    def guess(self, interval: Interval) -> Guess | None:
        """Extrapolate δ of this step, unless the earlier steps say nothing of it."""
        lengths = [length / interval.length for length in self._lengths]
        if interval.fresh or not lengths or LONGEST_REACH * lengths[0] < 1:
            return None
        even = all(1 / EVEN < later / earlier < EVEN for later, earlier in pairwise([1, *lengths]))
        if even and len(lengths) == KEPT:
            return self._through_the_middles(lengths)
        return self._through_the_ends(lengths[: DEGREE if self._is_like_the_last(interval) else 1])

    def _through_the_ends(self, lengths: list[float]) -> Guess:
        """Extrapolate the values uⁿ. The lengths are in units of the coming step."""
        weights = _extrapolating(list(accumulate(lengths, initial=1.0)))
        return Guess(self._increments.combined(_of_increments(weights, 1.0)[:-1]))

    def _through_the_middles(self, lengths: list[float]) -> Guess:
        """Extrapolate the values u^{n,σ}, at which the nonlinear terms were taken.

        The same weights serve for those terms, so the two guesses fit as far as they are linear.
        """
        theta, starts = self.theta, zip(accumulate(lengths), lengths, strict=True)
        weights = _extrapolating([theta + start - theta * length for start, length in starts])
        delta = self._increments.combined(_of_increments(weights, theta))
        return Guess(delta, self._loads.combined(weights))


def _extrapolating(behind: list[float]) -> list[float]:
    """Return Lagrange's weights, for values that lie so far behind the one that is wanted."""
    return [math.prod([b / (b - a) for b in behind if b != a]) for a in behind]


def _of_increments(weights: list[float], theta: float) -> list[float]:
    """Turn weights of the values u + θδ, the newest first, into those of their δ in the next δ.

    Each value lies behind the present u by all later increments, and by 1 − θ of its own.
    """
    return [-(sum(weights[j + 1 :]) + (1 - theta) * w) / theta for j, w in enumerate(weights)]


class _Latest:
    """This keeps the last few vectors in one array, so that a single product combines them."""

    def __init__(self) -> None:
        self._rows, self._count = np.zeros((KEPT, 0)), 0

    def add(self, vector: Array) -> None:
        if not self._count:
            self._rows = np.zeros((KEPT, len(vector)))
        self._rows[self._count % KEPT] = vector
        self._count += 1

    def combined(self, weights: list[float]) -> Array:
        """Return the weighted sum of the vectors. The first weight is that of the newest."""
        of_rows = np.zeros(KEPT)
        for age, weight in enumerate(weights, 1):
            of_rows[(self._count - age) % KEPT] = weight
        return of_rows @ self._rows
