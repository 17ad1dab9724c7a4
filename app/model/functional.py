"""Linear functionals of u, such as integrals, probes and loads."""

from typing import Any

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.model.sparse_rows import Row
from app.runtime.parallel import total


class Functional:
    """Rows, as an array or as `SparseRows`, over this rank's unknowns."""

    def __init__(self, comm: MPI.Comm, rows: Any) -> None:
        self.comm, self.rows = comm, rows
        self._known = np.zeros((0, rows.shape[0]))

    def __call__(self, values: Array) -> Array:
        """Of one vector, or of each row of several."""
        return total(self.comm, (self.rows @ values.T).T)

    def equals(self, other: "Functional") -> bool:
        """Collective."""
        alike = type(self.rows) is type(other.rows) and self.rows.shape == other.rows.shape
        same = alike and all(map(_same_row, self.rows, other.rows))
        return all(self.comm.allgather(same))

    def take_over(self, other: "Functional") -> None:
        """What an equal one knows of the same basis."""
        self._known = other._known

    def on(self, basis: Array) -> Array:
        """Their values on each vector of one growing basis. Only new vectors cost anything."""
        if len(self._known) < len(basis):
            self._known = np.vstack([self._known, self(basis[len(self._known) :])])
        return self._known[: len(basis)]


def _same_row(first: Any, second: Any) -> bool:
    """Of arrays, or of a sparse row's columns and values."""
    if isinstance(first, Row):
        return all(map(_same_row, first, second))
    return np.array_equal(first, second)
