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
from app.formulas.symbols import SPACE, Discrete, Expr, Opaque, T, U, components, varies_in_space
from app.problem.checks import as_point
from app.problem.coefficients import Coefficient, Components, in_cells
from app.problem.terms import on_boundaries
from app.runtime.parallel import greatest, total
from forms.operators import DIFFUSION
from meshes.reference import Indices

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
    model: Model, cells: Cells, field: CellValues, then: Materials, time: float
) -> Iterator[tuple[str, Array]]:
    """Yield keys, with the share of u's range by which each cell's data may move it unseen."""
    rows, case = np.argsort(cells.order), model.regions.case

    def by_cell(missed: Missed, shares: Array) -> Array:
        found = np.zeros(len(rows))
        found[rows[missed.cells]] = shares
        return found

    for a, on in _formulas_in(model, _diffusivity(model), _diagonal):
        channels, barriers = (_missed(model, each, on, time) for each in (a, 1 / a))
        yield "equation.diffusivity", by_cell(channels, _added_up(cells, channels.of_whole))
        # A barrier that is missed would add its share to the fall of u across its cell.
        falls = np.ptp(field.nodal[rows[barriers.cells]], axis=1) / _range(cells, field)
        shares = barriers.of_cell * falls
        in_series = _added_up(cells, shares) if on.dimension == 1 else shares
        yield "equation.diffusivity", by_cell(barriers, in_series)
    for value, on in _formulas_in(model, _boundary_values(model), _values):
        missed = _missed(model, value, on, time)
        yield key_holding(case, value), by_cell(missed, _added_up(cells, missed.of_whole))
    probed = [probe.cell for probe in model.regions.probes.values() if probe.cell is not None]
    for factor, on in _other_data(model) if model.regions.probes else ():
        missed = _missed(model, factor, on, time)
        shares = by_cell(missed, missed.of_whole.clip(max=1) * np.isin(missed.cells, probed))
        if cells.kind == "interval":  # there u is bounded, and differs little across a thin cell
            shares *= (cells.widths / then.reach).clip(max=1)
        yield key_holding(case, factor), shares


def _diffusivity(model: Model) -> Coefficient:
    return in_cells({mark: a.expr for mark, a in model.regions.formulas["diffusivity"].items()})


def _boundary_values(model: Model) -> Coefficient:
    offset = model.scaling.offset
    return on_boundaries(model.regions, lambda part, _: part.value and part.value.expr - offset)


def _other_data(model: Model) -> Iterator[tuple[Expr, Entities]]:
    yield from _formulas_in(model, model.start.values, _factors)
    for term in model.terms:
        if term.operator != DIFFUSION:
            yield from _formulas_in(model, term.coefficient, _factors)


def _range(cells: Cells, field: CellValues) -> float:
    level = max(cells.comm.allgather(field.values.max(initial=-np.inf)))
    return greatest(cells.comm, level - field.values) or 1.0


def _added_up(cells: Cells, shares: Array) -> Array:
    """Scale shares that act together, so that the greatest of them is their sum."""
    whole = float(total(cells.comm, np.array(shares.sum())))
    return shares * (whole / (greatest(cells.comm, shares) or 1.0))


def _diagonal(parts: Components) -> list[Expr]:
    """A factor in time changes no share, so it is left out."""
    diagonal = parts[:: math.isqrt(len(parts)) + 1]
    return [_bounded(a).as_independent(*SPACE, as_Add=False)[1] for a in diagonal]


def _values(parts: Components) -> list[Expr]:
    return _shapes(_bounded(*parts))


def _factors(parts: Components) -> list[Expr]:
    found = (factor for part in parts for factor in factors_in_space(part))
    return [shape for factor in found for shape in _shapes(factor)]


def _bounded(expr: Expr) -> Expr:
    calls = (call for call in expr.atoms(Opaque, Discrete) if not can_be_bounded(call))
    return expr.xreplace(dict.fromkeys((U, *calls), ANY_VALUE))


def _shapes(expr: Expr) -> list[Expr]:
    """Factors in time are left out: data that are off now may have been on before."""
    modes, rest = separate(expr)
    return [rest, *(shape for _, shape in modes)]


def _formulas_in(
    model: Model, coefficient: Coefficient, chosen: Callable[[Components], list[Expr]]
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
