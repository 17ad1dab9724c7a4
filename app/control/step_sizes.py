"""From a survey's samples to a family of smooth grids, one for each fineness."""

from functools import cache

import numpy as np

from app.base.arrays import Array
from app.control.survey import LEVEL, Sample, Survey
from app.control.timeline import Features
from app.stepping.grids import Grid, TimeSegment, safe_grading

# How fast steps may change. exp(−0.4) keeps their ratio above the 4/7 that L2-1σ needs.
SHRINK, GROW = 0.4, 0.5
# After a corner in the data, u bends like t^(1+α). With this grading the first refinements of a row
# show at least this order, for every α.
GRADING_IN_ROWS, ORDER_IN_ROWS = 1.7, 1.4
STEPS_FOR_A_ROW = 16
ROUND_OFF = 1e-9
WIDEST = 0.25  # in ξ
LEAST_GROWTH = 1e-12


class StepSizes:
    """The step width is a function of ξ, which spreads the local error evenly.

    Errors count against the greatest change in the whole run. Where the problem amplifies early
    errors, `running` counts them against the greatest so far, down to that share of the whole.
    """

    def __init__(self, survey: Survey, features: Features, running: float = 1.0) -> None:
        self.survey, self.features = survey, features
        self.widths = [_widths(s, running * survey.size) if s else None for s in survey.samples]
        self._counts = np.array([_counts(*pair)[-1] if pair else 0.0 for pair in self.widths])
        self._is_row, self.emphasis = self._counts == 0, np.ones(len(self.widths))
        """A factor on the fineness of each segment."""

    def start_rows_at(self, fineness: float) -> None:
        """Give each plain row of a long record just two steps at this fineness."""
        self._counts[self._is_row] = (1 - ROUND_OFF) / fineness

    def emphasised(self, fineness: float, factors: Array) -> Array:
        """Return the emphasis at which each segment has so many times its steps, or more."""
        wanted = np.array(self._pairs(fineness)) * factors * (1 - ROUND_OFF)
        return np.asarray(wanted / (fineness * self._counts))

    def _pairs(self, fineness: float) -> list[int]:
        """Return the number of pairs of steps in each segment."""
        return list(map(int, np.maximum(np.ceil(fineness * self.emphasis * self._counts), 1)))

    def grid(self, fineness: float) -> tuple[Grid, float]:
        """Return a grid with an even number of steps in each segment, and its best order."""
        segments, orders = [], []
        for (origin, end, _), widths, pairs in zip(
            self.survey.segments, self.widths, self._pairs(fineness), strict=True
        ):
            if widths is None:
                points, order = _in_a_row(2 * pairs), ORDER_IN_ROWS
            else:
                xi = _spread(*widths, 2 * pairs)
                grading = safe_grading(self.features.grading, end - origin, xi[1])
                points, order = xi**grading, grading * self.features.power
            segments.append(TimeSegment(origin, end, (end - origin) * points))
            orders.append(order)
        return Grid(tuple(segments)), min(orders)

    def steps(self, fineness: float) -> float:
        """Return the number of steps, beyond those that a long record needs anyway."""
        steps = 2 * np.array(self._pairs(fineness), dtype=float)
        beyond = (steps[self._is_row] - STEPS_FOR_A_ROW).clip(0)
        return float(steps[~self._is_row].sum() + beyond.sum())


@cache
def _in_a_row(steps: int) -> Array:
    return np.linspace(0, 1, steps + 1) ** GRADING_IN_ROWS


def _widths(samples: list[Sample], floor: float) -> tuple[Array, Array]:
    xi, curvature, size = np.array([samples[0], *samples, samples[-1]]).T
    xi[0], xi[-1] = 0, 1
    scale = np.maximum(size, floor or 1.0)
    widths = 1 / np.maximum(np.sqrt(curvature / (LEVEL * scale)), 1 / WIDEST)
    for i in range(1, len(xi)):
        widths[i] = min(widths[i], widths[i - 1] + GROW * (xi[i] - xi[i - 1]))
    for i in reversed(range(len(xi) - 1)):
        widths[i] = min(widths[i], widths[i + 1] + SHRINK * (xi[i + 1] - xi[i]))
    return xi, widths


def _growth(widths: Array) -> Array:
    """log(w_{i+1} / w_i), kept off 0 so that it can be divided by."""
    growth = np.log(widths[1:] / widths[:-1])
    return np.where(np.abs(growth) < LEAST_GROWTH, LEAST_GROWTH, growth)


def _counts(xi: Array, widths: Array) -> Array:
    """∫ dξ / width up to each ξ, for a width that is linear between them."""
    growth = _growth(widths)
    return np.append(0, np.cumsum(np.diff(xi) / widths[:-1] * growth / np.expm1(growth)))


def _spread(xi: Array, widths: Array, steps: int) -> Array:
    counts, growth = _counts(xi, widths), _growth(widths)
    wanted = np.linspace(0, counts[-1], steps + 1)[:-1]
    i = np.searchsorted(counts, wanted, side="right") - 1
    share = (wanted - counts[i]) / np.diff(counts)[i]
    return np.append(xi[i] + np.diff(xi)[i] * np.expm1(growth[i] * share) / np.expm1(growth[i]), 1)
