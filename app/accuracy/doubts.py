"""Formulas that defeat adaptive quadrature, named by their keys."""

from collections.abc import Iterator

import numpy as np
import sympy

from app.case.schema import Case, named_formulas
from app.fem.model import Model
from app.fem.subdivision import Doubt
from app.formulas.symbols import Expr, components, varies_in_space
from app.problem.checks import as_point
from app.problem.regions import Regions

AMOUNTS = {"source", "initial", "inflow"}  # a material may be infinite, where these may not


def key_holding(case: Case, expr: Expr) -> str:
    """Return the key whose formula has most of this one's functions and powers."""
    features = set(filter(varies_in_space, expr.atoms(sympy.Function, sympy.Pow)))

    def shared(formula: Expr) -> int:
        return sum(part.has(feature) for feature in features for part in components(formula))

    return max(named_formulas(case), key=lambda pair: shared(pair[1].expr))[0]


def doubtful_totals(model: Model) -> Iterator[tuple[float, str]]:
    """Yield for each such formula the share by which u may be off, and a sentence."""
    regions = model.regions
    for expr, doubt in model.assembler.narrow.doubts.items():
        key, place = key_holding(regions.case, expr), as_point(doubt.place[: regions.axes])
        if doubt.share is not None:
            much = f"{100 * doubt.share:.1g} %" if doubt.share < 1 else "more than its size"
            fault = f"varies too finely near {place}: its total may be off by {much}"
            yield doubt.share, f"{key} {fault}."
            continue
        is_lost = _diverges_in_the_open(doubt, regions) and AMOUNTS & set(key.split("."))
        fault = f"is undefined or not integrable near {place}, and is only sampled there"
        yield np.inf if is_lost else 0.0, f"{key} {fault}."


def _diverges_in_the_open(doubt: Doubt, regions: Regions) -> bool:
    """Tell whether an integral diverges, and in no cell at a boundary with a given value.

    There all that a source adds leaves at once, so its total may be infinite.
    """
    domain, conditions = regions.domain, regions.conditions
    given = (domain.outer_facets[mark][:, 0] for mark in conditions if conditions[mark].value)
    is_drained = any(np.isin(doubt.diverging, cells).any() for cells in given)
    diverging, drained = domain.mesh.comm.allreduce(np.array([len(doubt.diverging), is_drained]))
    return bool(diverging and not drained)
