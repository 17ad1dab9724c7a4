"""The velocity, and the diffusivity with its dispersion.

Where v = g(t)·v₀(x), the factor g is kept outside |v| and (v·n)⁺, so that these split too.

Degenerate diffusivities, such as u and u^1.5, make sharp fronts, beside which the elements
undershoot. There, a negative diffusivity would feed the wiggle. So they see max(u, 0).
"""

from itertools import product

import numpy as np
import sympy

from app.base.errors import InputError
from app.base.instant import START
from app.formulas.evaluate import at_points, fold
from app.formulas.symbols import NORMAL, Expr, Opaque, U, absolute, components, maximum, step
from app.problem.coefficients import ONE, ZERO, Coefficient, Components, Subdomain, split
from app.problem.regions import ByMark, Regions
from forms.operators import dot

JUST_BELOW_ZERO = -1e-6


def velocities(regions: Regions) -> ByMark[Components]:
    """Return each region's velocity, with a component for each axis of the mesh."""
    found = {}
    for mark, formula in regions.formulas["velocity"].items():
        parts = components(formula.general)
        if parts == (ZERO,):
            parts *= regions.axes
        if callable(formula.given) or isinstance(formula.given, str):
            parts = parts[: regions.axes]  # functions and fields may have three rows on any mesh
        if len(parts) != regions.axes:
            raise InputError(
                f"equation.velocity: the mesh is {regions.axes}D, so it needs {regions.axes} "
                f"components, not {len(parts)}."
            )
        found[mark] = parts
    return found


def _one_time_factor(velocity: Components) -> tuple[Expr, Components]:
    """Return g and v₀ if the velocity is g(t)·v₀(x), and else 1 and the velocity."""
    place = Subdomain(0)
    shapes, rest = split({place: velocity}, {})
    if rest or len(shapes) != 1:
        return ONE, velocity
    ((time_factor, shape),) = shapes.items()
    return time_factor, shape[place]


def _positive_part(expr: Expr) -> Expr:
    return fold(maximum, expr, ZERO)


def leaving(velocity: Components) -> Expr:
    """Return (v·n)⁺, the speed at which fluid leaves."""
    time_factor, shape = _one_time_factor(velocity)
    outward = dot(shape, NORMAL[: len(shape)])
    return sum(
        _positive_part(sign * time_factor) * _positive_part(sign * outward) for sign in (1, -1)
    )


def entering(velocity: Components) -> Expr:
    """Return (v·n)⁻, the speed at which fluid enters."""
    return leaving(tuple(-part for part in velocity))


def speed(velocity: Components) -> Expr:
    """Return |v|."""
    root = fold(sympy.Pow, sympy.Add(*(part**2 for part in velocity)), sympy.Float(0.5))
    return root.replace(sympy.Abs, absolute)


def diffusivity(regions: Regions) -> Coefficient:
    """Return a, with the dispersion added."""
    velocity, axes, found = velocities(regions), regions.axes, {}
    for mark, formula in regions.formulas["diffusivity"].items():
        a = components(formula.general)
        if isinstance(formula.general, sympy.Tuple) and len(a) != axes**2:
            rows = round(len(a) ** 0.5)
            raise InputError(
                f"equation.diffusivity: the mesh is {axes}D, and the tensor is {rows} by {rows}."
            )
        if is_degenerate(formula.expr) and not regions.case.equation.exact:
            a = tuple(part.xreplace({U: maximum(U, ZERO)}) for part in a)
        if dispersivity := regions.formulas["dispersivity"].get(mark):
            dispersion = _dispersion(components(dispersivity.general), velocity[mark])
            a = tuple(map(sympy.Add, _as_tensor(a, axes), dispersion))
        found[Subdomain(mark)] = a
    return found


def _as_tensor(a: Components, axes: int) -> Components:
    if len(a) > 1:
        return a
    return tuple(a[0] if i == j else ZERO for i, j in product(range(axes), repeat=2))


def _dispersion(dispersivity: Components, velocity: Components) -> Components:
    """Return Scheidegger's tensor, a_T |v| I + (a_L − a_T) v vᵀ / |v|, which is 0 where v is."""
    if len(dispersivity) == 1 and len(velocity) > 1 and dispersivity != (ZERO,):
        raise InputError("equation.dispersivity: give two values, along and across the flow.")
    time_factor, v = _one_time_factor(velocity)
    along, across, size = dispersivity[0], dispersivity[-1], speed(v)
    if size == 0:
        return (ZERO,) * len(v) ** 2
    over_speed = fold(step, size) / size
    isotropic = _as_tensor((across * size,), len(v))
    lengthwise = [(along - across) * over_speed * v_i * v_j for v_i, v_j in product(v, repeat=2)]
    return tuple(
        fold(absolute, time_factor) * part for part in map(sympy.Add, isotropic, lengthwise)
    )


def is_degenerate(diffusivity: Expr) -> bool:
    """Return whether it vanishes with u and is meant for u ≥ 0 only, as u and u^1.5 are."""
    scalar, *others = components(diffusivity)
    elsewhere, of_u = scalar.as_independent(U, as_Add=False)
    if others or of_u.free_symbols != {U} or of_u.has(Opaque):
        return False
    sign = -1 if elsewhere.could_extract_minus_sign() else 1
    u = np.array([0, JUST_BELOW_ZERO, -JUST_BELOW_ZERO])
    at_zero, below, above = sign * at_points(of_u, np.zeros((3, len(u))), START, u)
    return bool(at_zero == 0 and above > 0 and not below >= 0)  # a root gives NaN below
