"""What a sequence of refinements shows: observed orders, and extrapolated values."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

NORM_NAMES = {"l2": "L²", "h1": "H¹", "max": "max"}
NORMS = tuple(NORM_NAMES)
# Changes of a value below this share of its size come from the linear solver and from round-off.
NOISE = 1e-10
# Below this order the changes hardly shrink, and their sum, the extrapolation, is a guess.
LEAST_ORDER_TO_EXTRAPOLATE = 0.3


@dataclass(frozen=True)
class Level:
    """One mesh with one time grid."""

    cells: int
    unknowns: int
    h: float  # the mean of the cells' extents
    steps: int
    errors: dict[str, float]  # "l2_greatest", "l2_final", …; none if it only serves as reference
    values: dict[str, float]  # of the series' columns at the end, and the times of events
    worst_times: dict[str, float]  # of the greatest error, in each norm where it is no round-off


class Theory(NamedTuple):
    """What decides the orders to expect."""

    degree: int
    time_order: float  # of the rule for the derivative, on a grid that is graded enough
    start_order: float  # u starts like t to this power
    grading: float | None  # None for steps that follow no power
    stretches: list[tuple[float, float]]  # from each jump in the data to the next


class Estimate(NamedTuple):
    """A column's value on one level, and what this and the two coarser levels say of its limit."""

    value: float
    change: float | None
    order: float | None
    extrapolated: float | None


@dataclass(frozen=True)
class RefinementStudy:
    """The levels for one α and one grading, from the coarsest. Each halves h, τ, or both."""

    alpha: float
    grading: float | None
    levels: list[Level]

    @property
    def measured(self) -> list[Level]:
        """The levels that have errors."""
        return [level for level in self.levels if level.errors]

    @property
    def title(self) -> str:
        return title_of(self.alpha, self.grading)

    def errors(self, name: str = "l2_greatest") -> list[float]:
        return [level.errors[name] for level in self.measured]

    def orders(self, name: str = "l2_greatest") -> list[float | None]:
        """One for each error. The first has none."""
        return [None, *(_order(coarse, fine) for coarse, fine in pairwise(self.errors(name)))]

    def estimates(self, column: str) -> list[Estimate]:
        """One for each level."""
        values = [level.values[column] for level in self.levels]
        noise = NOISE * abs(values[-1])
        return [_estimate(values[: count + 1], noise) for count in range(len(values))]


def title_of(alpha: float, grading: float | None) -> str:
    return f"α = {alpha:g}" + ("" if grading is None else f", r = {grading:.4g}")


def _order(coarse: float, fine: float) -> float | None:
    return math.log2(coarse / fine) if coarse > 0 and fine > 0 else None


def _estimate(values: list[float], noise: float) -> Estimate:
    """Richardson's extrapolation with the observed order p: v + Δ / (2^p − 1)."""
    value, changes = values[-1], [fine - coarse for coarse, fine in pairwise(values[-3:])]
    if not changes or math.isnan(changes[-1]):
        return Estimate(value, None, None, None)
    change = changes[-1]
    if all(abs(each) <= noise for each in changes):
        return Estimate(value, change, None, value)
    if len(changes) < 2 or abs(change) <= noise or not changes[0] / change > 0:
        return Estimate(value, change, None, None)
    order = math.log2(changes[0] / change)
    settles = order >= LEAST_ORDER_TO_EXTRAPOLATE
    return Estimate(value, change, order, value + change / (2**order - 1) if settles else None)
