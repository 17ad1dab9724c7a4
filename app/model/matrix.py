"""A distributed PETSc matrix that multiplies NumPy arrays of a rank's own unknowns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array


class Matrix:
    def __init__(self, mat: Any) -> None:
        self.mat = mat
        self._given, self._result = mat.createVecs()

    def __matmul__(self, values: Array) -> Array:
        return self.multiply(values, np.empty(len(values)))

    def multiply(self, values: Array, out: Array) -> Array:
        self._given.placeArray(np.ascontiguousarray(values))
        self._result.placeArray(out)
        self.mat.mult(self._given, self._result)
        self._given.resetArray()
        self._result.resetArray()
        return out

    @cached_property
    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._result)
        return np.array(self._result.array_r)


class Norm(NamedTuple):
    """‖u‖² = factor · uᵀ matrix u. With uniform materials the system's own matrices serve."""

    matrix: Matrix
    factor: float = 1.0
