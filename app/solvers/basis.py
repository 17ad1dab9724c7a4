"""A well-conditioned basis, and the matrices projected on it."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.matrix import Matrix
from app.model.model import Model
from app.solvers.orthogonal import Oblique

MOST_SKEW = 5  # the factor by which a row that is not orthogonal may magnify round-off


def in_zones(model: Model, vector: Array) -> Array:
    """Its part in each zone. No row of a basis reaches into two."""
    return model.zones * vector if len(model.zones) > 1 else vector[None]


class Basis:
    """`projected[i]` is V Aᵢ Vᵀ, and `images[i]` is Aᵢ times the newest row."""

    def __init__(self, comm: MPI.Comm, size: int, room: int, matrices: Sequence[Matrix]) -> None:
        self.vectors, self.matrices = Oblique(comm, room, size), list(matrices)
        self.projected = np.zeros((len(matrices), 0, 0))
        self._unsymmetric = [
            place for place, each in enumerate(matrices) if not each.traits.symmetric
        ]
        # After the images come those under the transposes that differ, and last the row itself.
        self._work = np.empty((len(matrices) + len(self._unsymmetric) + 1, size))
        self.images = self._work[: len(matrices)]
        self.constant_row: int | None = None

    def __len__(self) -> int:
        return self.vectors.count

    def absorb(self, vector: Array) -> Array:
        """The vector's coordinates, in a basis that has grown if it had to."""
        before, coordinates = len(self), self.vectors.absorb(vector)
        if len(self) > before:
            self._project_newest()
        return coordinates

    def add_as_it_is(self, vector: Array) -> bool:
        """Unless it is too near the span. That saves Gram-Schmidt's two passes over the basis."""
        return self.vectors.append_direction(vector) and self._project_newest(MOST_SKEW)

    def adopt(self, row: Array) -> None:
        """Add a unit row that is known to be far from the span."""
        self.vectors.store[len(self)] = row
        self.vectors.count += 1
        self._project_newest()

    def _project_newest(self, most_skew: float = np.inf) -> bool:
        """All products with the basis come from one pass over it. Returns whether the row stays."""
        newest, count = self.vectors.rows[-1], len(self)
        for matrix, image in zip(self.matrices, self.images, strict=True):
            matrix.multiply(newest, image)
            if count - 1 == self.constant_row and _kills_constants(matrix):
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
            if self.constant_row is not None and self.constant_row < count:
                self._forget_round_off(matrix, small, self.constant_row)
        return True

    @staticmethod
    def _forget_round_off(matrix: Matrix, small: Array, constant: int) -> None:
        """Over a long time, it would make ∫ρu drift."""
        if matrix.traits.conservative:
            small[constant] = 0
        if _kills_constants(matrix):
            small[:, constant] = 0

    def reproject(self, place: int) -> None:
        """For a matrix whose entries have changed."""
        if len(self):
            images = np.array([self.matrices[place] @ row for row in self.vectors.rows])
            self.projected[place] = self.vectors.project(images).T

    def compress(self, keep: Array) -> None:
        """Keep only the combinations in these rows, which must be orthonormal."""
        self.vectors.compress(keep)
        self.projected = keep @ self.projected @ keep.T


def _kills_constants(matrix: Matrix) -> bool:
    return matrix.traits.conservative and matrix.traits.symmetric
