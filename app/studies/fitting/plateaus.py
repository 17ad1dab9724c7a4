"""Where the model does not respond to a value, the decades in which it does.

A value that starts at 0 has no size, and one that starts many decades off has no slope.
"""

import math
from collections.abc import Callable

import numpy as np

from app.base.arrays import Array
from app.studies.fitting.descent import Misfit

NOTICEABLE = 0.01  # of a curve's size: the change by which the model is taken to respond
FLAT = 1e-3  # of it, for a step of 1 in a variable: the search would not find its way from there
MOST_DECADES = 40


def _least_decade(
    responds: Callable[[float], bool], first: float, lowest: float, highest: float
) -> float | None:
    """Return within one the least power of ten at which the model responds, if it does at any."""
    here = min(max(first, lowest), highest)
    is_on = responds(here)
    stride = -2.0 if is_on else 2.0
    while (there := min(max(here + stride, lowest), highest)) != here and responds(there) == is_on:
        here, stride = there, 2 * stride
    if there == here:
        return here if is_on else None
    off, on = sorted((here, there))
    while on - off > 1:
        middle = (off + on) / 2
        off, on = (off, middle) if responds(middle) else (middle, on)
    return on


class PlateauSearch:
    """This search changes one value at a time, from a point at which the model has been run."""

    def __init__(self, misfit: Misfit, point: Array) -> None:
        self._misfit, self._model, self._variables = misfit, misfit.model, misfit.model.variables
        self._numbers, self._centre = self._variables.numbers(point), self._model.at(point)
        self._tried: dict[tuple[int, float], Array] = {}

    def _with(self, index: int, value: float) -> Array:
        numbers = self._numbers.copy()
        numbers[index] = value
        return numbers.clip(self._variables.least, self._variables.greatest)

    def _at(self, index: int, value: float) -> Array:
        if (index, value) not in self._tried:
            values = zip(self._variables.names, self._with(index, value).tolist(), strict=True)
            (self._tried[index, value],) = self._model.of_values([dict(values)])
        return self._tried[index, value]

    def _responds(self, index: int, value: float) -> bool:
        """Tell whether this value changes the readings noticeably, or makes a run fail."""
        change = np.abs(self._at(index, value) - self._centre)
        return not (change < NOTICEABLE * self._model.readings.scales(self._centre)).all()

    def size_from_zero(self, index: int) -> float:
        """Return about the size at which a value that is now 0 would matter."""
        variables = self._variables
        bound = max(variables.greatest[index], variables.least[index], key=abs)
        decade = _least_decade(
            lambda power: self._responds(index, math.copysign(10**power, bound)),
            math.log10(variables.sizes[index]),
            -MOST_DECADES,
            min(math.log10(abs(bound)), MOST_DECADES),
        )
        if decade is None:
            return float(variables.sizes[index])
        return float(min(10 ** (decade + 1), abs(bound)))

    def edges(self, index: int) -> list[tuple[float, Array]]:
        """Return χ² and the values at each edge of the plateau on which a value lies."""
        value, found = self._numbers[index] or FLAT * self._variables.sizes[index], []
        bounds = self._variables.least[index], self._variables.greatest[index]
        for start, way in ((value, 1), (value, -1), (-value, 1)):
            end = np.clip(start * 10.0 ** (way * MOST_DECADES), *bounds)
            if end * start > 0 and (reach := way * math.log10(end / start)) > 0:
                decade = _least_decade(
                    lambda power: self._responds(index, start * 10 ** (way * power)),  # noqa: B023
                    first=min(1, reach),
                    lowest=0,
                    highest=reach,
                )
                if decade is not None:
                    edge = start * 10 ** (way * decade)
                    found.append((self._misfit.of(self._at(index, edge)), self._with(index, edge)))
        return found
