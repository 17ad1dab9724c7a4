"""The residual's norm without the mesh.

The residual combines the loads with the operators' images of the basis. With those columns
weighted and factored as Q R, its norm is that of R times the coefficients. Their Gram matrix would
do the same with half the digits.

Q would be twice as large as the basis, so the columns are first folded. What a load has beyond its
vectors is folded in each step, and its part outside Q adds to the norm.
"""

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.solvers.basis import Orthonormal
from app.solvers.residual import summands
from app.stepping.step_equation import Solution
from app.system.count_sketch import CountSketch

CAUTION = 1.25  # covers even a residual on just two nodes that cancel in one fold


class Sketch:
    """A sketch keeps R in Q R = S W [loads, A₁ Vᵀ, A₂ Vᵀ, …], for a count sketch S."""

    def __init__(
        self, comm: MPI.Comm, weights: Array, loads: Array, operators: int, inertial: int, room: int
    ) -> None:
        """The first `inertial` operators act on derivatives in time."""
        self._fold, self._inertial = CountSketch(comm, weights), inertial
        self._q = Orthonormal(MPI.COMM_SELF, len(loads) + operators * room, sum(self._fold.lengths))
        self._loads = self._absorb(loads)
        self._images = np.zeros((self._q.count, operators, 0))
        self._magnitudes = np.zeros((operators, 0))

    def _absorb(self, vectors: Array) -> Array:
        """Return the vectors' columns of R."""
        columns = [self._q.absorb(self._fold(vector)) for vector in vectors]
        padded = [np.pad(column, (0, self._q.count - len(column))) for column in columns]
        return np.reshape(padded, (len(vectors), self._q.count)).T

    def extend(self, images: Array, magnitudes: Array) -> None:
        """Add a new row of the basis: its image under each operator, and that image's round-off."""
        columns = self._absorb(images)
        more = len(columns) - len(self._loads)
        self._loads = np.pad(self._loads, ((0, more), (0, 0)))
        self._images = np.pad(self._images, ((0, more), (0, 0), (0, 1)))
        self._images[..., -1] = columns
        self._magnitudes = np.column_stack([self._magnitudes, magnitudes])

    def norms(self, operands: Array, weights: Array, rest: Array | None) -> tuple[Array, Array]:
        """Return the norms of the residual and of the larger side, in one step or in many.

        The load has these `weights`, and perhaps a `rest` on the mesh.
        """
        *steps, operators, size = operands.shape
        operands, split = operands.reshape(*steps, operators * size), self._inertial * size
        images = self._images.reshape(len(self._loads), operators * size).T
        load, inertia = weights @ self._loads.T, operands[..., :split] @ images[:split]
        outside = 0.0
        if rest is not None:
            folded = np.apply_along_axis(self._fold, -1, rest)
            inside = self._q.project(folded)
            folded -= inside @ self._q.rows
            load, outside = load + inside, np.vecdot(folded, folded)
        residual = load - inertia - operands[..., split:] @ images[split:]
        scale = np.maximum(np.vecdot(load, load) + outside, np.vecdot(inertia, inertia))
        return CAUTION * np.sqrt(np.vecdot(residual, residual) + outside), np.sqrt(scale)

    def noise(self, solution: Solution) -> float:
        """Return the size of the operators' terms, to which their round-off is proportional."""
        sizes = summands(solution, solution.delta, solution.operands)
        return float(np.linalg.norm(self._magnitudes * sizes))
