"""Where a Radau step gets rows, so that straight lines between them follow u."""

import math
from functools import lru_cache

import numpy as np

from app.base.arrays import Array
from app.case.schema import Time
from app.solvers.step_solver import StepSolver
from app.stepping.grids import SAME_TIME, Interval
from app.stepping.radau.stages import Stages
from app.stepping.radau.tableau import Radau

# Lines between the rows miss u by a share of its change: time.tolerance, kept within these.
SMOOTHEST, ROUGHEST = 1e-6, 1e-4
# After a jump, (t − origin)^α grows by at most the first from row to row, and t by the second.
RATIO, RATIO_IN_TIME = 1.1, 1.5
MOST_ROWS, FEWEST_IN_A_RUN = 200, 64  # in a step, and over the whole time
ON_THE_MESH = 2e5  # unknowns times rows, in a step


def places_of_rows(
    step: Stages, solver: StepSolver, time: Time, change: float | None, on_the_mesh: bool
) -> Array:
    """Return the θ of a step's rows. The last is 1, and the only one if u's `change` is unknown.

    There are fewer if each is found `on_the_mesh`, with a pass over the cells.
    """
    interval = step.interval
    if change is None or interval.is_opening:
        return _evenly(1)
    with np.errstate(all="ignore"):
        bends = _off_the_chord(step.rule, interval.fresh) @ step.solution.increments
        bend = float(solver.norm(bends).max())
    share = min(max(time.tolerance or 1, SMOOTHEST), ROUGHEST)
    allowed = max(share * change, solver.tolerance * step.peak) or 1.0
    count = max(math.sqrt(bend / allowed), FEWEST_IN_A_RUN * interval.length / time.end)
    affordable = int(ON_THE_MESH / solver.system.unknowns) if on_the_mesh else MOST_ROWS
    most = min(max(affordable, step.rule.stages), MOST_ROWS)
    if interval.fresh:
        return _evenly(min(math.ceil(count), most))
    growth = math.log1p(interval.length / interval.start)
    count = max(count, growth * step.alpha / math.log(RATIO), growth / math.log(RATIO_IN_TIME))
    thetas = np.expm1(growth * _evenly(min(math.ceil(count), most)))
    return np.asarray(thetas / thetas[-1])


def times_within(times: Array, first: Interval, last: Interval | None = None) -> Array:
    """Return those of these rising times that some steps hold. A jump's belongs before it."""
    ends = np.array([first.origin + first.start, (last or first).time]) * (1 + SAME_TIME)
    return times[slice(*np.searchsorted(times, ends, side="right"))]


@lru_cache(maxsize=MOST_ROWS)
def _evenly(count: int) -> Array:
    return np.arange(1, count + 1) / count


@lru_cache(maxsize=16)
def _off_the_chord(rule: Radau, fresh: bool) -> Array:
    """Return the matrix from the increments to how far u lies off a chord, in each half of a step.

    Four times that is what the whole step would bend by, at the same curvature.
    """
    first, quarter, middle, three_quarters, last = rule.interpolation(np.linspace(0, 1, 5), fresh)
    return 4 * np.array([quarter - (first + middle) / 2, three_quarters - (middle + last) / 2])
