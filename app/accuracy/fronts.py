"""Fronts that are thinner than their cells. Two degrees can miss one alike, and agree."""

import numpy as np

from app.accuracy.cells import Cells, CellValues, Materials, difference
from app.accuracy.trial import Trial
from app.base.arrays import Array, Mask
from app.runtime.parallel import greatest

STEEP = 0.5  # of the greatest change in u: a cell across which it varies so much holds a front
RESOLVED = 2.0  # nodes may be this many times the reach of diffusion apart
NOISE = 1e-7  # of u: a smaller change may be the linear solver's


def too_wide(cells: Cells, degree: int, materials: Materials) -> Array:
    """Return each cell's width, over the greatest that would resolve a front in it."""
    return np.asarray(cells.widths / (RESOLVED * degree * materials.reach))


def holds_front(cells: Cells, field: CellValues, start: CellValues) -> Mask:
    """Return for each cell whether u's change since the start is steep across it."""
    change = difference(field, start)
    largest, size = (greatest(cells.comm, np.abs(values)) for values in (change, field.values))
    return np.asarray(np.ptp(change, axis=1) > STEEP * largest + NOISE * size)


def front_widths(trial: Trial) -> Array:
    """Return how many times too wide each cell is for a front in it, by serial number.

    Fronts count from the first report time on. In a flow, this is at least the Péclet number.
    """
    cells, start, first = trial.cells, trial.fields[0.0], trial.times[trial.times > 0][0]
    peclet = trial.run.model.peclet[cells.order]
    each = [
        np.where(
            holds_front(cells, trial.fields[time], start),
            np.maximum(too_wide(cells, start.degree, then), peclet),
            0.0,
        )
        for time, then in trial.materials.items()
        if time >= first
    ]
    return cells.gathered(np.max(each, axis=0))
