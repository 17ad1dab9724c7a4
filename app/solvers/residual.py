"""When a step counts as solved: the true residual of the full system, against the tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import SolveError, StepError
from app.model.system import System
from app.runtime.parallel import dot, greatest
from app.stepping.space import Equation, Map, Solution

EPSILON = float(np.finfo(float).eps)
MAX_CORRECTIONS = 40
FAINT = 1e-100  # the far tail of a pulse is not worth solving for, and its squares underflow


class Sizes(NamedTuple):
    """Weighted norms of a step's residual, of its larger side, and of its round-off."""

    residual: float
    scale: float
    noise: Callable[[], float]


class Criterion:
    """Rows are weighted by the inverse root of their size, so that every material counts."""

    def __init__(self, system: System, tolerance: float, kappa: float) -> None:
        self.system, self.tolerance, self._stalled_at = system, tolerance, 0.0
        span = system.case.time.end**system.case.equation.greatest_order
        mass, stiffness, *fixed = (np.abs(matrix.diagonal) for matrix in system.operators)
        across = system.nodes_across
        self.weights: Array = (mass / span + kappa * stiffness / across**2 + sum(fixed)) ** -0.5
        self.weights[system.dirichlet.nodes] = 0
        diagonals = mass, stiffness, *fixed
        self._diagonals = [self.weights * diagonal for diagonal in diagonals]
        self._work = np.empty((3, system.size))
        unit = system.measure**-0.5  # the value of a uniform u of norm 1
        self._per_peak = unit * self.norm(mass) / span  # its D^α, if it decays over the whole run
        heaviest = np.full(1, greatest(system.comm, self.weights))
        self._of_unit = unit * np.array([self.norm(d, heaviest) for d in diagonals])

    def norm(self, vector: Array, weights: Array | None = None) -> float:
        scaled = np.multiply(self.weights if weights is None else weights, vector, self._work[0])
        return math.sqrt(dot(self.system.comm, scaled, scaled))

    def magnitudes(self, vector: Array) -> Array:
        """For each operator, about the weighted norm of |A| |vector|."""
        return np.array([2 * self.norm(vector, diagonal) for diagonal in self._diagonals])

    def residual(self, load: Array, solution: Solution, expand: Map) -> tuple[Array, Array]:
        """The load less each operator times its vector, and Mass's part, until the next call."""
        product, residual, inertia = self._work
        vectors = iter(expand(np.array(solution[2:][: len(self.system.operators)])))
        np.subtract(load, self.system.mass.multiply(next(vectors), inertia), residual)
        for operator, vector in zip(self.system.operators[1:], vectors, strict=True):
            residual -= operator.multiply(vector, product)
        return residual, inertia

    def on_mesh(
        self, equation: Equation, solution: Solution, load: Array, expand: Map
    ) -> tuple[Array, Sizes]:
        residual, inertia = self.residual(load, solution, expand)
        scale = max(self.norm(load), self.norm(inertia))

        def noise() -> float:
            of_v, of_delta = (self.magnitudes(expand(u)) for u in (solution.v, solution.delta))
            return float(
                equation.c * of_delta[0] + solution.k * (of_v + of_delta)[1] + of_v[2:].sum()
            )

        return residual, Sizes(self.norm(residual), scale, noise)

    def excess(self, sizes: Sizes, equation: Equation, earlier: list[float]) -> float:
        """The residual over what is allowed. `earlier` collects those of this step so far."""
        if not sizes.residual + sizes.scale < math.inf:
            raise StepError("the residual is NaN or overflows: look at the data at this time.")
        allowed = self.tolerance * max(sizes.scale, 0.01 * self._per_peak * equation.peak, FAINT)
        if sizes.residual > allowed:
            # A basis mixes the materials, so the round-off of one can land on another.
            noise = sizes.noise() + sizes.scale
            factors = [equation.c, equation.k, 1][: len(self._of_unit)]
            spread = noise + equation.peak * (self._of_unit @ factors)
            stalls = bool(earlier) and sizes.residual > earlier[-1] / 2
            if stalls and sizes.residual < 100 * EPSILON * spread:
                self._stalled_at = max(self._stalled_at, 2 * sizes.residual / spread)
            allowed += EPSILON * noise + self._stalled_at * spread
        earlier.append(sizes.residual)
        if sizes.residual > allowed and len(earlier) > MAX_CORRECTIONS:
            suspect = "solver.petsc" if self.system.case.solver.petsc else "extremes in the data"
            raise SolveError(
                f"after {MAX_CORRECTIONS} KSP solves the residual is still "
                f"{sizes.residual / allowed:.2g} times too large. Look at {suspect}."
            )
        return sizes.residual / allowed if sizes.residual else 0.0
