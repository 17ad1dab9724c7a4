"""When errors are measured, and grids with more steps before those times."""

import math
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.case.schema import Case
from app.run.run import Run
from app.stepping.grids import Grid, TimeSegment, safe_grading

NEARBY = (1.0, 0.8, 0.9, 1.1, 1.25)  # factors on (the time since the last jump in the data)^α
LEAST_ORDER = 0.01  # of a smaller α, such factors would overflow
MOST_SAMPLES = 32  # at which whole fields are kept
EVEN_TIMES = 8
MOST_DOUBLINGS = 8
SAFETY = 1.5  # on Richardson's estimate
EASING = 0.7  # from one step of the given grid to the next, the factor keeps this much of itself


def report_times(case: Case) -> Array:
    """Return the times of the samples, and the end."""
    end = case.time.end
    return np.unique(np.minimum([*case.output.samples, end], end))


def nearby_times(times: Array, grid: Grid, alpha: float) -> Array:
    """Return a row for each time: itself, and some around it between the same jumps in the data."""
    origins, ends = np.array([(segment.origin, segment.end) for segment in grid.segments]).T
    within = np.minimum(np.searchsorted(ends, times * (1 - 1e-12)), len(ends) - 1)[:, None]
    factors = np.power(NEARBY[1:], 1 / max(alpha, LEAST_ORDER))
    around = origins[within] + (times[:, None] - origins[within]) * factors
    return np.column_stack([times, np.minimum(around, ends[within])])


def field_times(case: Case) -> Array:
    """Return when fields are compared: at the samples, and often enough on the way to them."""
    reported = report_times(case)
    reported, end = reported[reported > 0], case.time.end
    picked = np.linspace(0, len(reported) - 1, min(len(reported), MOST_SAMPLES)).round().astype(int)
    doublings = min(math.ceil(math.log2(2 * end / reported[0])), MOST_DOUBLINGS)
    early = np.geomspace(reported[0] / 2, end, doublings, endpoint=False)
    even = np.linspace(0, end, EVEN_TIMES + 1)[:-1]
    return np.unique([*even, *early, *reported[picked]])


class Stepping(NamedTuple):
    """A stepping has what is needed to refine a run's grid, and to tell what error is left."""

    order: float  # of the scheme
    alpha: float  # u starts like t to this power

    @classmethod
    def of(cls, run: Run) -> "Stepping":
        """Return the stepping of a run's scheme and equation."""
        return cls(run.integrator.order, run.system.leading_order)

    @property
    def error_left(self) -> float:
        """The error on a halved grid is taken as this share of the change that halving made."""
        return float(SAFETY / (2**self.order - 1))

    def halved(self, grid: Grid) -> Grid:
        """Return the grid with each step in two."""
        return grid.subdivided(2, self.alpha)

    def densified(self, grid: Grid, times: Array, factors: Array) -> Grid:
        """Return a grid with at least its factor times the steps up to each of the rising times."""
        if factors.max() <= 1:
            return grid
        from_then_on = np.append(np.maximum.accumulate(factors[::-1])[::-1], 1).clip(1)
        segments = []
        for segment in grid.segments:
            starts = segment.origin + segment.offsets[:-1] * max(NEARBY) ** (-1 / self.alpha)
            parts = from_then_on[np.searchsorted(times, starts, side="right")]
            segments.append(self._divided(segment, _eased(parts)))
        return Grid(tuple(segments))

    def _divided(self, segment: TimeSegment, parts: Array) -> TimeSegment:
        """Each step in about this many, equal in offset^(α/2), in which u is smooth."""
        counts = np.append(0, np.cumsum(parts))
        power = safe_grading(2 / self.alpha, segment.offsets[1], 1 / (parts[0] + 1))
        wanted = np.linspace(0, counts[-1], math.ceil(counts[-1]) + 1)
        offsets = np.interp(wanted, counts, segment.offsets ** (1 / power)) ** power
        offsets[-1] = segment.offsets[-1]
        return segment._replace(offsets=offsets)


def _eased(parts: Array) -> Array:
    eased = parts.tolist()
    for place in range(1, len(eased)):
        eased[place] = max(eased[place], EASING * eased[place - 1])
    return np.array(eased)
