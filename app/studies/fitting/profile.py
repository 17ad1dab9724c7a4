"""Intervals from the profile likelihood, where those of the linearised model are poor.

The profile of a value is the least χ² that the others can reach beside it. An interval ends where
the root of its rise, in units of the noise, is the quantile. In a linear model that root is a
straight line, whose slope is 1 over the standard error.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError
from app.studies.fitting.search import SCAN_REACH, Optimum
from app.studies.fitting.statistics import Uncertainty

STRAIGHT = 0.02  # over so short a way in the variables, no model bends enough to matter
POOR = 0.1  # the share of the quantile by which a linearised end may miss it
NEAR = 0.01  # the same for an end of the profile
GAIN = 0.01  # of χ², at which the other values have settled
LOWER = 0.05  # of χ²: a point that is so much better shows that the search has stopped short
MOST_POINTS, MOST_GROWTH = 12, 3.0  # for one end; and of the distance, from one point to the next
SAFEGUARD = 0.1  # of a bracket: the next point keeps so far from its ends


class BetterPointError(Exception):
    """The profile has met these values, which fit better than the optimum."""

    def __init__(self, values: dict[str, float]) -> None:
        self.values = values


class Profiles:
    """Profiles find the intervals. They tell `progress` the value's name at each new point."""

    def __init__(
        self,
        optimum: Optimum,
        uncertainty: Uncertainty,
        progress: Callable[[str], None],
        final: bool,
    ) -> None:
        """Start at an optimum. Unless it is `final`, a better point raises BetterPointError."""
        self._optimum, self._uncertainty = optimum, uncertainty
        self._progress, self._final = progress, final
        self._misfit, self._variables = optimum.misfit, optimum.variables
        self._least = self._misfit.of(optimum.predicted)
        self.doubts: list[str] = []
        self.farthest: list[Array] = []
        """These points, at the ends of the profiles, still fit the data."""

    def intervals(self) -> tuple[Array, list[str]]:
        """Return each value's interval, and whether it is "linearised" or from the "profile"."""
        ends = self._uncertainty.intervals(self._variables, self._optimum.point)
        methods = ["linearised"] * len(ends)
        reaches = np.column_stack([self._variables.point_of(side) for side in ends.T])
        reaches -= self._optimum.point[:, None]
        for index in np.flatnonzero(np.isfinite(self._uncertainty.errors)).tolist():
            if any(map(partial(self._is_poor, index), reaches[index], ends[index])):
                ends[index] = [self._end(index, side) for side in (-1, 1)]
                methods[index] = "profile"
        return ends, methods

    def _root(self, squares: float) -> float:
        return float(np.sqrt(max(squares - self._least, 0) / self._uncertainty.variance))

    def _moved(self, point: Array, step: Array) -> Array:
        return np.asarray((point + step).clip(self._variables.low, self._variables.high))

    def _is_poor(self, index: int, reach: float, end: float) -> bool:
        """Tell from one run whether an end of a linearised interval misses the quantile.

        The other values are taken to make up for what they can, linearly.
        """
        optimum = self._optimum
        step = np.clip(reach, -SCAN_REACH, SCAN_REACH) * self._uncertainty.path(index)
        if not np.abs(step).max() > STRAIGHT:
            return False
        residuals = self._misfit.residuals(self._moved(optimum.point, step))
        if not np.isfinite(residuals).all():
            return True
        others = np.delete(optimum.jacobian, index, axis=1)[:, np.delete(self._inside(), index)]
        residuals = residuals - others @ np.linalg.lstsq(others, residuals)[0]
        miss = self._root(float(residuals @ residuals)) / self._uncertainty.quantile - 1
        is_a_bound = end in (self._variables.least[index], self._variables.greatest[index])
        return bool(miss > POOR or (miss < -POOR and not is_a_bound))

    def _inside(self) -> Array:
        point = self._optimum.point
        return np.asarray((self._variables.low < point) & (point < self._variables.high))

    def _end(self, index: int, side: int) -> float:
        """Return where the profile reaches the quantile, or else the bound."""
        variables, optimum = self._variables, self._optimum.point
        wanted = self._uncertainty.quantile
        bound = (variables.high if side > 0 else variables.low)[index]
        farthest = min(abs(bound - optimum[index]), SCAN_REACH)
        inner, outer, point = (0.0, 0.0), (np.inf, np.inf), optimum  # a distance, and its root
        distance = min(wanted * self._uncertainty.errors[index], 1.0)
        path = side * self._uncertainty.path(index)
        for _ in range(MOST_POINTS if farthest else 0):
            distance = min(distance, farthest)
            root, found = self._at(index, self._moved(point, (distance - inner[0]) * path))
            if abs(root / wanted - 1) < NEAR:
                self.farthest.append(found)
                return float(variables.numbers(found)[index])
            if root > wanted:
                outer = distance, root
            else:
                path = (found - point) / (distance - inner[0])
                inner, point = (distance, root), found
                if distance == farthest:
                    break
            distance = _next_distance(inner, outer, wanted)
        self.farthest.append(point)
        distance, root = outer
        if distance < np.inf and root == np.inf:
            name, value = variables.names[index], variables.numbers(point)[index]
            self.doubts.append(
                f"The runs fail beyond {name} = {value:.3g}, which still fits the data. So its "
                "interval is taken to reach the bound."
            )
        reach = distance if root < np.inf else np.inf
        return float(variables.numbers(optimum + side * reach)[index])

    def _at(self, index: int, guess: Array) -> tuple[float, Array]:
        """Return the profile's root where a value is as in the guess, and the point that has it."""
        self._progress(self._variables.names[index])
        misfit, point, free = self._misfit, guess, np.arange(len(guess)) != index
        if free.any() and misfit.at(guess) < np.inf:
            try:
                point = misfit.descend(guess, GAIN, free=free).point
            except SolveError:  # the runs around it fail
                return np.inf, guess
        squares = misfit.at(point)
        if squares < self._least - LOWER * self._uncertainty.variance and not self._final:
            raise BetterPointError(self._variables.values(point))
        return self._root(squares), point


def _next_distance(inner: tuple[float, float], outer: tuple[float, float], root: float) -> float:
    """Interpolate between two distances and their roots, or extrapolate from the inner one."""
    (near, low), (far, high) = inner, outer
    if far == np.inf:
        return near * min(root / (low or 1 / MOST_GROWTH), MOST_GROWTH) * (1 + NEAR)
    share = (root - low) / (high - low) if high < np.inf else 0.5
    return near + min(max(share, SAFEGUARD), 1 - SAFEGUARD) * (far - near)
