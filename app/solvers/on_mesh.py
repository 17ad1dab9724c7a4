"""Products of vectors that hold a value for each unknown."""

from typing import Any

import numpy as np

from app.base.arrays import Array
from app.model.functional import Functional
from app.model.matrix import Matrix
from app.model.model import Model
from app.runtime.parallel import dot


class OnMesh:
    def __init__(self, model: Model) -> None:
        self.model, self._product = model, np.empty(model.size)

    def apply(self, functional: Functional, u: Array) -> Array:
        return functional(u)

    def product(self, matrix: Matrix, u: Array, v: Array) -> Any:
        if u.ndim > 1:
            return np.array([self.product(matrix, *pair) for pair in zip(u, v, strict=True)])
        return dot(self.model.comm, u, matrix.multiply(v, self._product))

    def restrict(self, vectors: Array) -> Array:
        return vectors

    def expand(self, u: Array) -> Array:
        return u
