"""Linear functionals of u, such as integrals, probes and loads."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from app.base.arrays import Array
from app.runtime.parallel import total


class Functional:
    """Rows, dense or sparse, over this rank's unknowns."""

    def __init__(self, comm: MPI.Comm, rows: Any) -> None:
        self.comm, self.rows = comm, rows
        self._known = np.zeros((0, rows.shape[0]))

    def __call__(self, values: Array) -> Array:
        """Of one vector, or of each row of several."""
        return total(self.comm, (self.rows @ values.T).T)

    def on(self, basis: Array) -> Array:
        """Their values on each vector of one growing basis. Only new vectors cost anything."""
        if len(self._known) < len(basis):
            self._known = np.vstack(
                [self._known, total(self.comm, self._of(basis[len(self._known) :]))]
            )
        return self._known[: len(basis)]

    def _of(self, vectors: Array) -> Array:
        """Dense rows are read once for all. SciPy would copy the vectors to take them at once."""
        if isinstance(self.rows, np.ndarray):
            return np.asarray((self.rows @ vectors.T).T)
        return np.array([self.rows @ vector for vector in vectors])


def stack(rows: Iterable[Array], size: int) -> Any:
    """Sparse rows from dense ones, of which only one is held at a time."""
    columns, values, starts = [np.zeros(0, dtype=np.intp)], [np.zeros(0)], [0]
    for row in rows:
        columns.append(np.flatnonzero(row != 0))
        values.append(row[columns[-1]])
        starts.append(starts[-1] + len(values[-1]))
    entries = np.concatenate(values), np.concatenate(columns), starts
    return sparse.csr_array(entries, shape=(len(starts) - 1, size))
