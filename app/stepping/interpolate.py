"""Values between the times of the grid, to the order of the schemes."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from app.base.arrays import Array, Map
from app.stepping.grids import Interval
from app.stepping.steps import Step


@dataclass(frozen=True)
class Interpolant:
    """A parabola in (t − origin)^α, in which u is smooth even at the start.

    Steps that nothing has checked may be too long for it. Then it is `limited`: whatever rises or
    falls over two steps stays between its last two values.
    """

    alpha: float
    limited: bool

    def of_rows(self, interval: Interval, earlier_length: float, time: float, rows: Array) -> Array:
        """The rows are uⁿ, δⁿ and δⁿ⁻¹."""
        u, delta, earlier = rows
        if time >= interval.time:
            return np.array(u)
        p, q = self._weights(interval, earlier_length, time)
        back = p * delta + q * earlier
        if self.limited:
            held = np.clip(back, np.minimum(delta, 0), np.maximum(delta, 0))
            back = np.where(delta * earlier >= 0, held, back)
        return np.asarray(u - back)

    def of_step(self, step: Step, time: float, expand: Map) -> Array:
        """`expand` takes the step's coefficients to values on the mesh."""
        rows = np.array([step.u, step.delta, step.earlier_delta])
        between = partial(self.of_rows, step.interval, step.earlier_length, time)
        # Limits hold node by node. Without them, one vector on the mesh will do.
        return between(expand(rows)) if self.limited else expand(between(rows))

    def _weights(
        self, interval: Interval, earlier_length: float, time: float
    ) -> tuple[float, float]:
        """(p, q) in u(time) = uⁿ − p δⁿ − q δⁿ⁻¹."""
        offset = min(max(time - interval.origin, interval.start), interval.stop)
        offsets = max(interval.start - earlier_length, 0.0), interval.start, offset
        z0, z1, z = ((part / interval.stop) ** self.alpha for part in offsets)
        if interval.fresh:
            return 1 - z, 0.0
        bend = (z - z1) * (1 - z) / (1 - z0)
        return (1 - z + bend) / (1 - z1), -bend / (z1 - z0)
