"""The right side: sources, inflows, and what the boundaries supply.

A load vector has a tail, with an entry for each reported boundary: this rank's share of what the
load brings in through it.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant
from app.fem.assembly import Assembler
from app.fem.integrals import Integral
from app.formulas.evaluate import at_instant
from app.formulas.symbols import Expr
from app.problem.coefficients import ONE, Coefficient, by_boundary, split, with_values
from app.problem.terms import Term
from app.system.data import Data, Separable, Splitting
from app.system.low_rank import Unsplit
from forms.operators import Form
from meshes.domain import Group


class Tails:
    def __init__(self, boundaries: Sequence[Group]) -> None:
        self.boundaries = boundaries

    def attach(self, vector: Array, mark: int | None = None) -> Array:
        """For a vector that was integrated over the facets of this mark, or else over cells."""
        entering = 0.0 if mark is None else vector.sum()
        tail = [entering if mark in group.marks else 0.0 for group in self.boundaries]
        return np.concatenate([vector, tail])

    def assembling(
        self, coefficient: Coefficient, integral: Callable[[Coefficient], Integral], sign: int = 1
    ) -> Callable[[Instant], Array]:
        parts = {mark: integral(part) for mark, part in by_boundary(coefficient).items()}

        def vector(instant: Instant) -> Array:
            first, *others = (self.attach(part.vector(instant), m) for m, part in parts.items())
            whole = sum(others, first)
            return whole if sign > 0 else np.negative(whole, out=whole)

        return vector


def merged(parts: Iterable[tuple[Expr, Array]], varied: Mapping[Expr, Expr]) -> list[Separable]:
    """Vectors whose time factors are the same formula are added up."""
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
    """The terms' forms with u = 1, taken to the right side; and a derived source."""
    parts: list[tuple[Expr, Array]] = []
    separable, rest = derived[0], list(derived[1])
    for term in terms:
        assert isinstance(term.operator, Form)
        shapes, unsplit = split(term.coefficient, varied)
        parts += _vectors(assembler, tails, term.operator, shapes, -term.sign)
        if unsplit:
            rest.append(tails.assembling(unsplit, _quick(assembler, term.operator), -term.sign))
    size = assembler.unknowns.size + len(tails.boundaries)
    name = "the source or an inflow"
    load = Data(assembler.comm, name, size, separable + merged(parts, varied), rest, splitting)
    if not load.finite:
        raise InputError(f"{name} is NaN or infinite somewhere on the mesh.")
    return load


def _vectors(
    assembler: Assembler, tails: Tails, form: Form, shapes: dict[Expr, Coefficient], sign: int
) -> Iterator[tuple[Expr, Array]]:
    for time_factor, shape in shapes.items():
        for mark, part in by_boundary(shape).items():
            yield time_factor, tails.attach(sign * assembler.load(part, form), mark)


def _quick(assembler: Assembler, form: Form) -> Callable[[Coefficient], Integral]:
    return lambda part: assembler.linear(form, part, ONE, assembler.quick_rule)
