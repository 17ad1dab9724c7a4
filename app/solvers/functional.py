"""Linear functionals of u, such as integrals, probes and loads."""

from typing import Any

import numpy as np

from app.base.arrays import Array
from app.runtime.parallel import total
from app.solvers.orthogonal import Orthonormal


class Functional:
    """Rows, dense or sparse, over this rank's unknowns."""

    def __init__(self, rows: Any) -> None:
        self.rows, self._known = rows, np.zeros((rows.shape[0], 0))

    def on(self, basis: Orthonormal) -> Array:
        """Their values on each vector of a growing basis. Only new vectors cost anything."""
        if self._known.shape[1] < basis.count:
            columns = np.array([self.rows @ row for row in basis.rows[self._known.shape[1] :]])
            self._known = np.column_stack([self._known, total(basis.comm, columns).T])
        return self._known
