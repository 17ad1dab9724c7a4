"""The load at the stages of one step."""

from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.system.system import System


class StageLoads(NamedTuple):
    """Each stage has the weights of the load's vectors, and perhaps a rest on the mesh."""

    weights: Array
    rest: Array | None

    def whole(self, system: System, stages: int | slice = slice(None)) -> Array:
        """Return the load of these stages on the mesh, without the tail."""
        load: Array = self.weights[stages] @ system.load_vectors
        return load if self.rest is None else load + self.rest[stages, : system.size]


def stage_loads(system: System, instants: Instant) -> StageLoads:
    """Evaluate the load, and assemble whatever does not split."""
    load = system.load
    if len(table := load.table(instants)) == np.size(instants.offset):
        return StageLoads(table, None)
    each, nothing = instants.each(), np.zeros(load.vectors.shape[1])
    weights = np.array(list(map(load.weights, each)))
    rest = [nothing if load.splits_at(now) else load.remainder(now) for now in each]
    return StageLoads(weights, np.array(rest))
