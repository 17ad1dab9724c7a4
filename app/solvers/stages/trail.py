"""The stages of the pass that chose the steps, as guesses for later passes over them."""

import numpy as np

from app.base.arrays import Array
from app.stepping.grids import Interval
from app.stepping.radau.tableau import Radau, radau

# The trail holds so many values, or on a large mesh so many vectors. Later steps go without.
MOST_VALUES, MOST_VECTORS = 2_000_000, 128


class Trail:
    """A trail keeps the first steps of a pass, and always its newest."""

    def __init__(self) -> None:
        self._increments: dict[Interval, Array] = {}
        self._vectors = 0

    def add(self, interval: Interval, increments: Array, unknowns: int) -> None:
        """Keep a step. The first of a pass starts a new trail."""
        if interval.fresh and not interval.origin:
            self._increments, self._vectors = {}, 0
        if self._vectors > max(MOST_VECTORS, MOST_VALUES / unknowns):
            self._vectors -= len(self._increments.popitem()[1])
        self._increments[interval] = increments
        self._vectors += len(increments)

    def guess(self, interval: Interval, rule: Radau) -> tuple[Array, bool] | None:
        """Return the increments at this rule's stages, and whether they are of a coarser rule."""
        if (held := self._increments.get(interval)) is None:
            return None
        weights = radau(len(held)).interpolation(rule.nodes, interval.fresh)
        return np.asarray(weights @ held), len(held) < rule.stages
