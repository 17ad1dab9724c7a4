"""The Radau IIA method of s stages, and the polynomial that its stage values define."""

from functools import cache, lru_cache

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from app.base.arrays import Array

type Complex = NDArray[np.complex128]

REMEMBERED = 64  # sets of θ: most steps are read at the same few
FEW = 256  # of them in a set, beyond which it is not worth remembering


class Radau:
    """Stage m lies at t_{n−1} + c_m τ, and the last at t_n. A is Butcher's matrix.

    Every law in time is a function of τA, and so diagonal along the eigenvectors of A. Of each
    conjugate pair only one is kept, and the real part is taken in the end.
    """

    def __init__(self, stages: int) -> None:
        self.stages, self.order = stages, stages + 1  # at least, on a grid that is graded enough
        roots = np.sort(legendre.legroots([0] * (stages - 1) + [-1, 1]).real)
        self.nodes: Array = np.append((roots[:-1] + 1) / 2, 1.0)
        self._to_legendre = np.linalg.inv(_legendre(self.nodes, stages))
        self._with_start = np.linalg.inv(_legendre(np.append(0, self.nodes), stages + 1))[:, 1:]
        self.identity = np.eye(stages)
        self.last: Array = self.identity[-1]  # picks out the last stage
        self._monomials = {fresh: _in_powers(self.coefficients(fresh)) for fresh in (False, True)}
        integrals = legendre.legint(np.eye(stages), lbnd=-1, scl=0.5)
        self.matrix: Array = _legendre(self.nodes, stages + 1) @ integrals @ self._to_legendre
        self.inverse: Array = np.linalg.inv(self.matrix).astype(float)
        values, vectors = np.linalg.eig(self.matrix)
        kept = values.imag >= 0
        self.eigenvalues: Complex = values[kept].astype(complex)
        self.to_eigenvectors: Complex = np.linalg.inv(vectors)[kept].astype(complex)
        self.shares = 1 + (self.eigenvalues.imag > 0)  # how many eigenvalues each stands for
        self.from_eigenvectors: Complex = vectors[:, kept].astype(complex) * self.shares

    def __reduce__(self) -> tuple[object, tuple[int]]:
        return radau, (self.stages,)  # so that a rank which is sent one has its own

    def function(self, values: Complex) -> Array:
        """Return f(A), from the values of f at the eigenvalues."""
        return np.asarray((self.from_eigenvectors * values @ self.to_eigenvectors).real)

    def coefficients(self, fresh: bool) -> Array:
        """Return the matrix from the increments U_m − uⁿ⁻¹ to their Legendre coefficients.

        u may jump at the start of a `fresh` step, so there the polynomial does not pass through
        uⁿ⁻¹, and has one degree less.
        """
        return np.asarray(self._to_legendre if fresh else self._with_start, dtype=float)

    def slopes(self, fresh: bool) -> Array:
        """Return the matrix from the increments to ∂u/∂θ, at the start of a step and at its end."""
        derivative = legendre.legder(self.coefficients(fresh), scl=2)
        return np.asarray(legendre.legval([-1, 1], derivative).T)

    def interpolation(self, thetas: Array, fresh: bool) -> Array:
        """Return the matrix from the increments to u(t_{n−1} + θτ) − uⁿ⁻¹, a row for each θ."""
        if len(thetas) > FEW:
            return self._interpolation(thetas, fresh)
        return self._remembered(tuple(thetas.tolist()), fresh)

    @lru_cache(maxsize=REMEMBERED)  # noqa: B019  # `radau` keeps each method for good
    def _remembered(self, thetas: tuple[float, ...], fresh: bool) -> Array:
        return self._interpolation(np.array(thetas), fresh)

    def _interpolation(self, thetas: Array, fresh: bool) -> Array:
        column, (powers, coefficients) = thetas[:, None], self._monomials[fresh]
        weights = np.where(column == 1, self.last, (2 * column - 1) ** powers @ coefficients)
        weights.flags.writeable = False
        return weights


@cache
def radau(stages: int) -> Radau:
    """Return the method of so many stages. One stage is backward Euler."""
    return Radau(stages)


def _legendre(thetas: Array, count: int) -> Array:
    """Return the first Legendre polynomials of [0, 1], in a row for each θ."""
    return np.asarray(legendre.legvander(2 * thetas - 1, count - 1), dtype=float)


def _in_powers(coefficients: Array) -> tuple[Array, Array]:
    """Write Legendre series as sums of powers of 2θ − 1, which are quicker to evaluate."""
    count = len(coefficients)
    series = [np.pad(legendre.leg2poly([0] * k + [1]), (0, count - 1 - k)) for k in range(count)]
    return np.arange(float(count)), np.array(series).T @ coefficients
