"""A storage that depends on u, and the variable in which Newton's method copes with it.

The storage is a sum Σ aₖ(x) sₖ(u). Each sₖ is taken at the nodes and weighed by the mass matrix of
its aₖ. That keeps the mass and the elements' order, and leaves one scalar relation at each node.
"""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.errors import StepError
from app.base.instant import START, Instant
from app.fem.assembly import Assembler, traits_of
from app.formulas.evaluate import Evaluator, evaluator
from app.formulas.symbols import KINKS, Expr, Opaque, U
from app.problem.coefficients import ZERO, Coefficient, Subdomain, holds_u_in
from app.problem.leading import NOT_INCREASING
from app.problem.terms import Term
from app.runtime.parallel import greatest
from app.system.matrix import Matrix, Operator
from forms.operators import MASS
from meshes.reference import Indices

STEEPEST = 1e8  # of the usual slope: it stands in for the infinite one of √u at 0
TINY, UNLIMITED = 1e-300, 1e290  # at 0 itself, the slope is that from above
FLAT = 1e-6  # of the usual slope: within it a storage is flat, and below that it falls
RUNAWAY = 1e3  # of the data's size: no such u belongs on the flat part of a storage
SETTLED = 1e-15  # of a node's variable: it is found to this
NEGLIGIBLE = 1e-18  # of the greatest variable: none is found more closely
NEAR = 0.1  # of u: a smaller step of Newton's method is taken as it is
PATIENCE, MOST_ITERATIONS = 5, 140  # then each other step is a bisection, and 64 of those suffice


class Part:
    """A part is a(x) s(u), on the nodes that its `shape` a reaches. s may still hold x."""

    def __init__(
        self, assembler: Assembler, shape: Coefficient, function: Expr, is_mirrored: bool
    ) -> None:
        self.shape, self.function, self._is_mirrored = shape, function, is_mirrored
        self.matrix = assembler.matrix(MASS, shape)
        self._reached = self.matrix.diagonal != 0
        self._variables = {**dict(zip("xyz", assembler.unknowns.points, strict=True)), "t": START}
        self._value, self._slope = evaluator(function), evaluator(function.diff(U))
        self._at_zero = self._at(self._value, np.zeros(assembler.unknowns.size))

    def _at(self, formula: Evaluator, u: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._reached, formula(self._variables | {"u": u}), np.zeros_like(u))

    def values(self, u: Array) -> Array:
        """Return s, for values of u that have the nodes along their last axis."""
        if not self._is_mirrored:
            return self._at(self._value, u)
        above = self._at(self._value, np.abs(u))
        with np.errstate(invalid="ignore"):  # log u has no value at 0
            return np.where(u < 0, 2 * self._at_zero - above, above)

    def slopes(self, u: Array) -> Array:
        """Return s′ in the same way. It may be infinite."""
        return self._at(self._slope, np.maximum(np.abs(u), TINY) if self._is_mirrored else u)


def _products(coefficient: Coefficient) -> Iterator[tuple[Coefficient, Expr]]:
    """Yield each a(x), where it has one function s(u) beside it, with that function."""
    functions: dict[Expr, dict[Subdomain, Expr]] = {}
    for place, (storage,) in coefficient.items():
        summands = sympy.Add.make_args(sympy.expand_mul(storage, deep=False))
        for factor, function in (each.as_independent(U, as_Add=False) for each in summands):
            multiple, shape = factor.as_coeff_Mul()
            own = functions.setdefault(shape, {})
            own[place] = own.get(place, ZERO) + multiple * function
    for shape, by_place in functions.items():
        for function in dict.fromkeys(by_place.values()):
            yield {place: (shape,) for place in by_place if by_place[place] == function}, function


class Storage:
    """This is what a storage has beyond its usual slope, under one law in time."""

    def __init__(
        self, assembler: Assembler, term: Term, tail: int, usual: Array, is_mirrored: bool
    ) -> None:
        """`usual` is the diagonal of the mass matrix with that slope.

        Where u cannot be negative, the storage `is_mirrored` about u = 0. Then it holds back the
        elements' undershoot ahead of a front as it does u itself, and no kink is crossed.
        """
        self.key, self._tail = term.key, np.zeros(tail)
        self.parts = [Part(assembler, *each, is_mirrored) for each in _products(term.coefficient)]
        self._shares = [p.matrix.diagonal / np.where(usual > 0, usual, np.inf) for p in self.parts]
        self.kinked = holds_u_in(term.coefficient, *KINKS, Opaque)
        traits = traits_of(MASS)._replace(symmetric=False)
        self.jacobian = Operator(Matrix(assembler.zero_matrix(), traits), inertial=True)
        self._work = assembler.zero_matrix()
        self._scales = self._work.createVecRight()
        self.magnitude: Array | float = 0.0

    def _slopes(self, u: Array, steepest: float) -> Iterator[Array]:
        for part, share in zip(self.parts, self._shares, strict=True):
            most = steepest / np.maximum(np.abs(share), 1 / STEEPEST)
            yield np.maximum(np.fmin(part.slopes(u), most), -most)

    def relative(self, u: Array) -> Array:
        """Return the storage at each node, over the usual slope there."""
        return reduce(np.add, map(np.multiply, self._shares, (p.values(u) for p in self.parts)))

    def relative_slopes(self, u: Array, steepest: float) -> Array:
        """Return its derivative, up to a limit."""
        return reduce(np.add, map(np.multiply, self._shares, self._slopes(u, steepest)))

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return N(u), with a tail like a load's."""
        return np.append(sum(part.matrix @ part.values(u) for part in self.parts), self._tail)

    def linearise(self, u: Array, instant: Instant) -> None:
        """Scale the columns of each mass matrix by the slopes at the nodes."""
        jacobian, same = self.jacobian.matrix, self._work.Structure.SAME_NONZERO_PATTERN
        jacobian.mat.zeroEntries()
        for part, slopes in zip(self.parts, self._slopes(u, STEEPEST), strict=True):
            part.matrix.mat.copy(self._work, same)
            self._scales.array[:] = slopes
            self._work.diagonalScale(R=self._scales)
            jacobian.mat.axpy(1.0, self._work, same)
        jacobian.has_changed()
        self.magnitude = sum(np.abs(part.matrix.diagonal * part.values(u)) for part in self.parts)


