"""A distributed matrix that multiplies NumPy arrays of a rank's own unknowns."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.model.packed import Packed
from app.runtime.parallel import total


class Traits(NamedTuple):
    """What the solvers may assume of a matrix."""

    derivatives: int = 0  # of its form
    symmetric: bool = False
    conservative: bool = False  # its columns add up to zero
    wide: bool = False  # it links unknowns that share no cell


class Border(NamedTuple):
    """The term vectorsᵀ · core · vectors. It costs one reduction, and no dense row."""

    vectors: Array
    core: Array


class Matrix:
    """A PETSc matrix, and perhaps a border. KSP sees only the first."""

    def __init__(self, mat: Any, traits: Traits, border: Border | None = None) -> None:
        self.mat, self.traits, self.border = mat, traits, border
        self.packed: Packed | None = None  # a copy that multiplies faster
        self.version = 0  # how often its entries have changed
        self._given, self._result = mat.createVecs()

    def __matmul__(self, values: Array) -> Array:
        return self.multiply(values, np.empty(len(values)))

    def multiply(self, values: Array, out: Array, transposed: bool = False) -> Array:
        self._given.placeArray(np.ascontiguousarray(values))
        self._result.placeArray(out)
        mat = self.packed or self.mat
        product = mat.multTranspose if transposed else mat.mult
        product(self._given, self._result)
        self._given.resetArray()
        self._result.resetArray()
        if self.border:
            vectors, core = self.border
            moments = total(self.mat.comm.tompi4py(), vectors @ values)
            out += (moments @ core if transposed else core @ moments) @ vectors
        return out

    def transposed_times(self, values: Array) -> Array:
        return self.multiply(values, np.empty(len(values)), not self.traits.symmetric)

    @cached_property
    def diagonal(self) -> Array:
        self.mat.getDiagonal(self._result)
        diagonal = np.array(self._result.array_r)
        if self.border:
            vectors, core = self.border
            diagonal += (vectors * (core @ vectors)).sum(axis=0)
        return diagonal

    @cached_property
    def absolute_trace(self) -> float:
        """Over all ranks."""
        return float(self.mat.comm.tompi4py().allreduce(np.abs(self.diagonal).sum()))

    def has_changed(self) -> None:
        self.version += 1
        self.packed = None
        for name in ("diagonal", "absolute_trace"):
            vars(self).pop(name, None)


class Operator(NamedTuple):
    matrix: Matrix
    inertial: bool = False  # it acts on a derivative in time


type Combination = list[tuple[float, Operator]]
"""Σ factor · matrix."""


def times(combination: Combination, values: Array) -> Array:
    products = (factor * (operator.matrix @ values) for factor, operator in combination)
    return sum(products, np.zeros_like(values))
