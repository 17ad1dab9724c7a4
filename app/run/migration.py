"""The columns that a checkpoint of format 1 does not have, from those that it has."""

from typing import Any

import numpy as np

from app.base.arrays import Array
from app.model.model import Model
from app.run.columns import Columns
from app.runtime.parallel import total

PROPORTIONAL = 1e-10


def with_later_columns(table: Array, start: Array, columns: Columns, model: Model) -> Array:
    """A mass is known where the capacity is uniform in each region. Else it is NaN but at t = 0."""
    from scipy import sparse  # slow to import

    places, readings, held = columns.places, model.readings, table.shape[1]
    wide = np.full((len(table), len(columns.computed)), np.nan)
    wide[:, :held] = table
    rows = {
        name: sparse.csr_array(readings.rows.rows[[place]].toarray())
        for place, name in enumerate(readings.names)
    }
    integrals = {name: row for name, row in rows.items() if name.startswith("integral_")}
    for name in (name for name in rows if places[name] >= held):
        for known in ({"integral": model.measures.volumes.rows}, integrals):
            weights = _combination(model, rows[name], list(known.values()))
            if weights is not None:
                wide[:, places[name]] = table[:, [places[each] for each in known]] @ weights
        wide[0, places[name]] = start[places[name]]
    if (whole := columns.whole_boundary) is not None:
        for kind in ("inflow", "amount"):
            parts = [places[f"{kind}_{name}"] for name in model.boundaries]
            wide[:, places[f"{kind}_default"]] = table[:, parts] @ whole
    return wide


def _combination(model: Model, target: Any, known: list[Any]) -> Array | None:
    """The weights that make the target of the known rows, if any do."""
    from scipy import sparse

    if not known:
        return None
    rows = sparse.vstack([sparse.csr_array(row) for row in known], "csr")
    products, wanted = (total(model.comm, (rows @ each.T).toarray()) for each in (rows, target))
    weights = np.linalg.lstsq(products, wanted.ravel())[0]
    rest, whole = target.toarray()[0] - weights @ rows, target.toarray()[0]
    left, size = total(model.comm, np.array([rest @ rest, whole @ whole]))
    return weights if left <= PROPORTIONAL**2 * size else None
