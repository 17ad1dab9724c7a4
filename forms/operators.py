"""The forms of `weak.py` as values, which say what else is known of them.

A coefficient is the list of its components, row by row.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from forms import weak
from forms.weak import Ufl

type Components = Sequence[Any]


@dataclass(frozen=True)
class Form:
    """A form is (F, ∇v) if it has a flux F(coefficient, u, ∇u), and else (c u, v).

    The flux is in plain arithmetic, for what UFL does not do: derived sources, and sums by NumPy.
    """

    weak: Callable[[Ufl, Ufl, Ufl, Ufl], Ufl]
    flux: Callable[[Components, Any, Components], list[Any]] | None = None
    derivatives: int = 0  # in all, on u and v
    symmetric: bool = True
    acts_on_constants: bool = True
    shaped: Callable[[Components], Ufl] = lambda components: components[0]

    def __call__(self, coefficient: Components, u: Ufl, v: Ufl, dx: Ufl) -> Ufl:
        """Return the UFL form. u and v may be formulas too."""
        if self.flux:
            u, v = (_differentiable(each, dx.ufl_domain()) for each in (u, v))
        return self.weak(self.shaped(coefficient), u, v, dx)

    def on_values(self, coefficient: Components, u: Any, gradient: Components) -> list[Any]:
        """Return what the test function, or its gradient, is multiplied by."""
        return self.flux(coefficient, u, gradient) if self.flux else [coefficient[0] * u]

    def factors(self, coefficient: Components, u: Ufl, mesh: Any) -> tuple[list[Ufl], list[Ufl]]:
        """Return the two vectors whose product is the integrand, with u as its own test."""
        tested = list(ufl.grad(_differentiable(u, mesh))) if self.flux else [u]
        return self.on_values(coefficient, u, tested), tested


def _differentiable(u: Ufl, mesh: Any) -> Ufl:
    """Add 0·x to a formula, as UFL drops a form where it sees that a gradient vanishes."""
    if isinstance(u, ufl.Argument | ufl.Coefficient):
        return u
    return u + fem.Constant(mesh, 0.0) * ufl.SpatialCoordinate(mesh)[0]


def dot(first: Components, second: Components) -> Any:
    """Return the scalar product, in UFL, SymPy or NumPy alike."""
    return sum(a * b for a, b in zip(first, second, strict=True))


def _rows(tensor: Components) -> list[Components]:
    axes = round(np.sqrt(len(tensor)))
    return [tensor[row * axes : (row + 1) * axes] for row in range(axes)]


def _diffusive_flux(a: Components, u: Any, gradient: Components) -> list[Any]:
    if len(a) == 1:
        return [a[0] * part for part in gradient]
    return [dot(row, gradient) for row in _rows(a)]


MASS = Form(weak.mass)
SOURCE = Form(lambda f, u, v, dx: weak.source(f * u, v, dx))  # its u is 1, or a factor of f
DIFFUSION = Form(
    weak.diffusion,
    flux=_diffusive_flux,
    derivatives=2,
    acts_on_constants=False,
    shaped=lambda a: a[0] if len(a) == 1 else ufl.as_matrix(_rows(a)),
)
ADVECTION = Form(
    weak.advection,
    flux=lambda w, u, _: [-part * u for part in w],
    derivatives=1,
    symmetric=False,
    shaped=ufl.as_vector,
)
