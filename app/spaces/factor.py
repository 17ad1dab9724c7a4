"""The residual's norm without the mesh, for data that split.

The residual combines the loads with the operators' images of the basis. With those columns
weighted and factored as Q R, its norm is that of R times the coefficients. Their Gram matrix would
do the same with half the digits.
"""

import math

import numpy as np

from app.arrays import Array
from app.spaces.orthogonal import Orthonormal
from app.spaces.residual import Criterion, Sizes
from app.stepping.space import Equation, Solution


class ResidualFactor:
    def __init__(self, criterion: Criterion, room: int) -> None:
        system, self.criterion = criterion.system, criterion
        loads, operators = system.load.vectors, len(system.operators)
        self._q = Orthonormal(system.comm, len(loads) + operators * room + 1, system.size)
        self._loads = self._absorb(loads)
        self._images = np.zeros((operators, self._q.count, 0))
        self._magnitudes = np.zeros((operators, 0))

    def _absorb(self, vectors: Array) -> Array:
        """Their columns of R."""
        columns = [self._q.absorb(self.criterion.weights * vector) for vector in vectors]
        padded = [np.pad(column, (0, self._q.count - len(column))) for column in columns]
        return np.reshape(padded, (len(vectors), self._q.count)).T

    def extend(self, row: Array, images: Array) -> None:
        columns = self._absorb(images[: len(self._images)])
        more = len(columns) - len(self._loads)
        self._loads = np.pad(self._loads, ((0, more), (0, 0)))
        self._images = np.pad(self._images, ((0, 0), (0, more), (0, 1)))
        self._images[:, :, -1] = columns.T
        self._magnitudes = np.column_stack([self._magnitudes, self.criterion.magnitudes(row)])

    def sizes(self, equation: Equation, solution: Solution, weights: Array) -> Sizes:
        load, inertia = self._loads @ weights, self._images[0] @ solution.rate
        residual = load - inertia - self._images[1] @ solution.potential
        if len(self._images) > 2:
            residual -= self._images[2] @ solution.v

        def noise() -> float:
            v, delta = np.abs(solution.v), np.abs(solution.delta)
            acted_on = [equation.c * delta, solution.k * (v + delta), v][: len(self._images)]
            return float(np.linalg.norm(self._magnitudes * acted_on))

        scale = max(load @ load, inertia @ inertia)
        return Sizes(math.sqrt(residual @ residual), math.sqrt(scale), noise)
