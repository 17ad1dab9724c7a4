"""The integrands of the problem. A coefficient is the list of its components, row by row."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

type Ufl = Any
type Components = Sequence[Any]
type Flux = Callable[[Components, Any, Components], list[Any]]
"""F(coefficient, u, ∇u), in plain arithmetic, so that it serves UFL and SymPy alike."""


@dataclass(frozen=True)
class Form:
    """An operator's weak form: (F, ∇v) if it has a flux F, and else (c u, v)."""

    name: str
    flux: Flux | None = None
    derivatives: int = 0  # in all, on u and v
    symmetric: bool = True

    def integrand(self, coefficient: Components, u: Ufl, v: Ufl, mesh: Any) -> Ufl:
        return dot(self.against(coefficient, u, mesh), self.tested(v, mesh))

    def against(self, coefficient: Components, u: Ufl, mesh: Any) -> list[Ufl]:
        """What the test function, or its gradient, is multiplied by."""
        return self.on_values(coefficient, u, gradient(u, mesh) if self.flux else [])

    def on_values(self, coefficient: Components, u: Any, slope: Components) -> list[Any]:
        """The same in plain arithmetic."""
        return self.flux(coefficient, u, slope) if self.flux else [coefficient[0] * u]

    def tested(self, v: Ufl, mesh: Any) -> list[Ufl]:
        return [v] if self.flux is None else gradient(v, mesh)

    def leaving(self, coefficient: Components, u: Ufl, v: Ufl, mesh: Any) -> Ufl:
        """−(F·n) v on facets, which with the integrand makes (−∇·F, v)."""
        return -dot(self.against(coefficient, u, mesh), list(ufl.FacetNormal(mesh))) * v


def dot(first: Components, second: Components) -> Any:
    return sum(a * b for a, b in zip(first, second, strict=True))


def _diffusive(a: Components, u: Any, slope: Components) -> list[Any]:
    """a ∇u, for a scalar or a tensor a."""
    if len(a) == 1:
        return [a[0] * part for part in slope]
    axes = len(slope)
    return [dot(a[row * axes : (row + 1) * axes], slope) for row in range(axes)]


def _carried(velocity: Components, u: Any, slope: Components) -> list[Any]:
    """−v u. In this form the flow neither makes nor destroys anything, whatever ∇·v is."""
    return [-part * u for part in velocity]


MASS = Form("mass")
DIFFUSION = Form("diffusion", _diffusive, derivatives=2)
ADVECTION = Form("advection", _carried, derivatives=1, symmetric=False)
SOURCE = Form("source")
"""(c, v): the mass form with u = 1."""


def gradient(u: Ufl, mesh: Any) -> list[Ufl]:
    """UFL would drop a whole form where it can see that the gradient vanishes."""
    if isinstance(u, ufl.Argument | ufl.Coefficient):
        return list(ufl.grad(u))
    return list(ufl.grad(u) + fem.Constant(mesh, np.zeros(mesh.geometry.dim)))


def whole_body(symmetry: str | None, mesh: Any) -> Ufl:
    """The weight that turns an integral over a section into one over the body. x is the radius."""
    radius = ufl.SpatialCoordinate(mesh)[0]
    weights = {None: 1, "cylindrical": 2 * math.pi * radius, "spherical": 4 * math.pi * radius**2}
    return weights[symmetry]
