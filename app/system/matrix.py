"""Distributed matrices and linear functionals, on NumPy arrays of a rank's own unknowns."""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.base.arrays import Array
from app.base.instant import Instant, TimeFactor
from app.runtime.parallel import total

BALANCED = 1e-12  # of its diagonal: a row whose sum is below this adds up to 0


class Traits(NamedTuple):
    """The solvers may assume these of a matrix."""

    derivatives: int = 0  # of its form
    symmetric: bool = False
    conservative: bool = False  # its columns are orthogonal to `System.conserved`
    wide: bool = False  # it links unknowns that share no cell


class Border(NamedTuple):
    """A border adds vectorsᵀ · core · vectors. It costs one reduction, and no dense row."""

    vectors: Array
    core: Array


class Differences:
    """A symmetric matrix whose rows add up to 0 is −Dᵀ diag(Aᵢⱼ) D, where D u has each uⱼ − uᵢ.

    In that form its round-off is a share of the fluxes, and not of u, and it conserves exactly.
    """

    def __init__(self, mat: Any) -> None:
        starts, columns, entries = mat.getValuesCSR()
        rows = np.repeat(np.arange(*mat.getOwnershipRange(), dtype=columns.dtype), np.diff(starts))
        is_edge = (rows < columns) & (entries != 0)
        count, ends = int(is_edge.sum()), np.column_stack([rows, columns])[is_edge].ravel()
        csr = 2 * np.arange(count + 1, dtype=columns.dtype), ends, np.tile([-1.0, 1.0], count)
        sizes = (count, None), mat.getSizes()[1]
        self._differences = PETSc.Mat().createAIJ(sizes, csr=csr, comm=mat.comm)
        self._weights, self._fluxes = -entries[is_edge], self._differences.createVecLeft()

    def mult(self, given: Any, result: Any) -> None:
        """Multiply one PETSc vector into another."""
        self._differences.mult(given, self._fluxes)
        self._fluxes.array *= self._weights
        self._differences.multTranspose(self._fluxes, result)

    multTranspose = mult

    def energy_in_size(self, given: Any) -> float:
        """Return this rank's part of Σ |Aᵢⱼ| (uⱼ − uᵢ)², in which nothing cancels."""
        self._differences.mult(given, self._fluxes)
        return float(np.abs(self._weights) @ self._fluxes.array_r**2)


