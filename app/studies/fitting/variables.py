"""The variables of the search, in which a step of 1 is neither tiny nor huge for any value."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.base.arrays import Array
from app.case.studies import Unknown


class Variables:
    """The search's variable is log p where p is positive, so that decades count alike.

    Else it is asinh(p / size), which is the same far from 0, and passes through it.
    """

    def __init__(self, unknowns: Sequence[Unknown], sizes: Array | None = None) -> None:
        self._unknowns, self.names = unknowns, [unknown.name for unknown in unknowns]
        self.least = np.array([unknown.low for unknown in unknowns])
        self.greatest = np.array([unknown.high for unknown in unknowns])
        self.logarithmic = self.least > 0
        self.sizes = np.array([_size(unknown) for unknown in unknowns]) if sizes is None else sizes
        self.low, self.high = self.point_of(self.least), self.point_of(self.greatest)

    def resized(self, sizes: Array) -> "Variables":
        """Return the variables of the same values, with other sizes."""
        return Variables(self._unknowns, sizes)

    def point(self, values: Mapping[str, float]) -> Array:
        """Return the variables that stand for these values."""
        return self.point_of(np.array([values[name] for name in self.names]))

    def point_of(self, numbers: Array) -> Array:
        """Return the variables that stand for these values, in the order of their names."""
        ratios = numbers / self.sizes
        logarithms = np.log(np.where(self.logarithmic, ratios, 1.0))
        return np.where(self.logarithmic, logarithms, np.arcsinh(ratios))

    def values(self, point: Array) -> dict[str, float]:
        """Return the values at this point, by name."""
        return dict(zip(self.names, self.numbers(point).tolist(), strict=True))

    def numbers(self, point: Array) -> Array:
        """Return the values at this point, within their bounds and exactly on any it reaches."""
        with np.errstate(over="ignore"):
            numbers = self.sizes * np.where(self.logarithmic, np.exp(point), np.sinh(point))
        on_bounds, bounds = [point <= self.low, point >= self.high], (self.least, self.greatest)
        return np.select(on_bounds, bounds, numbers).clip(*bounds)

    def slopes(self, point: Array) -> Array:
        """Return the derivative of each value with respect to its variable."""
        return self.sizes * np.where(self.logarithmic, np.exp(point), np.cosh(point))


def _size(unknown: Unknown) -> float:
    """Return the start's size; or, if that is 0, a tenth of the way to the farther bound."""
    reach = [abs(bound) for bound in (unknown.low, unknown.high) if 0 < abs(bound) < np.inf]
    return abs(unknown.start) or max(reach, default=10.0) / 10
