"""A storage that depends on u, and the variable in which Newton's method copes with it.

The storage is a sum Σ aₖ(x) sₖ(u). Each sₖ is taken at the nodes and weighed by the mass matrix of
its aₖ. That keeps the mass and the elements' order, and leaves one scalar relation at each node.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import START, Instant
from app.fem.assembly import Assembler, traits_of
from app.formulas.evaluate import evaluator
from app.formulas.symbols import KINKS, Expr, Opaque, U
from app.problem.coefficients import ZERO, Coefficient
from app.problem.leading import NOT_INCREASING
from app.problem.terms import Term
from app.runtime.parallel import greatest
from app.system.matrix import Matrix, Operator
from forms.operators import MASS

STEEPEST = 1e8  # of the usual slope: it stands in for the infinite one of √u at 0
FALLING = 1e-6  # of the usual slope: a negative one beyond this is no round-off
SETTLED = 1e-15  # of a node's variable
MOST_ITERATIONS = 80  # a bisection of the doubles themselves ends after 64


class Part(NamedTuple):
    """A part is a(x) s(u), and s may still hold x."""

    shape: Coefficient
    function: Expr
    slope: Expr
    matrix: Matrix


def _parts(assembler: Assembler, coefficient: Coefficient) -> list[Part]:
    functions: dict[Expr, dict[object, Expr]] = {}
    for place, (storage,) in coefficient.items():
        summands = sympy.Add.make_args(sympy.expand_mul(storage, deep=False))
        for factor, function in (each.as_independent(U, as_Add=False) for each in summands):
            multiple, shape = factor.as_coeff_Mul()
            own = functions.setdefault(shape, {})
            own[place] = own.get(place, ZERO) + multiple * function
    parts = []
    for shape, by_place in functions.items():
        for function in dict.fromkeys(by_place.values()):
            where: Coefficient = {p: (shape,) for p in coefficient if by_place.get(p) == function}
            parts.append(Part(where, function, function.diff(U), assembler.matrix(MASS, where)))
    return parts


def at_nodes(expr: Expr, points: Array, u: Array) -> Array:
    """Evaluate a formula for values of u that have the nodes along their last axis."""
    with np.errstate(all="ignore"):
        values = evaluator(expr)({**dict(zip("xyz", points, strict=True)), "t": START, "u": u})
    return np.asarray(values + np.zeros_like(u))


class Storage:
    """This is what a storage has beyond its usual slope, under one law in time."""

    def __init__(self, assembler: Assembler, term: Term, tail: int, usual: Array) -> None:
        """`usual` is the diagonal of the mass matrix with that slope."""
        self.key, self.parts = term.key, _parts(assembler, term.coefficient)
        self._points, self._tail = assembler.unknowns.points, tail
        self._nodes = [np.flatnonzero(part.matrix.diagonal) for part in self.parts]
        self._usual = np.where(usual > 0, usual, np.inf)
        kinks = (kink for part in self.parts for kink in part.function.atoms(*KINKS, Opaque))
        self.kinked = any(kink.has(U) for kink in kinks)
        traits = traits_of(MASS)._replace(symmetric=False)
        self.jacobian = Operator(Matrix(assembler.zero_matrix(), traits), inertial=True)
        self._work, self._scales = (
            assembler.zero_matrix(),
            self.jacobian.matrix.mat.createVecRight(),
        )
        self.magnitude: Array | float = 0.0

    def _each(self, u: Array, slopes: bool = False) -> list[Array]:
        """Each part's function or slope, which is 0 at the nodes that it does not reach."""
        found = []
        for part, nodes in zip(self.parts, self._nodes, strict=True):
            values, expr = np.zeros_like(u), part.slope if slopes else part.function
            values[..., nodes] = at_nodes(expr, self._points[:, nodes], u[..., nodes])
            if slopes:
                most = STEEPEST * self._usual[nodes] / np.abs(part.matrix.diagonal[nodes])
                values[..., nodes] = np.fmin(values[..., nodes], most).clip(-most)
            found.append(values)
        return found

    def values(self, u: Array) -> list[Array]:
        """Return each part's function at the nodes."""
        return self._each(u)

    def relative(self, u: Array, slopes: bool = False) -> Array:
        """Return the storage or its slope at each node, over the usual slope there."""
        pairs = zip(self.parts, self._each(u, slopes), strict=True)
        return np.asarray(sum(part.matrix.diagonal / self._usual * own for part, own in pairs))

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return N(u), with a tail like a load's."""
        pairs = zip(self.parts, self._each(u), strict=True)
        return np.concatenate([sum(part.matrix @ own for part, own in pairs), np.zeros(self._tail)])

    def linearise(self, u: Array, instant: Instant) -> None:
        """Scale the columns of each mass matrix by the slopes at the nodes."""
        jacobian = self.jacobian.matrix
        jacobian.mat.zeroEntries()
        for part, slopes in zip(self.parts, self._each(u, slopes=True), strict=True):
            same = self._work.Structure.SAME_NONZERO_PATTERN
            part.matrix.mat.copy(self._work, same)
            self._scales.array[:] = slopes
            self._work.diagonalScale(R=self._scales)
            jacobian.mat.axpy(1.0, self._work, same)
        jacobian.has_changed()
        pairs = zip(self.parts, self._each(u), strict=True)
        self.magnitude = np.nan_to_num(
            sum(np.abs(part.matrix.diagonal * own) for part, own in pairs)
        )


