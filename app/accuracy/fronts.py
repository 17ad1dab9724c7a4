"""Fronts and data that are thinner than their cells. Two degrees can miss them alike."""

from collections.abc import Iterator

import numpy as np

from app.accuracy.cells import Cells, CellValues, Materials, difference
from app.accuracy.trial import Trial
from app.base.arrays import Array, Mask
from app.runtime.parallel import greatest

STEEP = 0.5  # of the greatest change in u: a cell across which it varies so much holds a front
RESOLVED = 2.0  # nodes may be this many times the reach of diffusion apart
NOISE = 1e-7  # of u: a smaller change may be the linear solver's
# Where the diffusivity's least value in a cell is below this share of its greatest, the rule's
# points may all lie where nothing moves.
BLOCKING = 1e-3
MUCH_TOO_WIDE = 32.0  # where it is not known how narrow a cell must be
FRONT, STUCK = "a front is not resolved", "a front has stuck in one cell"


def too_wide(cells: Cells, degree: int, materials: Materials) -> Array:
    """Return each cell's width, over the greatest that would resolve a front in it."""
    return np.asarray(cells.widths / (RESOLVED * degree * materials.reach))


def holds_front(cells: Cells, field: CellValues, start: CellValues) -> Mask:
    """Return for each cell whether u's change since the start is steep across it."""
    change = difference(field, start)
    largest, size = (greatest(cells.comm, np.abs(values)) for values in (change, field.values))
    return np.asarray(np.ptp(change, axis=1) > STEEP * largest + NOISE * size)


def may_be_stuck(cells: Cells, field: CellValues, start: CellValues, then: Materials) -> Mask:
    """Return for each cell whether it holds a front that a diffusivity in u could block."""
    reach = np.sqrt(then.least_diffusivity / then.storage)
    blocks = (then.least_diffusivity < BLOCKING * then.diffusivity) & (reach < cells.widths)
    return np.asarray(blocks & holds_front(cells, field, start))


def unresolved(trial: Trial, share: float) -> dict[str, Array]:
    """Return by cause how many times too wide each cell is, by serial number, if any is.

    Hidden data may move u by this share of its range.
    """
    found: dict[str, Array] = {}
    for cause, widths in _causes(trial, share):
        if greatest(trial.cells.comm, widths) > 1:
            found[cause] = np.maximum(found.get(cause, 0.0), widths)
    return {cause: trial.cells.gathered(widths) for cause, widths in found.items()}


def hidden_share(trial: Trial) -> float:
    """Return about the greatest share of u's range by which data in any cell move it unseen."""
    return max((greatest(trial.cells.comm, shares) for _, shares in trial.hidden), default=0.0)


def _causes(trial: Trial, share: float) -> Iterator[tuple[str, Array]]:
    """Yield causes, each with how many times too wide this rank's cells are for it.

    Fronts count from the first report time on. In a flow, the Péclet number counts too.
    """
    cells, start, first = trial.cells, trial.fields[0.0], trial.times[trial.samples][0]
    peclet = trial.run.model.peclet[cells.order]
    for time, then in trial.materials.items():
        if time >= first:
            widths = np.maximum(too_wide(cells, start.degree, then), peclet)
            yield FRONT, np.where(holds_front(cells, trial.fields[time], start), widths, 0.0)
    for key, shares in trial.hidden:  # those beside a curved jump fall like the width squared
        widths = np.sqrt(shares / share).clip(max=MUCH_TOO_WIDE)
        yield f"{key} has something narrower than the cells", widths
    latest = list(trial.materials.items())[-2:]
    still = [may_be_stuck(cells, trial.fields[time], start, then) for time, then in latest]
    yield STUCK, np.where(np.all(still, axis=0), MUCH_TOO_WIDE, 0.0)
