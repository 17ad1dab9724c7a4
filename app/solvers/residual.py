"""When a step counts as solved: the true residual of the full system, against the tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Map
from app.base.errors import SolveError, StepError
from app.model.model import Model
from app.runtime.parallel import dot, greatest
from app.solvers.settings import Settings
from app.stepping.step_equation import Solution

EPSILON = float(np.finfo(float).eps)
MAX_CORRECTIONS = 40
FAINT = 1e-100  # the far tail of a pulse is not worth solving for, and its squares underflow
DECAYED = 0.01  # of the greatest ‖u‖: a solution below this is solved as if it were this large
NEAR_ROUND_OFF = 100  # a residual that stalls within this factor of round-off is as low as it gets


class Sizes(NamedTuple):
    """Weighted norms of a step's residual, of its larger side, and of its round-off."""

    residual: float
    scale: float
    noise: Callable[[], float]


def row_weights(model: Model, kappa: float) -> Array:
    """The inverse root of each row's usual size, so that every material counts."""
    sizes = np.zeros(model.size)
    factors = model.typical[0] + kappa * model.typical[1]
    for factor, (matrix, _) in zip(factors, model.all_operators, strict=True):
        smooth = model.nodes_across**-matrix.traits.derivatives  # what it leaves of a smooth u
        sizes += factor * smooth * np.nan_to_num(np.abs(matrix.diagonal))
    sizes[model.constraints.nodes] = np.inf
    return np.asarray(sizes**-0.5)


class Criterion:
    def __init__(self, model: Model, settings: Settings, weights: Array) -> None:
        self.model, self.settings, self.weights, self._stalled_at = model, settings, weights, 0.0
        self._work = np.empty((3, model.size))
        diagonals = [np.abs(operator.matrix.diagonal) for operator in model.operators]
        self._diagonals = [weights * diagonal for diagonal in diagonals]
        unit = model.measures.size**-0.5  # the value of a uniform u of norm 1
        inertia = model.typical[0, : model.inertial] @ diagonals[: model.inertial]
        self._per_peak = unit * self.norm(inertia)  # its D^α, if it decays over the whole run
        heaviest = np.full(1, greatest(model.comm, weights))
        self._of_unit = unit * np.array([self.norm(d, heaviest) for d in diagonals])

    def norm(self, vector: Array, weights: Array | None = None) -> float:
        scaled = np.multiply(self.weights if weights is None else weights, vector, self._work[0])
        return math.sqrt(dot(self.model.comm, scaled, scaled))

    def magnitudes(self, vectors: Array) -> Array:
        """For each operator and its vector, about the weighted norm of |A| |vector|."""
        pairs = zip(vectors, self._diagonals, strict=True)
        return np.array([2 * self.norm(vector, diagonal) for vector, diagonal in pairs])

    def residual(self, load: Array, operands: Array) -> tuple[Array, Array]:
        """The load less each operator times its operand, and inertia's part, until the next call."""
        product, residual, inertia = self._work
        inertia[:], residual[:] = 0, load
        for (matrix, inertial), operand in zip(self.model.operators, operands, strict=True):
            if inertial:
                inertia += matrix.multiply(operand, product)
            else:
                residual -= matrix.multiply(operand, product)
        residual -= inertia
        return residual, inertia

    def on_mesh(self, solution: Solution, load: Array, expand: Map) -> tuple[Array, Sizes]:
        operands = expand(solution.operands)
        residual, inertia = self.residual(load, operands)
        scale = max(self.norm(load), self.norm(inertia))

        def noise() -> float:
            return float(
                self.magnitudes(summands(solution, expand(solution.delta), operands)).sum()
            )

        return residual, Sizes(self.norm(residual), scale, noise)

    def excess(self, sizes: Sizes, solution: Solution, peak: float, earlier: list[float]) -> float:
        """The residual over what is allowed. `earlier` collects those of this step so far."""
        if not sizes.residual + sizes.scale < math.inf:
            raise StepError("the residual is NaN or overflows: look at the data at this time.")
        allowed = self.settings.tolerance * max(sizes.scale, DECAYED * self._per_peak * peak, FAINT)
        if sizes.residual > allowed:
            allowed += self._round_off(sizes, solution, peak, earlier)
        earlier.append(sizes.residual)
        if sizes.residual > allowed and len(earlier) > MAX_CORRECTIONS:
            suspect = "solver.petsc" if self.settings.petsc else "extremes in the data"
            raise SolveError(
                f"after {MAX_CORRECTIONS} KSP solves the residual is still "
                f"{sizes.residual / allowed:.2g} times too large. Look at {suspect}."
            )
        return sizes.residual / allowed if sizes.residual else 0.0

    def _round_off(
        self, sizes: Sizes, solution: Solution, peak: float, earlier: list[float]
    ) -> float:
        """A basis mixes the materials, so the round-off of one can land on another."""
        noise = sizes.noise() + sizes.scale
        spread = noise + peak * (self._of_unit @ np.abs(solution.slopes))
        stalls = bool(earlier) and sizes.residual > earlier[-1] / 2
        if stalls and sizes.residual < NEAR_ROUND_OFF * EPSILON * spread:
            self._stalled_at = max(self._stalled_at, 2 * sizes.residual / spread)
        return float(EPSILON * noise + self._stalled_at * spread)


def summands(solution: Solution, delta: Array, operands: Array) -> Array:
    """The size of what was added up in each operand, which sets its round-off."""
    return np.asarray(np.abs(np.outer(solution.slopes, delta)) + np.abs(operands))
