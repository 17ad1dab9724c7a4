"""Errors against an exact solution, at every step and without cancellation.

With u = Σ gᵢ φᵢ, write φᵢ = (its part in the space's span) + Rᵢ. The error is d + Σ gᵢ Rᵢ, where d
lies in the span. Both are small, so their products keep their digits.
"""

import math
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.formulas.evaluate import at_instant, at_points
from app.formulas.separate import Mode, separate
from app.formulas.symbols import Expr
from app.model.manufactured import gram
from app.model.regions import Patch
from app.runtime.parallel import together, total
from app.solvers.functional import Functional
from app.solvers.space import FiniteElementSpace
from forms import weak

type Errors = Callable[[Array, Instant], list[float]]
"""‖u − u_h‖ and ‖∇(u − u_h)‖."""

_PRODUCTS = (weak.product, partial(weak.gradient_product, 1))


def errors_against(exact: Expr, space: FiniteElementSpace) -> Errors:
    terms, rest = separate(exact)
    return _Split(terms, space) if rest == 0 else assembled_errors(exact, space)


def assembled_errors(exact: Expr, space: FiniteElementSpace, rule: int = 0) -> Errors:
    """By quadrature at each call, with a rule of this degree if one is given."""
    assembler = space.system.assembler
    field = assembler.function(np.zeros(assembler.size))

    def square(product: Callable[..., weak.Ufl], u: weak.Ufl, dx: weak.Ufl) -> weak.Ufl:
        return product(u - field, u - field, dx)

    squares = [assembler.integral(partial(square, p), Patch(), exact, rule=rule) for p in _PRODUCTS]

    def errors(u: Array, instant: Instant) -> list[float]:
        assembler.function(space.method.expand(u), into=field)
        return [math.sqrt(abs(square.scalar(instant))) for square in squares]

    return errors


class _Split:
    def __init__(self, terms: list[Mode], space: FiniteElementSpace) -> None:
        system, assembler = space.system, space.system.assembler
        self.space, self.norms = space, (system.l2, system.gradient)
        self.courses = [at_instant(g) for g, _ in terms]
        shapes = [phi for _, phi in terms]
        with together(system.comm):
            nodal = np.reshape(
                [at_points(phi, assembler.points, START) for phi in shapes],
                (len(shapes), system.size),
            )
        self.nodal = np.where(np.isfinite(nodal), nodal, 0.0)
        fields = [assembler.function(values) for values in self.nodal]

        def load(build: Callable[..., weak.Ufl], i: int) -> Array:
            return assembler.integral(
                lambda phi, dx: build(phi - fields[i], dx), Patch(), shapes[i]
            ).vector()

        def entry(product: Callable[..., weak.Ufl], i: int, j: int) -> float:
            def build(phi: weak.Ufl, psi: weak.Ufl, dx: weak.Ufl) -> weak.Ufl:
                return product(phi - fields[i], (phi if i == j else psi) - fields[j], dx)

            return assembler.integral(
                build, Patch(), shapes[i], shapes[j] if i != j else sympy.S.One
            ).scalar()

        # What interpolation leaves of each φᵢ: against the test functions, and against each other.
        builds = (
            partial(weak.load, assembler.space),
            partial(weak.gradient_load, assembler.space, 1),
        )
        self.loads = [
            np.reshape([load(b, i) for i in range(len(shapes))], nodal.shape) for b in builds
        ]
        self.grams = [gram(len(shapes), partial(entry, product)) for product in _PRODUCTS]
        self._divide()

    def _divide(self) -> None:
        """Split each interpolant into its part in the present span, and the rest."""
        method, comm = self.space.method, self.space.system.comm
        self.inside, self.coordinates = method.restrict(self.nodal), self.space.coordinates
        self._divided = weakref.ref(self.coordinates)
        outside, self.parts = self.nodal - method.expand(self.inside), []
        for (matrix, factor), loads, known in zip(self.norms, self.loads, self.grams, strict=True):
            whole = loads + factor * np.reshape([matrix @ row for row in outside], outside.shape)
            products = known + total(comm, outside @ whole.T + loads @ outside.T)
            self.parts.append((Functional(whole), products))

    def __call__(self, u: Array, instant: Instant) -> list[float]:
        method, now = self.space.method, self.space.coordinates
        self.inside, self.coordinates = self.coordinates.update(self.inside), now
        g = np.array([course(instant) for course in self.courses])
        d, errors = g @ self.inside - u, []
        for (matrix, factor), (cross, products) in zip(self.norms, self.parts, strict=True):
            rest = g @ products @ g
            square = factor * method.product(matrix, d, d) + 2 * g @ method.apply(cross, d) + rest
            if square < 1e-4 * rest and self._divided() is not now:  # the span has grown since
                self._divide()
                return self(u, instant)
            errors.append(math.sqrt(abs(square)))
        return errors
