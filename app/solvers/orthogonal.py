"""Orthonormal vectors that are spread over the ranks."""

from functools import reduce

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.runtime.parallel import dot, greatest, total

DEPENDENT = 1e-14  # of a vector's length: what is left below this is round-off
PASSES, KEPT = 3, 0.3  # Gram-Schmidt is repeated while it leaves less than this share of a vector
RANGE = 1e120  # a vector this long or short is scaled first, lest squares overflow or underflow
# BLAS copies a large matrix to multiply it by a FEW vectors, but not a strip of so many PRODUCTS.
FEW, PRODUCTS, WIDEST_STRIP = 8, 900_000, 4096


class Orthonormal:
    """Room for all rows is reserved at once. The system hands out memory only as it is written."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        self.comm, self.store, self.count = comm, np.empty((room, size)), 0

    @property
    def rows(self) -> Array:
        return self.store[: self.count]

    def project(self, vectors: Array) -> Array:
        """The products of each vector with each row."""
        rows, size = self.rows.T, vectors.shape[-1]
        if vectors.ndim == 1 or not 1 < len(vectors) <= FEW or size <= WIDEST_STRIP:
            return total(self.comm, vectors @ rows)
        width = min(PRODUCTS // (len(vectors) * self.count + 1) + 1, WIDEST_STRIP)
        strips = (slice(first, first + width) for first in range(0, size, width))
        return total(self.comm, reduce(np.add, (vectors[:, part] @ rows[part] for part in strips)))

    def absorb(self, vector: Array) -> Array:
        """The vector's coordinates, after adding a row for whatever of it is new."""
        rows, rest = self.rows, self.store[self.count]
        rest[:] = vector
        coordinates, length = np.zeros(self.count), self._length(rest)
        extreme = not 1 / RANGE < length < RANGE
        if extreme and 0 < (size := greatest(self.comm, np.abs(rest))) < np.inf:
            return np.asarray(size * self.absorb(rest / size))
        least = DEPENDENT * length
        for _ in range(PASSES):
            part = self.project(rest)
            rest -= part @ rows
            coordinates += part
            before, length = length, self._length(rest)
            if not length > least:
                return coordinates
            if length > KEPT * before:
                break
        rest /= length
        self.count += 1
        return np.append(coordinates, length)

    def _length(self, vector: Array) -> float:
        with np.errstate(over="ignore"):
            return float(np.sqrt(dot(self.comm, vector, vector)))
