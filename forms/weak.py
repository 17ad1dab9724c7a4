"""The weak form, in plain UFL. For every test function v that is 0 where values are given,

      mass(ρ, D^α u, v, dx)
    + M(s) · diffusion(a, u, v, dx)  −  ∫₀ᵗ b(t − τ) · diffusion(a, u(τ), v, dx) dτ
    + advection(w, u, v, dx)  +  mass((w·n)⁺, u, v, ds)
    + mass(q, u, v, dx)  +  mass(h, u, v, ds)
    = source(f, v, dx)  +  source(inflow + h · ambient + (w·n)⁻ · feed, v, ds),

where s = diffusion(a, u, u, dx). The paper's equation is the first two lines and f, with
ρ = a = b = 1 and M = 1 + s. A contact resistance adds mass(h, [u], [v]) on its interface, and a
bath mass(h, u − c, v − d) on the facets that it wets. A kernel adds mass(1, k ∗ u′, v, dx), and a
viscosity diffusion(η, D^β u, v, dx). A storage S(x, u) stands for ρ u in the first line.

Each form is assembled apart, so that time and M only weigh matrices. `app/problem/terms.py` gives
each its coefficient and its law in time. Whoever changes a form must change its flux in
`operators.py` too, from which sources are derived and fine boxes are assembled.
"""

from typing import Any

from ufl import SpatialCoordinate, grad, inner, pi
from ufl.algorithms.map_integrands import map_integrands

type Ufl = Any


def mass(rho: Ufl, u: Ufl, v: Ufl, dx: Ufl) -> Ufl:
    """Return (ρ u, v). With other coefficients it is a reaction, and on facets a transfer."""
    return rho * u * v * dx


def diffusion(a: Ufl, u: Ufl, v: Ufl, dx: Ufl) -> Ufl:
    """Return the stiffness (a ∇u, ∇v), with a scalar or a tensor a."""
    return inner(a * grad(u), grad(v)) * dx


def advection(w: Ufl, u: Ufl, v: Ufl, dx: Ufl) -> Ufl:
    """Return −(w u, ∇v). In this form the flow makes and destroys nothing, whatever ∇·w is."""
    return -inner(w * u, grad(v)) * dx


def source(f: Ufl, v: Ufl, dx: Ufl) -> Ufl:
    """Return the load (f, v)."""
    return f * v * dx


def over_the_body(form: Ufl, symmetry: str | None, mesh: Any) -> Ufl:
    """Turn a form on a section into one on the body of revolution."""
    weight = circumference(symmetry, mesh)
    return map_integrands(lambda integrand: weight * integrand, form) if symmetry else form


def circumference(symmetry: str | None, mesh: Any) -> Ufl:
    """Return the measure of what a point of the section stands for. The radius is x."""
    r = SpatialCoordinate(mesh)[0]
    return {None: 1, "cylindrical": 2 * pi * r, "spherical": 4 * pi * r**2}[symmetry]
