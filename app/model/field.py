"""u itself, from the unknown: for frames, pictures and callers."""

from functools import cached_property
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.model.scaling import Scaling
from app.model.unknowns import Unknowns


class Field:
    """`nodes` is the space of u. It has a node for each side wherever u jumps, and no baths."""

    def __init__(self, unknowns: Unknowns, nodes: Unknowns, scaling: Scaling) -> None:
        self.unknowns, self.nodes, self.scaling = unknowns, nodes, scaling
        self.is_unknown = nodes is unknowns and not scaling.partition  # but for the level

    def values(self, w: Array) -> Array:
        if self.is_unknown:
            return w + self.scaling.level if self.scaling.level else w
        in_cells = self.unknowns.function(w).x.array[self.unknowns.of_cells] * self._k[:, None]
        return self.nodes.summed(self.nodes.of_cells, in_cells) / self._sharers + self.scaling.level

    def function(self, w: Array, into: Any = None) -> Any:
        return self.nodes.function(self.values(w), into)

    @cached_property
    def _k(self) -> Array:
        marks, places = np.unique(self.nodes.domain.region_marks, return_inverse=True)
        return np.array([self.scaling.k(mark) for mark in marks.tolist()])[places]

    @cached_property
    def _sharers(self) -> Array:
        """How many ranks have a cell at each node."""
        return self.nodes.summed(self.nodes.of_cells, 1.0)
