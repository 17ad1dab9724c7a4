"""When errors are measured."""

import math

import numpy as np

from app.base.arrays import Array
from app.case.schema import Case
from app.stepping.grids import Grid

NEARBY = (1.0, 0.8, 0.9, 1.1, 1.25)  # factors on (the time since the last jump in the data)^α
LEAST_ORDER = 0.01  # of a smaller α, such factors would overflow
MOST_SAMPLES = 32  # at which whole fields are kept
EVEN_TIMES = 8  # they are also kept at so many equal parts of the run
MOST_DOUBLINGS = 8  # and at up to so many times that double, from half the first sample on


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
