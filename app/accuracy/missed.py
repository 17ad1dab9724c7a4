"""What the cells' own quadrature misses of a formula, by comparison with adaptive quadrature."""

from functools import partial
from typing import NamedTuple

import basix
import numpy as np

from app.accuracy.cells import Cells
from app.base.arrays import Array, Mask
from app.base.instant import START, Instant
from app.fem.entities import Entities
from app.fem.model import Model
from app.fem.narrow import QUICK, THOROUGH, NarrowData
from app.formulas.evaluate import at_points
from app.formulas.symbols import Expr, T
from meshes.reference import Indices

SURVEY = THOROUGH._replace(most=QUICK.most)
INFINITE_SHARE = 1e30


class Missed(NamedTuple):
    """A rule misses so much of a formula in each of this rank's cells. Mostly that is 0."""

    mean: Array  # over the cell or its facet
    of_cell: Array  # of 1/a, as a share of the cell's resistance by the rule's mean of a
    of_whole: Array  # as a share of the integral over all cells
    has_pole: Mask


def missed_by_quadrature(
    model: Model, cells: Cells, expr: Expr, on: Entities, time: float
) -> Missed:
    """Return what is missed of a formula on these entities. One without t is compared only once."""
    assembler, instant = model.assembler, Instant.plain(time) if expr.has(T) else START
    compare = partial(_compared, assembler.narrow, expr, on, instant, assembler.rule)
    rough, numbers = assembler.once(("missed", expr, on.key, instant), compare)
    table = np.zeros((len(numbers), len(cells.order)))
    table[:, rough] = numbers
    mean, of_cell, of_whole, poles = table[:, cells.order]
    return Missed(mean, of_cell, of_whole, poles > 0)


def _compared(
    narrow: NarrowData, expr: Expr, on: Entities, instant: Instant, rule: int
) -> tuple[Indices, Array]:
    """Return the cells where a rule of this degree fails, and a row for each number in `Missed`."""
    is_suspect = narrow.suspect_at(expr, rule)
    if not (found := is_suspect and narrow.subdivision(expr, on, instant, rule, SURVEY)):
        return np.zeros(0, dtype=int), np.zeros((len(Missed._fields), 0))
    true = found.moments(lambda points: np.ones((len(points), 1)), 0)[:, 0]
    points, weights = basix.make_quadrature(basix.CellType[on.kind], rule)
    places = on.places(found.rough, points).reshape(-1, 3).T
    values, radii = (
        at_points(each, places, instant).reshape(-1, len(weights)) for each in (expr, narrow.weight)
    )
    with np.errstate(all="ignore"):
        measures, missed = radii @ weights, true - radii * values @ weights
        harmonic = measures**2 / (radii / values @ weights)
        signed = missed / measures, true / harmonic - 1, missed * on.sizes[found.rough] / found.size
        sizes = np.nan_to_num(np.abs(signed)).clip(max=INFINITE_SHARE)
    return on.cells[found.rough], np.vstack([sizes, found.has_pole])
