"""The integrals of the problem. `dx` is a measure over cells or over boundary facets."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

type Ufl = Any


def mass(space: Any, weight: Ufl, dx: Ufl) -> Ufl:
    """(w u, v): with w = ρ the mass, with q the reaction, and on facets the Robin transfer."""
    return weight * ufl.TrialFunction(space) * ufl.TestFunction(space) * dx


def stiffness(space: Any, a: Ufl, dx: Ufl) -> Ufl:
    """(a ∇u, ∇v)."""
    return a * ufl.inner(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * dx


def load(space: Any, f: Ufl, dx: Ufl) -> Ufl:
    """(f, v)."""
    return f * ufl.TestFunction(space) * dx


def gradient_load(space: Any, a: Ufl, phi: Ufl, dx: Ufl) -> Ufl:
    """(a ∇φ, ∇v): the right side of the Ritz projection."""
    return a * ufl.inner(_gradient(phi, dx), ufl.grad(ufl.TestFunction(space))) * dx


def outflow_load(space: Any, a: Ufl, phi: Ufl, ds: Ufl) -> Ufl:
    """−(a ∇φ·n, v) on facets, which with the gradient load makes (Aφ, v)."""
    normal = ufl.FacetNormal(space.mesh)
    return -a * ufl.inner(_gradient(phi, ds), normal) * ufl.TestFunction(space) * ds


def product(phi: Ufl, psi: Ufl, dx: Ufl) -> Ufl:
    """(φ, ψ): the square of the L² norm when they are equal."""
    return phi * psi * dx


def gradient_product(a: Ufl, phi: Ufl, psi: Ufl, dx: Ufl) -> Ufl:
    """(a ∇φ, ∇ψ): the s of the Kirchhoff coefficient when they are equal."""
    return a * ufl.inner(_gradient(phi, dx), _gradient(psi, dx)) * dx


def _gradient(phi: Ufl, dx: Ufl) -> Ufl:
    """UFL would drop the whole form where it can see that the gradient vanishes."""
    domain = dx.ufl_domain()
    return ufl.grad(phi) + fem.Constant(domain, np.zeros(domain.geometric_dimension))
