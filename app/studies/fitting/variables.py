"""The variables that the optimiser moves. A step of 1 is a large change in any of them."""

from collections.abc import Mapping, Sequence

import numpy as np

from app.base.arrays import Array
from app.case.studies import Unknown


class Variables:
    """log p where p is positive, so that decades count alike. Else asinh(p / size), which is the
    same far from 0, and passes through it."""

    def __init__(self, unknowns: Sequence[Unknown]) -> None:
        self.names = [unknown.name for unknown in unknowns]
        self.least = np.array([unknown.low for unknown in unknowns])
        self.greatest = np.array([unknown.high for unknown in unknowns])
        self.logarithmic = self.least > 0
        self._sizes = np.array([_size(unknown) for unknown in unknowns])
        self.low, self.high = self._forward(self.least), self._forward(self.greatest)

    def point(self, values: Mapping[str, float]) -> Array:
        return self._forward(np.array([values[name] for name in self.names]))

    def values(self, point: Array) -> dict[str, float]:
        return dict(zip(self.names, self.numbers(point).tolist(), strict=True))

    def numbers(self, point: Array) -> Array:
        with np.errstate(over="ignore"):
            numbers = self._sizes * np.where(self.logarithmic, np.exp(point), np.sinh(point))
        return np.where(
            point <= self.low, self.least, np.where(point >= self.high, self.greatest, numbers)
        ).clip(self.least, self.greatest)

    def slopes(self, point: Array) -> Array:
        """Of each value against its variable."""
        return self._sizes * np.where(self.logarithmic, np.exp(point), np.cosh(point))

    def _forward(self, numbers: Array) -> Array:
        ratios = numbers / self._sizes
        logarithms = np.log(np.where(self.logarithmic, ratios, 1.0))
        return np.where(self.logarithmic, logarithms, np.arcsinh(ratios))


def _size(unknown: Unknown) -> float:
    """The start; or, if that is 0, a tenth of the way to the farther bound."""
    reach = [abs(bound) for bound in (unknown.low, unknown.high) if 0 < abs(bound) < np.inf]
    return abs(unknown.start) or max(reach, default=10.0) / 10
