"""A well-conditioned basis that is spread over the ranks, and the matrices projected on it."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.runtime.parallel import dot, greatest, total
from app.system.matrix import Matrix
from app.system.system import System

DEPENDENT = 1e-14  # of a vector's length: what is left below this is round-off
PASSES, KEPT = 3, 0.3  # Gram-Schmidt is repeated while it leaves less than this share of a vector
RANGE = 1e120  # a vector this long or short is scaled first, lest squares overflow or underflow
MOST_SKEW = 5  # the factor by which a row that is not orthogonal may magnify round-off


class Orthonormal:
    """Orthonormal rows grow in room that is reserved at once, and takes memory once written."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        self.comm, self.store, self.count = comm, np.empty((room, size)), 0

    @property
    def rows(self) -> Array:
        """The rows of V are the vectors so far, on this rank's unknowns."""
        return self.store[: self.count]

    def project(self, vectors: Array) -> Array:
        """Return V v for each vector v: its products with the rows."""
        return total(self.comm, vectors @ self.rows.T)

    def coordinates(self, vectors: Array) -> Array:
        """Return the nearest combination of the rows, for each vector."""
        return self.project(vectors)

    def absorb(self, vector: Array) -> Array:
        """Return the vector's coordinates, after Gram-Schmidt has added a row for what is new."""
        rows, rest = self.rows, self.store[self.count]
        rest[:] = vector
        coordinates, length = np.zeros(self.count), self._length(rest)
        if not 1 / RANGE < length < RANGE:
            size = greatest(self.comm, np.abs(rest))
            if 0 < size < np.inf:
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


class _Oblique(Orthonormal):
    """Unit rows that need not be orthogonal. Each new row must be followed by `straighten`."""

    def __init__(self, comm: MPI.Comm, room: int, size: int) -> None:
        super().__init__(comm, room, size)
        self._inverse_root = np.zeros((0, 0))  # of the Gram matrix: it makes the rows orthonormal

    def coordinates(self, vectors: Array) -> Array:
        return self.project(vectors) @ self._inverse_root.T @ self._inverse_root

    def append_direction(self, vector: Array) -> bool:
        """Add the vector at length 1 and return True, unless its length is extreme."""
        length = self._length(vector)
        if ordinary := 1 / RANGE < length < RANGE:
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


def by_order_block(system: System, vector: Array) -> Array:
    """Return the vector's part in each order block. No row of a basis reaches into two."""
    return system.order_blocks * vector if len(system.order_blocks) > 1 else vector[None]


class Basis:
    """A basis V keeps V Aᵢ Vᵀ in `projected[i]`, and Aᵢ times its newest row in `images[i]`."""

    def __init__(self, comm: MPI.Comm, size: int, room: int, matrices: Sequence[Matrix]) -> None:
        self.vectors, self.matrices = _Oblique(comm, room, size), list(matrices)
        self.projected = np.zeros((len(matrices), 0, 0))
        self._unsymmetric = [i for i, matrix in enumerate(matrices) if not matrix.traits.symmetric]
        # After the images come those under the transposes that differ, and last the row itself.
        self._work = np.empty((len(matrices) + len(self._unsymmetric) + 1, size))
        self.images = self._work[: len(matrices)]
        self.constant_row: int | None = None  # the row that is `System.conserved`

    def __len__(self) -> int:
        return self.vectors.count

    def absorb(self, vector: Array) -> Array:
        """Return the vector's coordinates, in a basis that has grown if it had to."""
        before, coordinates = len(self), self.vectors.absorb(vector)
        if len(self) > before:
            self._project_newest()
        return coordinates

    def add_as_it_is(self, vector: Array) -> bool:
        """Add a vector without Gram-Schmidt, and return True, unless it is too near the span."""
        return self.vectors.append_direction(vector) and self._project_newest(MOST_SKEW)

    def adopt(self, row: Array) -> None:
        """Add a unit row that is known to be far from the span."""
        self.vectors.store[len(self)] = row
        self.vectors.count += 1
        self._project_newest()

    def _project_newest(self, most_skew: float = np.inf) -> bool:
        """Project the matrices on the newest row in one pass, and return whether it stays."""
        newest, count, constant = self.vectors.rows[-1], len(self), self.constant_row
        for matrix, image in zip(self.matrices, self.images, strict=True):
            matrix.multiply(newest, image)
            if count - 1 == constant and matrix.traits.conservative and matrix.traits.symmetric:
                image[:] = 0
        transposed = slice(len(self.matrices), -1)
        for place, image in zip(self._unsymmetric, self._work[transposed], strict=True):
            self.matrices[place].multiply(newest, image, transposed=True)
        self._work[-1] = newest
        columns = self.vectors.project(self._work)
        if not self.vectors.straighten(columns[-1], most_skew):
            return False
        self.projected = np.pad(self.projected, ((0, 0), (0, 1), (0, 1)))
        rows = dict(zip(self._unsymmetric, columns[transposed], strict=True))
        for place, (matrix, small) in enumerate(zip(self.matrices, self.projected, strict=True)):
            small[-1], small[:, -1] = rows.get(place, columns[place]), columns[place]
            # Round-off in that row would make what is conserved drift, over a long time.
            if constant is not None and constant < count and matrix.traits.conservative:
                small[constant] = 0
                if matrix.traits.symmetric:
                    small[:, constant] = 0
        return True

    def reproject(self, place: int) -> None:
        """Form V A Vᵀ again, for a matrix whose entries have changed."""
        if len(self):
            images = np.array([self.matrices[place] @ row for row in self.vectors.rows])
            self.projected[place] = self.vectors.project(images).T

    def compress(self, keep: Array) -> None:
        """Keep only the combinations in these rows, which must be orthonormal."""
        self.vectors.compress(keep)
        self.projected = keep @ self.projected @ keep.T