class Matrix:
    """A matrix is a PETSc matrix, and perhaps a border. KSP sees only the first."""

    def __init__(self, mat: Any, traits: Traits, border: Border | None = None) -> None:
        self.mat, self.traits, self.border = mat, traits, border
        self.multiplier = mat  # or a copy that multiplies faster, if the entries never change
        self.version = 0  # how often its entries have changed
        self._given, self._result = mat.createVecs()

    def __matmul__(self, values: Array) -> Array:
        return self.multiply(values, np.empty(len(values)))

    def multiply(self, values: Array, out: Array, transposed: bool = False) -> Array:
        """Write A · values, or Aᵀ · values, into `out`, and return that."""
        self._given.placeArray(np.ascontiguousarray(values))
        self._result.placeArray(out)
        product = self.multiplier.multTranspose if transposed else self.multiplier.mult
        product(self._given, self._result)
        self._given.resetArray()
        self._result.resetArray()
        if self.border:
            vectors, core = self.border
            moments = total(self.mat.comm.tompi4py(), vectors @ values)
            out += (moments @ core if transposed else core @ moments) @ vectors
        return out

    def transposed_times(self, values: Array) -> Array:
        """Return Aᵀ · values, by the plain product if A is symmetric."""
        return self.multiply(values, np.empty(len(values)), not self.traits.symmetric)

    @cached_property
    def diagonal(self) -> Array:
        """This rank's part of the diagonal includes the border's."""
        self.mat.getDiagonal(self._result)
        diagonal = np.array(self._result.array_r)
        if self.border:
            vectors, core = self.border
            diagonal += (vectors * (core @ vectors)).sum(axis=0)
        return diagonal

    @cached_property
    def absolute_trace(self) -> float:
        """This is Σ |Aᵢᵢ| over all ranks."""
        return float(self.mat.comm.tompi4py().allreduce(np.abs(self.diagonal).sum()))

    @cached_property
    def _absolute(self) -> "Matrix":
        starts, columns, entries = self.mat.getValuesCSR()
        csr = starts, columns, np.abs(entries, out=entries)
        return Matrix(PETSc.Mat().createAIJ(self.mat.sizes, csr=csr, comm=self.mat.comm), Traits())

    def in_size(self, values: Array) -> Array:
        """Return |A| · |values|, in which nothing cancels. A border is left out."""
        return self._absolute @ np.abs(values)

    def multiply_differences(self) -> None:
        """From now on take products from differences of u, if all rows add up to 0."""
        is_fixed = self.version == 0 and not isinstance(self.multiplier, Differences)
        if is_fixed and self.traits.conservative and self.traits.symmetric and not self.border:
            sums = np.abs(self @ np.ones(len(self.diagonal))).sum()
            if self.mat.comm.tompi4py().allreduce(sums) <= BALANCED * self.absolute_trace:
                self.multiplier = Differences(self.mat)

    def energy_in_size(self, values: Array) -> float:
        """Return uᵀ A u as it would be if no terms cancelled, or 0 without `Differences`."""
        if not isinstance(self.multiplier, Differences):
            return 0.0
        self._given.array[:] = values
        own = self.multiplier.energy_in_size(self._given)
        return float(self.mat.comm.tompi4py().allreduce(own))

    def has_changed(self) -> None:
        """Note that the entries are new, so that all that was derived from them is made again."""
        self.version += 1
        if outdated := vars(self).pop("_absolute", None):
            outdated.mat.destroy()  # on several ranks it would else wait for the end of the job
        for name in ("diagonal", "absolute_trace"):
            vars(self).pop(name, None)


class Operator(NamedTuple):
    """An operator is the matrix A of a term A (L u)."""

    matrix: Matrix
    inertial: bool = False  # it acts on a derivative in time


type Combination = list[tuple[float, Operator]]
"""Σ factor · matrix."""


def times(combination: Combination, values: Array) -> Array:
    """Return Σ factor · matrix · values."""
    products = (factor * (operator.matrix @ values) for factor, operator in combination)
    return sum(products, np.zeros_like(values))


type Quadratic = list[tuple[float | TimeFactor, Matrix]]
"""Σ weight · uᵀ matrix v."""


class Functional:
    """Linear functionals are rows over this rank's unknowns, in a dense or a sparse array."""

    def __init__(self, comm: MPI.Comm, rows: Any) -> None:
        self.comm, self.rows = comm, rows
        self._known = np.zeros((0, rows.shape[0]))

    def __call__(self, values: Array) -> Array:
        """Return their values on one vector, or on each row of several."""
        return total(self.comm, (self.rows @ values.T).T)

    def row(self, place: int) -> Array:
        """Return one row of a sparse array, with its zeros."""
        return np.asarray(self.rows[[place]].toarray()[0])

    def on(self, basis: Array) -> Array:
        """Return their values on each vector of one growing basis. Only new ones cost anything."""
        if len(self._known) < len(basis):
            self._known = np.vstack([self._known, *map(self, basis[len(self._known) :])])
        return self._known[: len(basis)]


class Products(Protocol):
    """Products are taken of coefficients in some basis, or of values on the mesh."""

    def product(self, matrix: Matrix, u: Array, v: Array) -> Any:
        """Return uᵀ matrix v, for one pair of vectors or for each pair of rows."""

    def apply(self, functional: Functional, u: Array) -> Array:
        """Return the functionals' values, on one vector or on each row."""


def inner(
    products: Products, form: Quadratic, u: Array, v: Array, instant: Instant | None = None
) -> Any:
    """Return the form's value. One whose weights depend on time needs the instant."""
    value = 0.0
    for weight, matrix in form:
        if callable(weight):
            assert instant
            weight = weight(instant)
        value += weight * products.product(matrix, u, v)
    return value
