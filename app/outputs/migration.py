"""The columns that a checkpoint of format 1 does not have, from those that it has."""

from typing import Any

import numpy as np
from mpi4py import MPI
from scipy import sparse

from app.base.arrays import Array
from app.fem.model import Model
from app.outputs.columns import Columns
from app.outputs.kinds import INTEGRAL, Output
from app.outputs.linear import LinearOutputs
from app.runtime.parallel import total

PROPORTIONAL = 1e-10  # of a row's length: what is left of it by round-off alone


def with_later_columns(
    table: Array, start: Array, columns: Columns, linear: LinearOutputs, model: Model
) -> Array:
    """Widen the table. A mass is NaN after t = 0, unless the capacity is uniform in each region."""
    places, held = columns.places, table.shape[1]
    wide = np.full((len(table), len(columns.computed)), np.nan)
    wide[:, :held] = table
    rows = {output: linear.rows.rows[[place]] for place, output in enumerate(linear.outputs)}
    by_region = {output: row for output, row in rows.items() if output.kind == INTEGRAL}
    for output, row in rows.items():
        if (place := places[output.name]) < held:
            continue
        for known in ({Output(INTEGRAL): model.measures.volumes.rows}, by_region):
            weights = _combination(model.system.comm, row, list(known.values()))
            if weights is not None:
                wide[:, place] = table[:, [places[k.name] for k in known]] @ weights
        wide[0, place] = start[place]
    for output in columns.sums:
        assert columns.whole_boundary is not None
        *parts, place = columns.places_of(output.kind)
        wide[:, place] = table[:, parts] @ columns.whole_boundary
    return wide


def _combination(comm: MPI.Comm, target: Any, known: list[Any]) -> Array | None:
    """Return the weights that make the target of the known rows, if any do."""
    if not known:
        return None
    rows = sparse.vstack([sparse.csr_array(row) for row in known], "csr")
    products, wanted = (total(comm, (rows @ each.T).toarray()) for each in (rows, target))
    weights = np.linalg.lstsq(products, wanted.ravel())[0]
    rest, whole = target.toarray()[0] - weights @ rows, target.toarray()[0]
    left, size = total(comm, np.array([rest @ rest, whole @ whole]))
    return weights if left <= PROPORTIONAL**2 * size else None
