"""Coefficients that differ from place to place, and their form Σ weight(t, μ) · shape(x)."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import NamedTuple

import sympy

from app.formulas.evaluate import number
from app.formulas.separate import separate
from app.formulas.symbols import Expr, T, U, components

ZERO, ONE = sympy.S.Zero, sympy.S.One


class Subdomain(NamedTuple):
    """A subdomain is a region's cells, its outer facets with a mark, or those at a neighbour.

    Or it is a point, which has a mark of its own, as what enters there is reported like an inflow.
    """

    region: int
    boundary: int | None = None
    neighbour: int | None = None
    point: tuple[float, ...] = ()


type Components = tuple[Expr, ...]
type Coefficient = dict[Subdomain, Components]
"""It is zero wherever it is not given."""
type Shapes = dict[Expr, Coefficient]
"""They are keyed by their weights, which hold t and the varied parameters."""


def in_cells(formulas: Mapping[int, Expr]) -> Coefficient:
    """Return the coefficient that has these formulas in the regions with these marks."""
    return {Subdomain(mark): components(expr) for mark, expr in formulas.items()}


def mapped(coefficient: Coefficient, change: Callable[[Subdomain, Expr], Expr]) -> Coefficient:
    """Change each component, and leave out the places where all become 0."""
    changed = {
        place: tuple(change(place, c) for c in parts) for place, parts in coefficient.items()
    }
    return nonzero(changed)


def nonzero(coefficient: Coefficient) -> Coefficient:
    """Return the coefficient without the places where it is 0."""
    return {place: parts for place, parts in coefficient.items() if any(c != 0 for c in parts)}


def holds(coefficient: Coefficient, *symbols: Expr) -> bool:
    """Return whether any of the symbols occurs in the coefficient."""
    return any(part.has(*symbols) for parts in set(coefficient.values()) for part in parts)


def holds_u_in(coefficient: Coefficient, *functions: type) -> bool:
    """Return whether u stands in the argument of any of these functions."""
    parts = (part for parts in set(coefficient.values()) for part in parts)
    return any(call.has(U) for part in parts for call in part.atoms(*functions))


def acts_in_points(coefficient: Coefficient) -> bool:
    """Return whether its subdomains are points. No coefficient has both those and others."""
    return any(place.point for place in coefficient)


def key_of(coefficient: Coefficient) -> Hashable:
    """Return a key under which what is assembled from the coefficient can be kept."""
    return frozenset(coefficient.items())


def by_boundary(coefficient: Coefficient) -> dict[int | None, Coefficient]:
    """Return the coefficient's part on each boundary mark, and under None its part inside."""
    parts: dict[int | None, Coefficient] = {}
    for place, value in coefficient.items():
        parts.setdefault(place.boundary, {})[place] = value
    return parts


def on_outer_facets(coefficient: Coefficient, places: Iterable[tuple[int, int]]) -> Coefficient:
    """Carry a coefficient from the cells to their outer facets, given as (region, mark)."""
    inside = {Subdomain(region, mark): Subdomain(region) for region, mark in places}
    return {outer: coefficient[cells] for outer, cells in inside.items() if cells in coefficient}


def factored(parts: Components) -> tuple[float, Components]:
    """Return a number and the components divided by it, so that multiples of a shape are alike."""
    factor = next((float(part.as_coeff_Mul()[0]) for part in parts if part != 0), 1.0)
    return factor, _divided(parts, factor)


def _divided(parts: Components, factor: float) -> Components:
    products = (part.as_coeff_Mul() for part in parts)
    return tuple(number(float(multiple) / factor) * shape for multiple, shape in products)


def normalised(coefficient: Coefficient) -> tuple[float, Coefficient]:
    """Take a number out of a whole coefficient, so that 2·Mass and 3·Mass are one matrix."""
    factor, _ = factored(next(iter(coefficient.values())))
    return factor, {place: _divided(parts, factor) for place, parts in coefficient.items()}


def split(coefficient: Coefficient, varied: Mapping[Expr, Expr]) -> tuple[Shapes, Coefficient]:
    """Return Σ weight · shape, and a rest that holds u, or time and space inseparably.

    A varied parameter that cannot leave the shapes is given its value.
    """
    shapes: dict[Expr, dict[Subdomain, list[Expr]]] = {}
    rest, known = {}, {}
    for place, parts in coefficient.items():
        if parts not in known:
            known[parts] = [_modes(part, varied) for part in parts]
        for component, (modes, _) in enumerate(known[parts]):
            for weight, shape in modes:
                entries = shapes.setdefault(weight, {}).setdefault(place, [ZERO] * len(parts))
                entries[component] += shape
        rest[place] = tuple(remainder for _, remainder in known[parts])
    frozen = {
        weight: nonzero({place: tuple(entries) for place, entries in shape.items()})
        for weight, shape in shapes.items()
    }
    return {weight: shape for weight, shape in frozen.items() if shape}, nonzero(rest)


def _modes(expr: Expr, varied: Mapping[Expr, Expr]) -> tuple[list[tuple[Expr, Expr]], Expr]:
    if expr.is_Number and bool(expr):  # thousands of regions may each have their own
        return [(ONE, expr)], ZERO
    if expr.has(U):
        return [], with_values(expr, varied)
    modes, rest = separate(expr)
    if rest.has(*varied):
        more, rest = separate(with_values(rest, varied))
        modes += more
    assert rest == 0 or rest.has(T)
    return list(modes), rest


def with_values(expr: Expr, varied: Mapping[Expr, Expr]) -> Expr:
    """Return the formula with the values of the varied parameters put in."""
    return expr.xreplace(varied) if varied else expr
