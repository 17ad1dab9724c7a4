"""An unknown that is taken back towards its initial value at given times, as a bath's is.

The laws remember only the increments of the steps. So such a jump leaves their past as it was.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from app.base.arrays import Array
from app.stepping.grids import Interval

SAME_EDGE = 2e-10  # relative: jumps that are closer together start one segment of the grid


class Renewal(NamedTuple):
    """At each of these rising times, an unknown goes this share of the way back."""

    times: Sequence[float]
    share: float
    unit: Array  # the vector that is 1 at the unknown, and else 0


def kept_share(times: Sequence[float], share: float, interval: Interval) -> float:
    """Return what the renewals at the start of a step keep of the change. Mostly that is 1."""
    if not interval.fresh:
        return 1.0
    first = bisect_left(times, interval.origin * (1 - SAME_EDGE))
    return (1 - share) ** (bisect_right(times, interval.origin * (1 + SAME_EDGE)) - first)
