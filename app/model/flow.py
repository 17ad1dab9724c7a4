"""The velocity, and the coefficients that are made from it.

Where v = g(t)·v₀(x), the factor g is kept outside |v| and (v·n)⁺, so that these split too.
"""

from itertools import product

import sympy

from app.base.errors import InputError
from app.formulas.evaluate import fold
from app.formulas.symbols import NORMAL, Expr, absolute, components, maximum, step
from app.model.coefficients import ONE, ZERO, Coefficient, Components, Place, split
from app.model.degenerate import cut_off, is_degenerate
from app.model.regions import ByMark, Regions
from forms.weak import dot


def velocities(regions: Regions) -> ByMark[Components]:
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


def _one_course(velocity: Components) -> tuple[Expr, Components]:
    """g and v₀, or else 1 and the velocity."""
    place = Place(0)
    shapes, rest = split({place: velocity}, {})
    if rest or len(shapes) != 1:
        return ONE, velocity
    ((course, shape),) = shapes.items()
    return course, shape[place]


def _positive_part(expr: Expr) -> Expr:
    return fold(maximum, expr, ZERO)


def leaving(velocity: Components) -> Expr:
    """(v·n)⁺."""
    course, shape = _one_course(velocity)
    outward = dot(shape, NORMAL[: len(shape)])
    return sum(_positive_part(sign * course) * _positive_part(sign * outward) for sign in (1, -1))


def entering(velocity: Components) -> Expr:
    return leaving(tuple(-part for part in velocity))


def speed(velocity: Components) -> Expr:
    root = fold(sympy.Pow, sympy.Add(*(part**2 for part in velocity)), sympy.Float(0.5))
    return root.replace(sympy.Abs, absolute)


def diffusivity(regions: Regions) -> Coefficient:
    """a, with the dispersion added."""
    velocity, axes, found = velocities(regions), regions.axes, {}
    for mark, formula in regions.formulas["diffusivity"].items():
        a = components(formula.general)
        if isinstance(formula.general, sympy.Tuple) and len(a) != axes**2:
            rows = round(len(a) ** 0.5)
            raise InputError(
                f"equation.diffusivity: the mesh is {axes}D, and the tensor is {rows} by {rows}."
            )
        if is_degenerate(formula.expr) and not regions.case.equation.exact:
            a = tuple(map(cut_off, a))
        if dispersivity := regions.formulas["dispersivity"].get(mark):
            dispersion = _dispersion(components(dispersivity.general), velocity[mark])
            a = tuple(map(sympy.Add, _as_tensor(a, axes), dispersion))
        found[Place(mark)] = a
    return found


def _as_tensor(a: Components, axes: int) -> Components:
    if len(a) > 1:
        return a
    return tuple(a[0] if i == j else ZERO for i, j in product(range(axes), repeat=2))


def _dispersion(dispersivity: Components, velocity: Components) -> Components:
    """Scheidegger's tensor, a_T |v| I + (a_L − a_T) v vᵀ / |v|, which is 0 where v is."""
    if len(dispersivity) == 1 and len(velocity) > 1 and dispersivity != (ZERO,):
        raise InputError("equation.dispersivity: give two values, along and across the flow.")
    course, v = _one_course(velocity)
    along, across, size = dispersivity[0], dispersivity[-1], speed(v)
    if size == 0:
        return (ZERO,) * len(v) ** 2
    over_speed = fold(step, size) / size
    isotropic = _as_tensor((across * size,), len(v))
    lengthwise = [(along - across) * over_speed * v_i * v_j for v_i, v_j in product(v, repeat=2)]
    return tuple(fold(absolute, course) * part for part in map(sympy.Add, isotropic, lengthwise))
