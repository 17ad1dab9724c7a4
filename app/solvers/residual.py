"""When a step counts as solved: the true residual of the full system, against the tolerance."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array, Map
from app.base.errors import SolveError, StepError
from app.runtime.parallel import dot, greatest, total
from app.stepping.step_equation import Solution
from app.system.matrix import Matrix
from app.system.system import System

EPSILON = float(np.finfo(float).eps)
MAX_CORRECTIONS = 40
FAINT = 1e-100  # the far tail of a pulse is not worth solving for, and its squares underflow
DECAYED = 0.01  # of the greatest ‖u‖: a solution below this is solved as if it were this large
NEAR_ROUND_OFF = 100  # a residual that stalls within this factor of round-off is as low as it gets
NOT_A_NUMBER = "the residual is NaN or overflows: look at the data at this time."


class StalledError(SolveError):
    """Corrections have ceased to lower a step's residual."""


class Settings(NamedTuple):
    """The user chooses the method, the relative residual of a step, and options for PETSc."""

    method: str  # "auto", "subspace" or "full"
    tolerance: float
    petsc: Mapping[str, Any]


class Sizes(NamedTuple):
    """A step is judged by weighted norms of its residual, its larger side and its round-off.

    The residual and its round-off have an entry for each order block of the system. `change` gives
    the Euclidean length of the step's δ on the mesh.
    """

    residual: Array
    scale: Any  # a number, or for several fields an array like the residual
    noise: Callable[[], Array]
    change: Callable[[], float]

    @property
    def are_finite(self) -> bool:
        """Neither the residual nor its scale is NaN or has overflowed."""
        return math.isfinite(sum((self.residual + self.scale).tolist()))


def row_weights(system: System, kappa: float) -> Array:
    """Return the inverse root of each row's usual size, so that every material counts."""
    sizes = np.zeros(system.size)
    for factor, (matrix, _) in system.at_usual_size(kappa):
        smooth = system.nodes_across**-matrix.traits.derivatives  # what it leaves of a smooth u
        sizes += factor * smooth * np.nan_to_num(np.abs(matrix.diagonal))
    sizes[system.constraints.nodes] = np.inf
    return np.asarray(sizes**-0.5)


