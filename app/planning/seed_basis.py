"""A few long steps before the run, for the sake of the basis that they leave behind.

Step by step, a basis grows only just in time: each new vector mends the present step, and a
decaying bump needs over a hundred. Steps whose c_{n,n} are spread evenly in the logarithm over the
spectrum, each solved in one go, give thirty vectors that serve the whole run.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import numpy as np

from app.base.errors import StepError
from app.stepping.grids import SMALLEST, Grid, Stretch
from app.stepping.schemes import Implicit
from app.stepping.space import Space
from app.stepping.stepper import Method, Stepper, march

RATIO = 1.7  # of successive values of t^α


def scouting_grid(edges: list[float], alpha: float, rate: float, phase: float) -> Grid:
    """Geometric in t^α after each edge, from 1 / rate on. The phase shifts it by part of a step."""

    def stretch(origin: float, end: float) -> Stretch:
        count = math.ceil(math.log(max(rate * (end - origin) ** alpha, 1)) / math.log(RATIO))
        offsets = (end - origin) * RATIO ** (-(np.arange(count, 0, -1) - phase) / alpha)
        return Stretch(origin, end, np.r_[0, offsets[offsets > SMALLEST], end - origin])

    return Grid(tuple(stretch(*pair) for pair in pairwise(edges)))


def scout(method: Method, space: Space, grid: Grid, tick: Callable[[], None]) -> None:
    with suppress(StepError):  # steps too long for this problem leave the basis to the run itself
        for _ in march(Stepper(Method(Implicit(), method.derivative, method.memory), space), grid):
            tick()
