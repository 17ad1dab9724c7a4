"""An orthonormal basis, and the matrices projected on it."""

from collections.abc import Sequence

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.matrix import Matrix
from app.model.model import Model
from app.solvers.orthogonal import Orthonormal


def in_zones(model: Model, vector: Array) -> Array:
    """Its part in each zone. No row of a basis reaches into two."""
    return model.zones * vector if len(model.zones) > 1 else vector[None]


class Basis:
    """`projected[i]` is V Aᵢ Vᵀ, and `images[i]` is Aᵢ times the newest row."""

    def __init__(self, comm: MPI.Comm, size: int, room: int, matrices: Sequence[Matrix]) -> None:
        self.vectors, self.matrices = Orthonormal(comm, room, size), list(matrices)
        self.projected = np.zeros((len(matrices), 0, 0))
        self._unsymmetric = [
            place for place, each in enumerate(matrices) if not each.traits.symmetric
        ]
        # After the images come those under the transposes of the matrices that are not symmetric.
        self._work = np.empty((len(matrices) + len(self._unsymmetric), size))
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

    def adopt(self, row: Array) -> None:
        """Add a row that is orthonormal to the others already."""
        self.vectors.store[len(self)] = row
        self.vectors.count += 1
        self._project_newest()

    def _project_newest(self) -> None:
        """All products with the basis come from one pass over it."""
        newest, count = self.vectors.rows[-1], len(self)
        for matrix, image in zip(self.matrices, self.images, strict=True):
            matrix.multiply(newest, image)
            if count - 1 == self.constant_row and _kills_constants(matrix):
                image[:] = 0
        self.projected = np.pad(self.projected, ((0, 0), (0, 1), (0, 1)))
        for place, image in zip(self._unsymmetric, self._work[len(self.matrices) :], strict=True):
            self.matrices[place].multiply(newest, image, transposed=True)
        columns = self.vectors.project(self._work)
        rows = dict(zip(self._unsymmetric, columns[len(self.matrices) :], strict=True))
        for place, (matrix, small) in enumerate(zip(self.matrices, self.projected, strict=True)):
            small[-1], small[:, -1] = rows.get(place, columns[place]), columns[place]
            if self.constant_row is not None and self.constant_row < count:
                self._forget_round_off(matrix, small, self.constant_row)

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
        """Keep only the combinations in these orthonormal rows."""
        self.vectors.store[: len(keep)] = keep @ self.vectors.rows
        self.vectors.count = len(keep)
        self.projected = keep @ self.projected @ keep.T


def _kills_constants(matrix: Matrix) -> bool:
    return matrix.traits.conservative and matrix.traits.symmetric
