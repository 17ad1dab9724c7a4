"""Errors against an exact solution, at every step and without cancellation.

With u = Σ gᵢ φᵢ, write φᵢ = (its part in the solver's span) + Rᵢ. The error is d + Σ gᵢ Rᵢ, where d
lies in the span. Both are small, so their products keep their digits.
"""

import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.instant import START, Instant, tabulated
from app.fem.assembly import Assembler
from app.fem.model import Model
from app.formulas.evaluate import at_instant, at_points, number
from app.formulas.separate import Mode, separate
from app.formulas.symbols import Expr
from app.runtime.parallel import together, total
from app.solvers.step_solver import StepSolver
from app.system.matrix import Functional, inner
from forms.operators import DIFFUSION, MASS, Components, Form
from forms.weak import Ufl

CANCELLED = 1e-4  # of Σ gᵢ Rᵢ's square: an error this small means that the span has grown into R

type Errors = Callable[[Array, Instant], Array]
"""‖u − u_h‖ and ‖∇(u − u_h)‖, for a row of coefficients at each instant."""

_FORMS = (MASS, DIFFUSION)


def errors_against(exact: Expr, model: Model, solver: StepSolver) -> Errors:
    """Return the cheapest way to the errors against this formula."""
    modes, rest = separate(exact - number(model.measures.offset))
    if rest == 0 and model.field.is_unknown:
        return _SeparableErrors(modes, model, solver)
    return assembled_errors(exact, model, solver)


def assembled_errors(exact: Expr, model: Model, solver: StepSolver, rule: int = 0) -> Errors:
    """Take the errors by quadrature at each call, with a rule of this degree if one is given."""
    assembler, field = model.assembler, model.field
    computed = field.function(np.zeros(model.system.size))

    def square(form: Form, c: Components, u: Ufl, dx: Ufl) -> Ufl:
        return form(c, u - computed, u - computed, dx)

    squares = [
        assembler.integral(partial(square, form), assembler.everywhere, exact, rule=rule)
        for form in _FORMS
    ]

    def errors(u: Array, instant: Instant) -> list[float]:
        field.function(solver.method.expand(u), into=computed)
        return [math.sqrt(abs(each.scalar(instant))) for each in squares]

    return lambda rows, instants: np.array(list(map(errors, rows, instants.each())))


def _remainders(assembler: Assembler, shapes: tuple[Expr, ...]) -> tuple[Array, list[Any]]:
    """Return the interpolants of the φᵢ, and for each norm the products of what they leave of the
    φᵢ: with the test functions, and with each other."""
    unknowns = assembler.unknowns
    with together(unknowns.comm):
        values = [at_points(phi, unknowns.points, START) for phi in shapes]
    nodal = np.nan_to_num(np.reshape(values, (len(shapes), unknowns.size)), posinf=0, neginf=0)
    differences = list(zip(shapes, map(unknowns.function, nodal), strict=True))
    return nodal, [assembler.loads_and_gram(f, assembler.everywhere, differences) for f in _FORMS]


class _SeparableErrors:
    def __init__(self, modes: list[Mode], model: Model, solver: StepSolver) -> None:
        shapes = tuple(phi for _, phi in modes)
        self.solver, self.norms = solver, (model.system.norm, model.system.seminorm)
        self.time_factors = [at_instant(g) for g, _ in modes]
        make = partial(_remainders, model.assembler, shapes)
        self.remainders = model.assembler.once(("remainders", shapes), make)
        self._divide()

    def _divide(self) -> None:
        """Split each interpolant into its part in the present span, and the rest."""
        method, comm = self.solver.method, self.solver.system.comm
        nodal, remainders = self.remainders
        self.coordinates, self.inside = self.solver.coordinates, method.restrict(nodal)
        self._divided = weakref.ref(self.coordinates)
        outside, self.parts = nodal - method.expand(self.inside), []
        for ((_, matrix),), (load, known) in zip(self.norms, remainders, strict=True):
            whole = load + np.reshape([matrix @ row for row in outside], outside.shape)
            products = known + total(comm, outside @ whole.T + load @ outside.T)
            self.parts.append((Functional(comm, whole), products))

    def __call__(self, u: Array, instants: Instant) -> Array:
        method, now = self.solver.method, self.solver.coordinates
        self.inside, self.coordinates = self.coordinates.update(self.inside), now
        g = tabulated(self.time_factors, instants).reshape(len(u), -1)
        d, errors = g @ self.inside - u, []
        for norm, (cross, products) in zip(self.norms, self.parts, strict=True):
            rest = np.vecdot(g @ products, g)
            squares = inner(method, norm, d, d) + 2 * np.vecdot(g, method.apply(cross, d)) + rest
            if (squares < CANCELLED * rest).any() and self._divided() is not now:
                self._divide()
                return self(u, instants)
            errors.append(np.sqrt(np.abs(squares)))
        return np.column_stack(errors)