class Content:
    """The variable u + S(u)/ρ, for the usual slope ρ. In it, neither u nor S is ever steep.

    It is just u at the `fixed` nodes.
    """

    def __init__(self, storages: Sequence[Storage], assembler: Assembler, fixed: Indices) -> None:
        self._storages, self._comm = storages, assembler.comm
        self._is_free = np.ones(assembler.unknowns.size, dtype=bool)
        self._is_free[fixed] = False
        self._at_zero = self.of(np.zeros(assembler.unknowns.size))

    def of(self, u: Array) -> Array:
        """Return the variable, for rows of u."""
        return np.where(self._is_free, 2 * u + sum(own.relative(u) for own in self._storages), u)

    def slopes(self, u: Array, steepest: float = STEEPEST) -> Array:
        """Return its derivative by u, as the Jacobians have it."""
        return np.where(self._is_free, 1 + np.maximum(self._of_the_storage(u, steepest), 0), 1.0)

    def _of_the_storage(self, u: Array, steepest: float) -> Array:
        return np.asarray(1 + sum(own.relative_slopes(u, steepest) for own in self._storages))

    def check(self, u: Array, usual_size: float) -> None:
        """Raise a StepError where the storage falls with u, or is full or empty while u runs away.

        In the first, diffusion would run backwards. In the second, mass would be lost in round-off.
        """
        slopes = self._of_the_storage(u, STEEPEST)
        if (size := greatest(self._comm, 1 + np.abs(u[slopes < -FLAT]))) > 0:
            raise StepError(f"{NOT_INCREASING}, and it falls where |u| is {size - 1:.4g}.")
        if greatest(self._comm, np.abs(u[slopes < FLAT])) > RUNAWAY * usual_size:
            raise StepError(
                "the solution blows up: equation.storage can take up or give no more. Add to it a "
                "term that goes on growing with u."
            )

    def inverse(self, wanted: Array, near: Array) -> Array:
        """Return u, by Newton's method at each node, within brackets that bisection narrows."""
        with np.errstate(all="ignore"):
            u, gaps = near, wanted - self.of(near)
            low, high = np.sort([near + 0 * gaps, near + gaps], axis=0)  # the slope is at least 1
            allowed = SETTLED * np.abs(wanted) + NEGLIGIBLE * np.abs(wanted).max(initial=0)
            for count in range(MOST_ITERATIONS):
                slopes = self.slopes(u, UNLIMITED)
                is_open = np.abs(gaps) > allowed + SETTLED * np.abs(u) * slopes
                if not (is_open := is_open & (np.nextafter(low, high) < high)).any():
                    break
                better = _newton(u, wanted - self._at_zero, gaps, slopes)
                is_trusted = count < PATIENCE or count % 2 == 0  # at corners it may cycle
                is_inside = (low <= better) & (better <= high) & (better != u) & is_trusted
                u = np.where(is_open, np.where(is_inside, better, _between(low, high)), u)
                gaps = wanted - self.of(u)
                low, high = np.where(gaps >= 0, u, low), np.where(gaps <= 0, u, high)
        return np.where(np.isfinite(gaps), u, np.nan)


def _newton(u: Array, aim: Array, gaps: Array, slopes: Array) -> Array:
    """Take Newton's step. A long one is taken in logarithms, and so is exact for a power of u."""
    reached = aim - gaps
    as_a_power = u * (aim / reached) ** (reached / (u * slopes))
    is_near = np.abs(gaps) < NEAR * np.abs(u) * slopes
    return np.where(is_near, u + gaps / slopes, np.where(aim * u > 0, as_a_power, aim))


def _between(low: Array, high: Array) -> Array:
    """Bisect at 0 if it lies between, and else at the middle double: a root may be very near 0."""
    first, last = (np.abs(end).view(np.int64) for end in (low, high))
    middle = (first // 2 + last // 2 + (first & last & 1)).view(np.float64)
    return np.where((low < 0) & (high > 0), 0.0, np.where(low < 0, -middle, middle))
