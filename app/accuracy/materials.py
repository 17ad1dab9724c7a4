"""How far diffusion reaches, cell by cell."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from app.accuracy.cells import Cells
from app.base.arrays import Array
from app.base.instant import Instant
from app.case.values import Formula
from app.formulas.evaluate import evaluator, number
from app.formulas.symbols import Discrete, Expr
from app.model import flow
from app.model.coefficients import with_values
from app.model.regions import Regions
from app.runtime.parallel import together


class Materials(NamedTuple):
    """At the cells' centres, at one time."""

    diffusivity: Array  # M a; of a tensor, the mean of its eigenvalues
    storage: Array  # Σ ρ / t^α + q

    @property
    def reach(self) -> Array:
        """√(M a t^α / ρ), or less where a reaction holds a layer thinner."""
        return np.sqrt(self.diffusivity / self.storage)


def materials_at(regions: Regions, cells: Cells, time: float, kappa: float, u: Array) -> Materials:
    """`u` is (cell, node). A material that holds u takes its greatest value in the cell."""

    def values(formulas: Mapping[int, Expr]) -> Array:
        found = np.zeros(len(u))
        for expr in set(formulas.values()):
            inside = np.isin(cells.region_marks, [m for m in formulas if formulas[m] == expr])
            point = dict(zip("xyz", cells.centres[inside].T[..., None], strict=True))
            variables = {**point, "t": Instant.plain(time), "u": u[inside]}
            found[inside] = (evaluator(expr)(variables) + 0 * u[inside]).max(axis=1)
        return np.nan_to_num(found).clip(0)

    with together(cells.comm), np.errstate(all="ignore"):
        storage = values(_trees(regions.formulas["reaction"]))
        for orders, capacities in regions.derivatives:
            storage += values({m: rho.expr * time ** -orders[m] for m, rho in capacities.items()})
        diffusivity = abs(kappa) * values(_mean_diffusivities(regions))
    return Materials(diffusivity.clip(1e-150), storage.clip(1e-150))


def _trees(formulas: Mapping[int, Formula]) -> dict[int, Expr]:
    return {mark: formula.expr for mark, formula in formulas.items()}


def _mean_diffusivities(regions: Regions) -> dict[int, Expr]:
    """A DOLFINx velocity has no values at points. Its dispersion is taken to resolve any front."""
    means = {}
    for place, entries in flow.diffusivity(regions).items():
        diagonal = entries[:: regions.axes + 1]
        mean = with_values(sum(diagonal) / len(diagonal), regions.case._varied)
        means[place.region] = number(1e150) if mean.has(Discrete) else mean
    return means