class Content:
    """The variable u + S(u)/ρ, for the usual slope ρ. In it, neither u nor S is ever steep.

    It is just u at the constrained nodes.
    """

    def __init__(self, storages: Sequence[Storage], assembler: Assembler, fixed: Array) -> None:
        self._storages, self._comm = storages, assembler.comm
        self._is_free = np.ones(assembler.unknowns.size, dtype=bool)
        self._is_free[fixed] = False

    def of(self, u: Array) -> Array:
        """Return the variable, for rows of u."""
        return np.where(self._is_free, 2 * u + sum(own.relative(u) for own in self._storages), u)

    def slopes(self, u: Array) -> Array:
        """Return its derivative by u."""
        beyond = sum(own.relative(u, slopes=True) for own in self._storages)
        return np.where(self._is_free, np.maximum(2 + beyond, 1), 1.0)

    def check(self, u: Array) -> None:
        """Raise a StepError where the storage falls with u, as diffusion would run backwards."""
        slopes = 1 + sum(own.relative(u, slopes=True) for own in self._storages)
        falls = np.asarray(slopes) < -FALLING
        if (size := greatest(self._comm, 1 + np.abs(u[falls]))) > 0:
            raise StepError(f"{NOT_INCREASING}, and it falls where |u| is {size - 1:.4g}.")

    def inverse(self, wanted: Array, near: Array) -> Array:
        """Return u, by Newton's method at each node, within brackets that bisection narrows."""
        with np.errstate(all="ignore"):
            u, gaps = near, wanted - self.of(near)
            low, high = np.sort([near, near + gaps], axis=0)  # as the slope is at least 1
            for _ in range(MOST_ITERATIONS):
                newton = u + gaps / self.slopes(u)
                is_open = (np.abs(gaps) > SETTLED * np.abs(wanted)) & (newton != u)
                is_open &= np.nextafter(low, high) < high
                if not is_open.any():
                    break
                is_inside = (low < newton) & (newton <= high) | (newton == low) & (u == high)
                u = np.where(is_open, np.where(is_inside, newton, _between(low, high)), u)
                gaps = wanted - self.of(u)
                low, high = np.where(gaps >= 0, u, low), np.where(gaps <= 0, u, high)
        return np.where(np.isfinite(gaps), u, np.nan)


def _between(low: Array, high: Array) -> Array:
    """0 if it lies between, and else the middle among the doubles: a root may be very near 0."""
    first, last = (np.abs(end).view(np.int64) for end in (low, high))
    middle = (first // 2 + last // 2 + (first & last & 1)).view(np.float64)
    return np.where((low < 0) & (high > 0), 0.0, np.where(low < 0, -middle, middle))
