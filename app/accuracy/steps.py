"""Grids with more steps, where the error in time asks for them."""

import math
from typing import NamedTuple

import numpy as np

from app.accuracy.times import NEARBY
from app.base.arrays import Array
from app.run.run import Run
from app.stepping.grids import Grid, Stretch, safe_grading

SAFETY = 1.5  # on Richardson's estimate
EASING = 0.7  # from one step of the given grid to the next, the factor keeps this much of itself


class Stepping(NamedTuple):
    order: float  # of the scheme
    alpha: float  # u starts like t to this power

    @classmethod
    def of(cls, run: Run) -> "Stepping":
        return cls(run.integrator.order, run.model.leading_order)

    @property
    def error_left(self) -> float:
        """The error on a halved grid, over the change that halving made."""
        return float(SAFETY / (2**self.order - 1))

    def halved(self, grid: Grid) -> Grid:
        return grid.subdivided(2, self.alpha)

    def densified(self, grid: Grid, times: Array, factors: Array) -> Grid:
        """Up to each of the rising times, at least its factor times as many steps."""
        if factors.max() <= 1:
            return grid
        from_then_on = np.append(np.maximum.accumulate(factors[::-1])[::-1], 1).clip(1)
        stretches = []
        for stretch in grid.stretches:
            starts = stretch.origin + stretch.offsets[:-1] * max(NEARBY) ** (-1 / self.alpha)
            parts = from_then_on[np.searchsorted(times, starts, side="right")]
            stretches.append(self._divided(stretch, _eased(parts)))
        return Grid(tuple(stretches))

    def _divided(self, stretch: Stretch, parts: Array) -> Stretch:
        """Each step in about this many, equal in offset^(α/2), in which u is smooth."""
        counts = np.append(0, np.cumsum(parts))
        power = safe_grading(2 / self.alpha, stretch.offsets[1], 1 / (parts[0] + 1))
        wanted = np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1)
        offsets = np.interp(wanted, counts, stretch.offsets ** (1 / power)) ** power
        offsets[-1] = stretch.offsets[-1]
        return stretch._replace(offsets=offsets)


def _eased(parts: Array) -> Array:
    eased = parts.tolist()
    for place in range(1, len(eased)):
        eased[place] = max(eased[place], EASING * eased[place - 1])
    return np.array(eased)
