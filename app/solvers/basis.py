"""An orthonormal basis, the matrices projected on it, and the small system that they make."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from app.base.arrays import Array
from app.base.errors import StepError
from app.model.matrix import Matrix
from app.model.system import System
from app.solvers.orthogonal import Orthonormal


class Basis:
    def __init__(
        self, system: System, room: int, matrices: Sequence[Matrix], blind: Sequence[Matrix] = ()
    ) -> None:
        """The `blind` matrices take the first row to zero, and round-off must not say otherwise."""
        self._blind = blind
        self.system, self.vectors = system, Orthonormal(system.comm, room, system.size)
        self.projected = {matrix: np.zeros((0, 0)) for matrix in matrices}
        self.images = np.empty((len(self.projected), system.size))  # of the newest row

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
        for matrix, image in zip(self.projected, self.images, strict=True):
            matrix.multiply(self.vectors.rows[-1], image)
            if len(self) == 1 and matrix in self._blind:
                image[:] = 0
        for matrix, column in zip(self.projected, self.vectors.project(self.images), strict=True):
            if matrix in self._blind:
                column[0] = 0
            grown = np.pad(self.projected[matrix], (0, 1))
            grown[-1] = grown[:, -1] = column
            self.projected[matrix] = grown

    def compress(self, keep: Array) -> None:
        """Keep only the combinations in these orthonormal rows."""
        self.vectors.store[: len(keep)] = keep @ self.vectors.rows
        self.vectors.count = len(keep)
        self.projected = {matrix: keep @ small @ keep.T for matrix, small in self.projected.items()}

    def solver(self, c: float, theta: float, first: int = 0) -> Callable[[float, Array], Array]:
        """Solves (c Mass + θ k Stiffness + θ Fixed) y = rhs for a given k, from row `first` on."""
        mass, stiffness, *fixed = (self.projected[m][first:, first:] for m in self.system.operators)
        steady = c * mass + theta * fixed[0] if fixed else c * mass

        def solve(k: float, rhs: Array) -> Array:
            if not len(rhs):
                return rhs
            _, y, failed = dposv((steady + theta * k * stiffness).T, rhs, overwrite_a=True)
            if failed:
                raise StepError(
                    "the step is too long: its matrix is not positive definite, as happens with a "
                    "negative reaction or transfer. Take more steps."
                )
            return np.asarray(y)

        return solve
