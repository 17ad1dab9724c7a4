"""The residual's norm without the mesh, for data that split.

The residual combines the loads with the operators' images of the basis. With those columns
weighted and factored as Q R, its norm is that of R times the coefficients. Their Gram matrix would
do the same with half the digits.

Q would be twice as large as the basis, so long columns are first folded: the entries get random
signs, and are summed by their index modulo each of three primes. Every entry's square still counts
in full, two entries meet in at most one fold, and the cross terms cancel to about 1 %.
"""

import math

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.runtime.parallel import total
from app.solvers.orthogonal import Orthonormal
from app.solvers.residual import summands
from app.stepping.step_equation import Solution
from meshes.domain import count_before

PRIMES = (2039, 2053, 2063)
CAUTION = 1.25  # covers even a residual on just two nodes that cancel in one fold


class Folding:
    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self.comm, self._first = comm, count_before(comm, len(weights))
        unknowns = comm.allreduce(len(weights))
        self.lengths = PRIMES if unknowns > sum(PRIMES) else (unknowns,)
        signs = np.random.default_rng(comm.rank).choice([-1.0, 1.0], len(weights))
        self._weights = signs * weights / math.sqrt(len(self.lengths))

    def __call__(self, vector: Array) -> Array:
        signed, folds = self._weights * vector, []
        for length in self.lengths:
            whole, rest = divmod(len(signed), length)
            fold = signed[: whole * length].reshape(whole, length).sum(axis=0)
            fold[:rest] += signed[whole * length :]
            folds.append(np.roll(fold, self._first))
        return total(self.comm, np.concatenate(folds))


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
