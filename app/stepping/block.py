"""A block of steps whose laws have been split, and of which the first few may have been taken."""

from collections.abc import Sequence

import numpy as np

from app.base.arrays import Array
from app.stepping.equation import Equation
from app.stepping.grids import Interval, Intervals
from app.stepping.history import LawState
from app.stepping.step_equation import BlockEquation


class BlockWeights:
    """The laws are split once for a block, as Lₗ u(t_{n−σ}) = Σⱼ slopes[n, l, j] δⱼ + known."""

    def __init__(
        self,
        equation: Equation,
        law_states: Sequence[LawState],
        intervals: Intervals,
        theta: float,
        u: Array,
    ) -> None:
        self.intervals, self.theta, self.taken = intervals, theta, 0
        splits = [law_state.split(intervals, u) for law_state in law_states]
        slopes, self._known = zip(*splits, strict=True)
        self._slopes = np.array(slopes).transpose(1, 0, 2)  # (step n, law, step j)
        self._weights = equation.weights(intervals.at(theta))
        self._u, self._deltas = np.empty((2, len(intervals), len(u)))

    def next_intervals(self, count: int) -> Intervals:
        """Return the first few of the steps that have not been taken."""
        return self.intervals.part(self.taken, self.taken + count)

    def goes_on_with(self, interval: Interval) -> bool:
        """Return whether this is the block's next step."""
        return self.taken < len(self.intervals) and self.intervals.each[self.taken] == interval

    def _known_by_law(self, count: int) -> Array:
        """Return each law's value in the next steps, less what their own increments add."""
        first, (_, laws, _), size = self.taken, self._slopes.shape, self._deltas.shape[1]
        steps = slice(first, first + count)
        if first:
            known = self._slopes[steps, :, :first].reshape(-1, first) @ self._deltas[:first]
            known = known.reshape(count, laws, size)
        else:
            known = np.zeros((count, laws, size))
        for law, rows in enumerate(self._known):
            known[:, law] += rows if rows.ndim == 1 else rows[steps]
        return known

    def slopes_and_known(self) -> tuple[Array, Array]:
        """Return these two parts of the next step's `StepEquation`."""
        weights, own = self._weights[self.taken], self._slopes[self.taken, :, self.taken]
        return weights @ own, weights @ self._known_by_law(1)[0]

    def equation(self, count: int, u: Array, peak: float) -> BlockEquation:
        """Return the equation of the next steps, of which the first starts from u."""
        steps, intervals = slice(self.taken, self.taken + count), self.next_intervals(count)
        laws = self._weights[steps], self._slopes[steps, :, steps], self._known_by_law(count)
        return BlockEquation(*laws, self.theta, u, intervals.at(self.theta), intervals.at(1), peak)

    def take(self, u: Array, deltas: Array) -> None:
        """Record uⁿ and δⁿ of the next steps, which the rest of the block then knows."""
        steps = slice(self.taken, self.taken + len(u))
        self._u[steps], self._deltas[steps], self.taken = u, deltas, steps.stop

    def steps_taken(self) -> tuple[Intervals, Array, Array]:
        """Return the steps so far with their uⁿ and δⁿ, as a `LawState` accepts them."""
        return self.intervals.part(0, self.taken), self._u[: self.taken], self._deltas[: self.taken]
