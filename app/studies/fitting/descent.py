"""The weighted sum of squares, and SciPy's trust-region method on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, lsq_linear

from app.base.arrays import Array, Mask
from app.studies.fitting.model import ForwardModel

SHORTEST_STEP = 1e-7  # where the data have no noise, χ² sets no scale
TRIALS_PER_UNKNOWN = 30  # in a descent
NEAR_BOUND = 1e-3  # in the variables, or of their range if that is below 1


class Descent(NamedTuple):
    """A descent has reached this point, where the model has these derivatives."""

    point: Array
    derivatives: Array
    converged: bool


@dataclass(frozen=True)
class Misfit:
    """The misfit is χ², the sum of the squared residuals over their noise."""

    model: ForwardModel
    measured: Array
    noise: Array

    def residuals(self, point: Array) -> Array:
        """Return data − model, over the noise."""
        return np.asarray((self.measured - self.model.at(point)) / self.noise)

    def of(self, predicted: Array) -> float:
        """Return χ² for these values of the model. It is infinite if a run has failed."""
        with np.errstate(over="ignore"):
            squares = float(np.sum(((predicted - self.measured) / self.noise) ** 2))
        return squares if np.isfinite(squares) else np.inf

    def at(self, point: Array) -> float:
        """Return χ² at a point."""
        return self.of(self.model.at(point))

    def descend(
        self,
        start: Array,
        gain: float,
        on_gain: Callable[[Array], None] = lambda point: None,
        free: Mask | None = None,
        central: bool = False,
    ) -> Descent:
        """Move the `free` variables until a step lowers χ² by less than `gain` times the variance.

        `on_gain` is given each point that is better than the last.
        """
        variables, free = self.model.variables, np.ones(len(start), bool) if free is None else free
        origin = start[free] - 1  # SciPy's first trust region is as wide as its start is far from 0
        low, high = variables.low[free] - origin, variables.high[free] - origin

        def point_of(moved: Array) -> Array:
            point = start.copy()
            point[free] += moved - 1
            return point.clip(variables.low, variables.high)

        def jacobian(moved: Array) -> Array:
            on_gain(point := point_of(moved))
            return self.model.derivatives(point, central, free) / self.noise[:, None]

        with np.errstate(all="ignore"):  # where the model does not respond, SciPy divides by 0
            found = least_squares(
                lambda moved: -self.residuals(point_of(moved)),
                np.clip(np.ones_like(origin), low, high),
                jacobian,
                bounds=(low, high),
                x_scale=1.0,
                ftol=gain / len(self.noise),
                xtol=SHORTEST_STEP,
                gtol=1e-12,
                max_nfev=TRIALS_PER_UNKNOWN * len(origin),
            )
        return Descent(point_of(found.x), found.jac * self.noise[:, None], bool(found.success))

    def onto_bounds(self, point: Array, derivatives: Array) -> Array:
        """Put each variable that presses on a bound onto it, as SciPy stays strictly inside."""
        low, high = self.model.variables.low, self.model.variables.high
        jacobian = derivatives / self.noise[:, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            steps = self.residuals(point) @ jacobian / np.sum(jacobian**2, axis=0)
        wanted, near = point + np.nan_to_num(steps), NEAR_BOUND * np.minimum(high - low, 1)
        point = np.where((point - low < near) & (wanted <= low), low, point)
        return np.where((high - point < near) & (wanted >= high), high, point)

    def predicted_gain(self, point: Array, derivatives: Array) -> tuple[float, float]:
        """Return the share of χ² that a Gauss-Newton step would gain, and that step's length."""
        variables, residuals = self.model.variables, self.residuals(point)
        bounds = np.maximum(variables.low - point, -1), np.minimum(variables.high - point, 1)
        step = lsq_linear(derivatives / self.noise[:, None], residuals, bounds, method="bvls")
        return 1 - 2 * float(step.cost) / (self.at(point) or 1), float(np.abs(step.x).max())
