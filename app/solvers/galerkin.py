"""The operators in a small basis, and a step's equation there with its Kirchhoff coefficient."""

import math
from collections.abc import Callable

import numpy as np

from app.base.arrays import Array, leading
from app.base.errors import GrowthError
from app.stepping.step_equation import Rule

PROPORTIONAL = 1e-14  # weights whose ratios differ by less differ by round-off
TOO_LONG = (
    "the step is too long: its matrix is not positive definite, as happens with a negative "
    "reaction or transfer, or a source that grows with u. Take more steps."
)


class Dense:
    """Any operators can be combined and factorised in each step.

    As in `Diagonal`, the operators in `leaders` stand for all, and `matrices` has a row for each.
    They act along `axes`, which are rows in the coordinates of the basis.
    """

    def __init__(self, projected: Array, symmetric: bool) -> None:
        operators, size, _ = projected.shape
        self._projected, self._symmetric = np.ascontiguousarray(projected), symmetric
        self.matrices, self.axes = self._projected.reshape(operators, size * size), np.eye(size)
        self.leaders = list(range(operators))

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """Solve with a combination of the rows of `matrices`, by LU factorisation."""
        try:
            return np.linalg.solve(matrix.reshape(self.axes.shape), rhs).astype(float, copy=False)
        except np.linalg.LinAlgError:
            raise GrowthError(TOO_LONG) from None

    def images(self, y: Array) -> Array:
        """Return Aᵢ y, in a row for each operator."""
        return self._projected @ y

    def definite(self, slopes: Array) -> int:
        """Count the steps before the first whose matrix is symmetric but has no Cholesky factor."""
        for count, own in enumerate(slopes if self._symmetric else ()):
            try:
                np.linalg.cholesky((own @ self.matrices).reshape(self.axes.shape))
            except np.linalg.LinAlgError:
                return count
        return len(slopes)


class Diagonal:
    """Symmetric operators that act as two are diagonal in the eigenvectors of K x = λ M x.

    There a step is a division. The eigenvalues carry the round-off of the greatest, so with high
    contrasts only `Dense` meets the tolerance.
    """

    def __init__(self, projected: Array, inertial: int, shares: Array) -> None:
        """Raises LinAlgError if M is not definite."""
        self.leaders, self.shares = [0, inertial], shares
        parts = shares[:, None, None] * projected
        root = np.linalg.inv(np.linalg.cholesky(parts[:inertial].sum(axis=0)))
        eigenvalues, vectors = np.linalg.eigh(root @ parts[inertial:].sum(axis=0) @ root.T)
        self.matrices: Array = np.array([np.ones_like(eigenvalues), eigenvalues])
        self.axes: Array = vectors.T @ root

    def solve(self, matrix: Array, rhs: Array) -> Array:
        """Solve with a combination m + k λ of the rows of `matrices`, by division."""
        return rhs / matrix

    def images(self, y: Array) -> Array:
        """Return M y and K y, which here are y and λ y."""
        return self.matrices * y

    def definite(self, slopes: Array) -> int:
        """Count the steps before the first with m + k λ ≤ 0 at an end of the spectrum."""
        return leading((slopes @ self.matrices[:, [0, -1]] > 0).all(axis=1))


def shares_in_two(weights: Array, inertial: int) -> Array | None:
    """Return each operator's weight over that of the first of its kind, with or without inertia.

    Return None if that differs between steps or laws. The operators are the last axis but one.
    """
    rows = np.moveaxis(weights, -2, 0).reshape(weights.shape[-2], -1)
    if inertial == len(rows):
        return None
    if len(rows) == 2:
        return np.ones(2)
    firsts = rows[np.where(np.arange(len(rows)) < inertial, 0, inertial)]
    shares = np.vecdot(rows, firsts) / np.vecdot(firsts, firsts)
    return shares if alike(rows, shares[:, None] * firsts) else None


def alike(first: Array, second: Array) -> bool:
    """Return whether two arrays of weights differ only by round-off."""
    return bool((np.abs(first - second) <= PROPORTIONAL * np.abs(second)).all())


def solve_for_kappa(
    matrices: Array,
    sides: Array,
    symmetric: bool,
    rule: Rule,
    guess: float,
    kirchhoff: Callable[[Array], float],
) -> tuple[float, Array]:
    """Return κ and y in (P + κ Q) y = p + κ q, where `kirchhoff(y)` is the M that y gives."""
    dense = Dense(matrices, symmetric)
    if not dense.definite(np.array([[1, guess]])):
        raise GrowthError(TOO_LONG)
    kappa, y, _ = solve_for_kappa_with(dense.solve, dense.matrices, sides, rule, guess, kirchhoff)
    if kappa < guess and not dense.definite(np.array([[1, kappa]])):
        raise GrowthError(TOO_LONG)
    return kappa, y


def solve_for_kappa_with(
    solve: Callable[[Array, Array], Array],
    matrices: Array,
    sides: Array,
    rule: Rule,
    guess: float,
    kirchhoff: Callable[[Array], float],
) -> tuple[float, Array, float]:
    """Return κ, y and M(y), for P and Q as `solve` takes them. If M(y) was not needed, it is κ."""
    y, tried, value = sides[0], math.nan, math.nan

    def solved(kappa: float) -> Array:
        at_kappa = np.array((1.0, kappa))
        return solve(at_kappa.dot(matrices), at_kappa.dot(sides))

    def response(kappa: float) -> float:
        nonlocal y, tried, value
        y, tried = solved(kappa), kappa
        value = kirchhoff(y)
        return value

    kappa = rule(response, guess)
    return (kappa, y, value) if kappa == tried else (kappa, solved(kappa), kappa)
