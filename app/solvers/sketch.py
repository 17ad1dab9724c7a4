"""The residual's norm without the mesh, for data that split.

The residual combines the loads with the operators' images of the basis. With those columns
weighted and factored as Q R, its norm is that of R times the coefficients. Their Gram matrix would
do the same with half the digits.

Q would be twice as large as the basis, so the columns are first folded.
"""

import math

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.folding import Folding
from app.solvers.orthogonal import Orthonormal
from app.solvers.residual import summands
from app.stepping.step_equation import Solution

CAUTION = 1.25  # covers even a residual on just two nodes that cancel in one fold


class Sketch:
    def __init__(
        self, comm: MPI.Comm, weights: Array, loads: Array, operators: int, inertial: int, room: int
    ) -> None:
        """The first `inertial` operators act on derivatives in time."""
        self._fold, self._inertial = Folding(comm, weights), inertial
        self._q = Orthonormal(MPI.COMM_SELF, len(loads) + operators * room, sum(self._fold.lengths))
        self._loads = self._absorb(loads)
        self._images = np.zeros((self._q.count, operators, 0))
        self._magnitudes = np.zeros((operators, 0))

    def _absorb(self, vectors: Array) -> Array:
        """Their columns of R."""
        columns = [self._q.absorb(self._fold(vector)) for vector in vectors]
        padded = [np.pad(column, (0, self._q.count - len(column))) for column in columns]
        return np.reshape(padded, (len(vectors), self._q.count)).T

    def extend(self, images: Array, magnitudes: Array) -> None:
        """By a new row of the basis: its image under each operator, and that image's round-off."""
        columns = self._absorb(images)
        more = len(columns) - len(self._loads)
        self._loads = np.pad(self._loads, ((0, more), (0, 0)))
        self._images = np.pad(self._images, ((0, more), (0, 0), (0, 1)))
        self._images[..., -1] = columns
        self._magnitudes = np.column_stack([self._magnitudes, magnitudes])

    def norms(self, solution: Solution, weights: Array) -> tuple[float, float]:
        """Of the residual, and of the larger side, for these weights of the loads."""
        operands = solution.operands.ravel()
        images = self._images.reshape(len(self._loads), len(operands))
        split = self._inertial * len(solution.delta)
        load, inertia = self._loads @ weights, images[:, :split] @ operands[:split]
        residual = load - inertia - images[:, split:] @ operands[split:]
        scale = max(load @ load, inertia @ inertia)
        return CAUTION * math.sqrt(residual @ residual), math.sqrt(scale)

    def noise(self, solution: Solution) -> float:
        sizes = summands(solution, solution.delta, solution.operands)
        return float(np.linalg.norm(self._magnitudes * sizes))