class Criterion:
    """A step passes if ‖W r‖ ≤ tolerance · max(‖W load‖, ‖W inertia‖), up to round-off.

    r is its residual in any one order block, and the diagonal W holds the row weights. Once u has
    decayed far below its peak, a floor takes the place of the maximum.
    """

    def __init__(self, system: System, settings: Settings, weights: Array) -> None:
        self.system, self.settings, self.weights = system, settings, weights
        self.block_weights = system.order_blocks * weights
        self._stalled_at, self.worst_block = np.zeros(len(system.order_blocks)), 0
        self._work = np.empty((3, system.size))
        self._diagonals = [np.abs(operator.matrix.diagonal) for operator in system.operators]
        unit = system.measure**-0.5  # the value of a uniform u of norm 1
        inertia = system.typical[0, : system.inertial] @ self._diagonals[: system.inertial]
        self._per_peak = unit * self.norm(inertia)  # its D^α, if it decays over the whole run
        self._per_length = 1 / (unit * math.sqrt(system.unknowns))  # a uniform u's norm
        heaviest = greatest(system.comm, weights) * system.order_blocks
        self._of_unit = unit * np.array([self.norms(d, heaviest) for d in self._diagonals])

    def norm(self, vector: Array) -> Any:
        """Return ‖W vector‖, in which the constrained rows do not count."""
        scaled = np.multiply(self.weights, vector, self._work[0])
        return math.sqrt(dot(self.system.comm, scaled, scaled))

    def greatest_norm(self, vectors: Array) -> Any:
        """Return the greatest ‖W vector‖ among these rows."""
        return math.sqrt(total(self.system.comm, np.square(vectors) @ self.weights**2).max())

    def norms(self, vector: Array, weights: Array | None = None) -> Array:
        """Return ‖W vector‖ in each order block, or the same for other rows of weights."""
        squares = []
        for row in self.block_weights if weights is None else weights:
            scaled = np.multiply(row, vector, self._work[0])
            squares.append(scaled @ scaled)
        return np.sqrt(total(self.system.comm, np.array(squares)))

    def pooled(self, scales: Array) -> Array:
        """Return the scale that the order blocks are judged by, from a row for each one's own."""
        return np.asarray(scales.max(axis=0))

    def judged(self, changes: Array) -> Array:
        """Return the change that each field's errors count against: its own, unless that is 0."""
        return changes

    def magnitudes_of(self, peaks: Array) -> Array:
        """Return the size of each field that its round-off and the solver's error are shares of."""
        return peaks

    def emphasis(self, sizes: Sizes, solution: Solution, peak: Any) -> Array | None:
        """Return factors that make the order blocks' residuals alike, if they differ in unit."""
        return None

    def magnitudes(self, vector: Array) -> Array:
        """Return about ‖W |A| |vector|‖ for each operator and order block, in one pass."""
        squares = self._squared_diagonals @ np.square(vector, self._work[0])
        return 2 * np.sqrt(total(self.system.comm, squares))

    @cached_property
    def _squared_diagonals(self) -> Array:
        return np.square(np.array(self._diagonals)[:, None] * self.block_weights)

    def in_worst_block(self, residual: Array) -> Array:
        """Return the residual in the order block that last failed the most, and 0 elsewhere."""
        order_blocks = self.system.order_blocks
        return residual * order_blocks[self.worst_block] if len(order_blocks) > 1 else residual

    def residual(self, load: Array, operands: Array) -> tuple[Array, Array]:
        """Return load − Σ Aᵢ operandᵢ and inertia's part of that sum, in arrays that are reused."""
        product, residual, inertia = self._work
        inertial = self.system.inertial
        pairs = list(zip(self.system.operators, operands, strict=True))
        (first, operand), *others = pairs[:inertial]
        first.matrix.multiply(operand, inertia)
        for (matrix, _), operand in others:
            inertia += matrix.multiply(operand, product)
        np.subtract(load, inertia, out=residual)
        for (matrix, _), operand in pairs[inertial:]:
            residual -= matrix.multiply(operand, product)
        return residual, inertia

    def on_mesh(self, solution: Solution, load: Array, expand: Map) -> tuple[Array, Sizes]:
        """Return a solution's residual and its sizes. `expand` takes coefficients to the mesh."""
        residual, inertia = self.residual(load, expand(solution.operands))
        scale = np.maximum(self.norm(load), self.norm(inertia))
        return residual, self.sizes(self.norms(residual), scale, solution, expand)

    def _in_size(self, matrix: Matrix, vector: Array) -> Array:
        """Return about |A| |vector|: a row has as much off its diagonal as on it."""
        return np.asarray(2 * np.abs(matrix.diagonal * vector))

    def sizes(self, residuals: Array, scale: Any, solution: Solution, expand: Map) -> Sizes:
        """Return these norms with the solution's round-off, which is found only on request."""

        def noise() -> Array:
            """Sum about ‖W |A| |operand|‖ over the operators, in each order block."""
            sizes = summands(solution, expand(solution.delta), expand(solution.operands))
            pairs = zip(self.system.operators, sizes, strict=True)
            return np.asarray(sum(self.norms(self._in_size(a.matrix, size)) for a, size in pairs))

        def change() -> float:
            delta = expand(solution.delta)
            return math.sqrt(dot(self.system.comm, delta, delta))

        return Sizes(residuals, scale, noise, change)

    def with_noise_of_terms(self, sizes: Sizes, factors: Array, u: Array) -> Sizes:
        """Add the round-off of the nonlinear terms, which have these factors, at this u."""

        def noise() -> Array:
            each = [
                self._in_size(operator.jacobian.matrix, u) + 2 * operator.magnitude
                for operator in self.system.nonlinear
            ]
            return sizes.noise() + self.norms(np.abs(factors) @ np.array(each))

        return sizes._replace(noise=noise)

    def allowed(self, scale: Any, peak: Any) -> Array:
        """Return the greatest ‖W r‖ that passes, in one step or many, without round-off."""
        least = np.maximum(DECAYED * self._per_peak * peak, FAINT)
        return np.asarray(self.settings.tolerance * np.maximum(scale, least))

    def excess(self, sizes: Sizes, solution: Solution, peak: Any, earlier: list[Array]) -> float:
        """Return the residual over what is allowed, and add it to this step's `earlier` ones."""
        if not sizes.are_finite:
            raise StepError(NOT_A_NUMBER)
        allowed = self.allowed(sizes.scale, peak)
        excess: float = max((sizes.residual / allowed).tolist())
        if excess > 1:
            excesses = sizes.residual / (allowed + self._round_off(sizes, solution, peak, earlier))
            self.worst_block, excess = int(excesses.argmax()), float(excesses.max())
        earlier.append(sizes.residual)
        if excess > 1 and len(earlier) > MAX_CORRECTIONS:
            suspect = "solver.petsc" if self.settings.petsc else "extremes in the data"
            raise StalledError(
                f"after {MAX_CORRECTIONS} KSP solves the residual is still "
                f"{excess:.2g} times too large. Look at {suspect}."
            )
        return excess

    def _round_off(
        self, sizes: Sizes, solution: Solution, peak: Any, earlier: list[Array]
    ) -> Array:
        """Return the residual that round-off excuses, and raise it where corrections stall.

        A basis mixes the materials, so the round-off of one can land on another.
        """
        noise = sizes.noise() + sizes.scale
        stalls = sizes.residual > (earlier[-1] / 2 if earlier else np.inf)
        spread = noise + self._spread(sizes, solution, peak, bool(stalls.any()))
        stalls &= sizes.residual < NEAR_ROUND_OFF * EPSILON * spread
        reached = np.where(stalls, 2 * sizes.residual / spread, 0.0)
        self._stalled_at = np.maximum(self._stalled_at, reached)
        return np.asarray(EPSILON * noise + self._stalled_at * spread)

    def _spread(self, sizes: Sizes, solution: Solution, peak: Any, has_stalled: bool) -> Array:
        """Return the size of the terms if u were at its peak everywhere."""
        if has_stalled:  # the step may bring far more than there was before it
            peak = max(peak, sizes.change() * self._per_length)
        return np.asarray(peak * (np.abs(solution.slopes) @ self._of_unit))


def summands(solution: Solution, delta: Array, operands: Array) -> Array:
    """Return the size of what was added up in each operand, which sets its round-off."""
    return np.asarray(np.abs(np.outer(solution.slopes, delta)) + np.abs(operands))
