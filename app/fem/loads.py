"""The right side: sources, inflows, and what the boundaries supply.

A load vector has a tail, with an entry for each reported boundary: this rank's share of what the
load brings in through it.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant
from app.fem.assembly import Assembler
from app.fem.integrals import LinearForm
from app.formulas.evaluate import at_instant
from app.formulas.symbols import Expr
from app.problem.coefficients import ONE, Coefficient, by_boundary, split, with_values
from app.problem.terms import Term
from app.system.data import Data, Separable, Splitting
from app.system.low_rank import Unsplit
from forms.operators import Form
from meshes.domain import Group


class Tails(NamedTuple):
    """The tails of load vectors have an entry for each of these boundaries."""

    boundaries: Sequence[Group]

    def attach(self, vector: Array, mark: int | None = None) -> Array:
        """Append the tail to a vector from the facets of this mark, or else from cells."""
        entering = 0.0 if mark is None else vector.sum()
        tail = [entering if mark in group.marks else 0.0 for group in self.boundaries]
        return np.concatenate([vector, tail])

    def assembling(
        self, coefficient: Coefficient, integral: Callable[[Coefficient], LinearForm], sign: int = 1
    ) -> Callable[[Instant], Array]:
        """Return a function that assembles the signed integral at an instant, with its tail."""
        parts = {mark: integral(part) for mark, part in by_boundary(coefficient).items()}

        def vector(instant: Instant) -> Array:
            first, *others = (self.attach(part.vector(instant), m) for m, part in parts.items())
            whole = sum(others, first)
            return whole if sign > 0 else np.negative(whole, out=whole)

        return vector


def merged(parts: Iterable[tuple[Expr, Array]], varied: Mapping[Expr, Expr]) -> list[Separable]:
    """Add up the vectors whose time factors are the same formula."""
    vectors: dict[Expr, Array] = {}
    for time_factor, vector in parts:
        vectors[time_factor] = vectors[time_factor] + vector if time_factor in vectors else vector
    return [Separable(at_instant(with_values(g, varied)), v) for g, v in vectors.items()]


def build_load(
    assembler: Assembler,
    tails: Tails,
    terms: list[Term],
    varied: Mapping[Expr, Expr],
    derived: tuple[list[Separable], list[Unsplit]],
    splitting: Splitting | None,
) -> Data:
    """Return the right side: a derived source, less the terms' forms at u = 1."""
    parts: list[tuple[Expr, Array]] = []
    separable, rest = derived[0], list(derived[1])
    for term in terms:
        form, sign = term.operator, -term.sign
        assert isinstance(form, Form)
        shapes, unsplit = split(term.coefficient, varied)
        for time_factor, shape in shapes.items():
            for mark, part in by_boundary(shape).items():
                parts.append((time_factor, tails.attach(sign * assembler.load(part, form), mark)))
        if unsplit:
            integral = partial(assembler.linear, form, phi=ONE, rule=assembler.quick_rule)
            rest.append(tails.assembling(unsplit, integral, sign))
    size = assembler.unknowns.size + len(tails.boundaries)
    name = "the source or an inflow"
    load = Data(assembler.comm, name, size, separable + merged(parts, varied), rest, splitting)
    if not load.finite:
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh.")
    return load
