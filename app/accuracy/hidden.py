"""Data that are narrower than their cells, where a right total is not enough.

Both degrees then miss the same thing, and agree. That is so for a barrier or a channel in the
diffusivity, for values on the boundary, and for any data in the cell of a probe.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import basix
import numpy as np
import sympy

from app.accuracy.cells import Cells, CellValues, Materials
from app.base.arrays import Array
from app.base.instant import START, Instant
from app.case.schema import Case, named_formulas
from app.fem.entities import Entities, entities_of
from app.fem.integrals import patches
from app.fem.model import Model
from app.fem.narrow import QUICK, THOROUGH, NarrowData, factors_in_space
from app.formulas.bounds import can_be_bounded
from app.formulas.evaluate import at_points
from app.formulas.separate import separate
from app.formulas.symbols import Discrete, Expr, Opaque, T, U, components, varies_in_space
from app.problem.checks import as_point
from app.problem.coefficients import Coefficient, in_cells
from app.problem.terms import on_boundaries
from app.runtime.parallel import greatest, total
from meshes.reference import Indices

MUCH_TOO_WIDE = 32.0  # how narrow the feature is, is not known
SURVEY = THOROUGH._replace(most=QUICK.most)
HUGE = 1e30  # stands for an infinite share
ANY_VALUE = sympy.Float(
    0.618
)  # for u and for what cannot be bounded: no formula is likely to vanish


class Missed(NamedTuple):
    """A rule misses some of a formula in these cells of this rank."""

    cells: Indices
    of_cell: Array  # of 1/a, as a share of the cell's resistance by the rule's mean of a
    of_whole: Array  # as a share of the integral over all cells


def may_hide_data(model: Model) -> bool:
    """Return False if no formula of the case has a feature that the cells could hide."""
    narrow, rule = model.assembler.narrow, model.assembler.rule
    parts = (part for _, f in named_formulas(model.regions.case) for part in components(f.expr))
    return any(narrow.may_miss(part, rule) for part in parts if varies_in_space(part))


def hidden_data(
    model: Model, cells: Cells, field: CellValues, then: Materials, time: float, share: float
) -> Iterator[tuple[str, Array]]:
    """Yield keys, with how many times too wide each of this rank's cells is for them.

    `share` is that of u's range which may be lost.
    """
    regions, rows = model.regions, np.argsort(cells.order)

    def widths(where: Indices, errors: Array) -> Array:
        found = np.zeros(len(rows))
        np.maximum.at(found, rows[where], np.sqrt(errors / share).clip(max=MUCH_TOO_WIDE))
        return found

    diffusivity = in_cells({m: f.expr for m, f in regions.formulas["diffusivity"].items()})
    for a, on in _formulas_in(model, diffusivity, _diagonal):
        channels, barriers = (_missed(model, each, on, time) for each in (a, 1 / a))
        # A barrier that is missed would add its share to the fall of u across its cell.
        falls = np.ptp(field.nodal[rows[barriers.cells]], axis=1) / _range(cells, field)
        errors = barriers.of_cell * falls
        errors = _summed(cells, errors, share) if on.dimension == 1 else errors
        yield "equation.diffusivity", widths(barriers.cells, errors)
        yield (
            "equation.diffusivity",
            widths(channels.cells, _summed(cells, channels.of_whole, share)),
        )
    offset = model.scaling.offset
    values = on_boundaries(regions, lambda part, _: part.value and part.value.expr - offset)
    for value, on in _formulas_in(model, values, _whole):
        missed = _missed(model, value, on, time)
        yield (
            key_holding(regions.case, value),
            widths(missed.cells, _summed(cells, missed.of_whole, share)),
        )
    probed = [probe.cell for probe in regions.probes.values() if probe.cell is not None]
    data = [
        model.start.values,
        *(term.coefficient for term in model.terms if not term.by_kirchhoff),
    ]
    for coefficient in data if regions.probes else ():
        for factor, on in _formulas_in(model, coefficient, _factors):
            missed = _missed(model, factor, on, time)
            errors = missed.of_whole.clip(max=1) * np.isin(missed.cells, probed)
            if (
                cells.kind == "interval"
            ):  # there u is bounded, and differs little across a thin cell
                errors *= (cells.widths / then.reach)[rows[missed.cells]].clip(max=1)
            yield key_holding(regions.case, factor), widths(missed.cells, errors)


def _range(cells: Cells, field: CellValues) -> float:
    level = max(cells.comm.allgather(field.values.max(initial=-np.inf)))
    return greatest(cells.comm, level - field.values) or 1.0


def _summed(cells: Cells, errors: Array, share: float) -> Array:
    """Where many small errors add up to too much, scale them so that the greater ones exceed it."""
    whole, squares = total(cells.comm, np.array([errors.sum(), errors @ errors]))
    return errors * (2 * whole**2 / squares) if whole > share else errors


def _diagonal(parts: tuple[Expr, ...]) -> list[Expr]:
    return [each for part in parts[:: math.isqrt(len(parts)) + 1] for each in _whole((part,))]


def _whole(parts: tuple[Expr, ...]) -> list[Expr]:
    calls = (call for call in parts[0].atoms(Opaque, Discrete) if not can_be_bounded(call))
    return [parts[0].xreplace(dict.fromkeys((U, *calls), ANY_VALUE))]


def _factors(parts: tuple[Expr, ...]) -> list[Expr]:
    """Factors in time are left out: a source that is off now may have been on before."""
    found = (factor for part in parts for factor in factors_in_space(part))
    return [shape for factor in found for shape in _shapes(factor)]


def _shapes(expr: Expr) -> list[Expr]:
    modes, rest = separate(expr)
    return [rest, *(shape for _, shape in modes)]


def _formulas_in(
    model: Model, coefficient: Coefficient, chosen: Callable[[tuple[Expr, ...]], list[Expr]]
) -> Iterator[tuple[Expr, Entities]]:
    """Yield the formulas that are chosen from the components, with the entities of each."""
    unknowns = model.assembler.unknowns
    varying = {at: c for at, c in coefficient.items() if any(map(varies_in_space, c))}
    for patch in patches(unknowns, varying):
        for expr in dict.fromkeys(filter(varies_in_space, chosen(patch.shape))):
            yield from ((expr, on) for on in entities_of(unknowns.domain, patch.entities))


def _missed(model: Model, expr: Expr, on: Entities, time: float) -> Missed:
    """What does not move is looked at once."""
    assembler, instant = model.assembler, Instant.plain(time) if expr.has(T) else START
    compare = partial(_compared, assembler.narrow, expr, on, instant, assembler.rule)
    return assembler.once(("missed", expr, on.key, instant), compare)


def _compared(narrow: NarrowData, expr: Expr, on: Entities, instant: Instant, rule: int) -> Missed:
    """Compare a rule of this degree with adaptive quadrature."""
    is_suspect = narrow.suspect_at(expr, rule)
    if not (found := is_suspect and narrow.subdivision(expr, on, instant, rule, SURVEY)):
        return Missed(np.zeros(0, dtype=int), np.zeros(0), np.zeros(0))
    true = found.moments(lambda points: np.ones((len(points), 1)), 0)[:, 0]
    points, weights = basix.make_quadrature(basix.CellType[on.kind], rule)
    places = on.places(found.rough, points).reshape(-1, 3).T
    values, radii = (
        at_points(each, places, instant).reshape(-1, len(weights)) for each in (expr, narrow.weight)
    )
    with np.errstate(all="ignore"):
        harmonic = (radii @ weights) ** 2 / (radii / values @ weights)
        of_whole = (true - radii * values @ weights) * on.sizes[found.rough] / found.size
        shares = (
            np.nan_to_num(np.abs(each)).clip(max=HUGE) for each in (true / harmonic - 1, of_whole)
        )
    return Missed(on.cells[found.rough], *shares)


def key_holding(case: Case, expr: Expr) -> str:
    """Return the key whose formula has most of this one's functions and powers."""
    features = set(filter(varies_in_space, expr.atoms(sympy.Function, sympy.Pow)))

    def shared(formula: Expr) -> int:
        return sum(part.has(feature) for feature in features for part in components(formula))

    return max(named_formulas(case), key=lambda pair: shared(pair[1].expr))[0]


def doubtful_totals(model: Model) -> Iterator[tuple[float, str]]:
    """Yield a share and a sentence for each formula that defeats adaptive quadrature."""
    for expr, doubt in model.assembler.narrow.doubts.items():
        key, place = (
            key_holding(model.regions.case, expr),
            as_point(doubt.place[: model.regions.axes]),
        )
        if doubt.share is None:
            yield (
                0.0,
                f"{key} is undefined or not integrable near {place}, and is only sampled there.",
            )
            continue
        much = f"{100 * doubt.share:.1g} %" if doubt.share < 1 else "more than its size"
        yield doubt.share, f"{key} varies too finely near {place}: its total may be off by {much}."
