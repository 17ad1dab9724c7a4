"""Coefficients that differ from place to place, and their form Σ weight(t, μ) · shape(x)."""

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import sympy

from app.formulas.evaluate import number
from app.formulas.separate import separate
from app.formulas.symbols import Expr, T, U, components

ZERO, ONE = sympy.S.Zero, sympy.S.One


class Subdomain(NamedTuple):
    """A region's cells; or its outer facets that bear a mark; or those that face a neighbour."""

    region: int
    boundary: int | None = None
    neighbour: int | None = None


type Components = tuple[Expr, ...]
type Coefficient = dict[Subdomain, Components]
"""It is zero wherever it is not given."""


def in_cells(formulas: Mapping[int, Expr]) -> Coefficient:
    return {Subdomain(mark): components(expr) for mark, expr in formulas.items()}


def mapped(coefficient: Coefficient, change: Callable[[Subdomain, Expr], Expr]) -> Coefficient:
    changed = {
        place: tuple(change(place, c) for c in parts) for place, parts in coefficient.items()
    }
    return nonzero(changed)


def nonzero(coefficient: Coefficient) -> Coefficient:
    return {place: parts for place, parts in coefficient.items() if any(c != 0 for c in parts)}


def holds(coefficient: Coefficient, *symbols: Expr) -> bool:
    return any(part.has(*symbols) for parts in set(coefficient.values()) for part in parts)


def key_of(coefficient: Coefficient) -> Hashable:
    return frozenset(coefficient.items())


def by_boundary(coefficient: Coefficient) -> dict[int | None, Coefficient]:
    """Its part on each boundary mark, and under None its part inside."""
    parts: dict[int | None, Coefficient] = {}
    for place, value in coefficient.items():
        parts.setdefault(place.boundary, {})[place] = value
    return parts


def factored(parts: Components) -> tuple[float, Components]:
    """A number, and the components divided by it, so that multiples of one shape are alike."""
    factor = next((float(part.as_coeff_Mul()[0]) for part in parts if part != 0), 1.0)
    return factor, _divided(parts, factor)


def _divided(parts: Components, factor: float) -> Components:
    products = (part.as_coeff_Mul() for part in parts)
    return tuple(number(float(multiple) / factor) * shape for multiple, shape in products)


def normalised(coefficient: Coefficient) -> tuple[float, Coefficient]:
    """The same for a whole coefficient. So 2·Mass and 3·Mass are one matrix."""
    factor, _ = factored(next(iter(coefficient.values())))
    return factor, {place: _divided(parts, factor) for place, parts in coefficient.items()}


class Split(NamedTuple):
    shapes: dict[Expr, Coefficient]  # by their weights, which hold t and the varied parameters
    rest: Coefficient  # holds u, or time and space inseparably


def split(coefficient: Coefficient, varied: Mapping[Expr, Expr]) -> Split:
    """A varied parameter that cannot leave the shapes is given its value."""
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
    return Split({weight: shape for weight, shape in frozen.items() if shape}, nonzero(rest))


def _modes(expr: Expr, varied: Mapping[Expr, Expr]) -> tuple[list[tuple[Expr, Expr]], Expr]:
    if expr.has(U):
        return [], with_values(expr, varied)
    modes, rest = separate(expr)
    if rest.has(*varied):
        more, rest = separate(with_values(rest, varied))
        modes += more
    assert rest == 0 or rest.has(T)
    return list(modes), rest


def with_values(expr: Expr, varied: Mapping[Expr, Expr]) -> Expr:
    return expr.xreplace(varied) if varied else expr
