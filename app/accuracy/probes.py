"""The gap between two degrees around each probe.

Within a cell the gap swings through zero, at points where the error of neither degree vanishes.
"""

import numpy as np

from app.accuracy.cells import Field, difference
from app.accuracy.trial import Trial
from app.base.arrays import Array
from app.runtime.parallel import total
from meshes import reference

NEAREST = 0.5  # the weight of the gap at the probe itself. It is half of that at the next node


def gap_around_probes(higher: Trial, lower: Trial) -> Array:
    """(report time, quantity), and 0 for all that are not probes."""
    cells, found = higher.cells, np.zeros((len(higher.times), len(higher.names)))
    degree, times = higher.fields[0].degree, list(higher.fields)
    nodes, rows = reference.lattice(cells.kind, degree), np.argsort(cells.order)
    for name, probe in higher.run.discretisation.regions.probes.items():
        if probe.cell is not None:
            weights = NEAREST / (1 + ((nodes - degree * probe.reference) ** 2).sum(axis=1))
            gaps = [_in_cell(higher.fields[t], lower.fields[t], rows[probe.cell]) for t in times]
            greatest = np.max(weights * np.abs(gaps), axis=1)
            found[:, higher.names.index(f"probe_{name}")] = np.interp(higher.times, times, greatest)
    return total(cells.comm, found)


def _in_cell(higher: Field, lower: Field, row: int) -> Array:
    first, second = (field._replace(dofs=field.dofs[[row]]) for field in (higher, lower))
    return np.asarray(difference(first, second)[0])
