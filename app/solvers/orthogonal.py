"""Vectors that are spread over the ranks, and orthonormal or not far from it."""

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model import thin
from app.runtime.parallel import dot, greatest, total

DEPENDENT = 1e-14  # of a vector's length: what is left below this is round-off
PASSES, KEPT = 3, 0.3  # Gram-Schmidt is repeated while it leaves less than this share of a vector
RANGE = 1e120  # a vector this long or short is scaled first, lest squares overflow or underflow


class Orthonormal:
    """Room for all rows is reserved at once. The system hands out memory only as it is written."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        self.comm, self.store, self.count = comm, np.empty((room, size)), 0

    @property
    def rows(self) -> Array:
        return self.store[: self.count]

    def project(self, vectors: Array) -> Array:
        """The products of each vector with each row."""
        return total(self.comm, thin.products(vectors, self.rows))

    def coordinates(self, vectors: Array) -> Array:
        """Of the nearest combination of the rows, for each vector."""
        return self.project(vectors)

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
            part = self.coordinates(rest)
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


class Oblique(Orthonormal):
    """Unit rows that need not be orthogonal. Each new row must be followed by `straighten`."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        super().__init__(comm, room, size)
        self._inverse_root = np.zeros((0, 0))  # of the Gram matrix: it makes the rows orthonormal

    def coordinates(self, vectors: Array) -> Array:
        return self.project(vectors) @ self._inverse_root.T @ self._inverse_root

    def append_direction(self, vector: Array) -> bool:
        """Unless its length is extreme."""
        if ordinary := 1 / RANGE < (length := self._length(vector)) < RANGE:
            np.divide(vector, length, out=self.store[self.count])
            self.count += 1
        return ordinary

    def straighten(self, products: Array, most_skew: float = np.inf) -> bool:
        """From the newest row's products with all rows, find the unit combination that is
        orthogonal to the earlier ones. Its coefficients magnify round-off, so if they are longer
        than `most_skew`, the row is dropped."""
        inside = self._inverse_root @ products[:-1]
        outside = np.sqrt(max(products[-1] - inside @ inside, DEPENDENT))
        combination = np.append(-inside @ self._inverse_root, 1) / outside
        if np.linalg.norm(combination) > most_skew:
            self.count -= 1
            return False
        self._inverse_root = np.pad(self._inverse_root, (0, 1))
        self._inverse_root[-1] = combination
        return True

    def compress(self, keep: Array) -> None:
        """Keep only these combinations, which must be orthonormal."""
        self.store[: len(keep)] = keep @ self.rows
        self.count, self._inverse_root = len(keep), np.eye(len(keep))
