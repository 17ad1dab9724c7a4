"""The greatest value of a column over the run, and its time, also within a step."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.outputs.events import EventFormula
from app.outputs.kinds import PEAK, PEAK_TIME, Output

CLIMBED = 5  # of the highest tops at the knots: the column may rise further beside any of them
MOST_RIVALS = 200
SHARP = 1e-9  # of the time between two knots. Round-off leaves a flat top about the root of it


class Peak(NamedTuple):
    """A peak has `rivals`: the times of the next highest tops."""

    value: float
    time: float
    rivals: Array


def peak_of(column: EventFormula) -> Peak:
    """Return the peak. Of equal values, the first is taken."""
    values = np.pad(np.where(np.isnan(column.values), -np.inf, column.values), 1, "edge")
    values[[0, -1]] = -np.inf
    (tops,) = np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    if not len(tops):
        return Peak(np.nan, np.nan, np.zeros(0))
    tops = tops[np.argsort(-column.values[tops], kind="stable")][: 1 + MOST_RIVALS]
    climbed = [(*point, top) for top in tops[:CLIMBED].tolist() for point in _around(column, top)]
    value, time, top = max(climbed, key=lambda point: point[0])
    return Peak(value, time, column.times[tops[tops != top]])


def peaks_by_name(summary: Record) -> dict[str, float]:
    """Return the values and the times of a summary's peaks, by the names of their outputs."""
    return {
        Output(kind, column).name: peak[key]
        for column, peak in summary["peaks"].items()
        for kind, key in ((PEAK, "value"), (PEAK_TIME, "time"))
    }


def _around(column: EventFormula, top: int) -> Iterator[tuple[float, float]]:
    """Yield the value and the time at a knot, and at the highest point on each side of it."""
    from scipy.optimize import minimize_scalar  # slow to import

    yield float(column.values[top]), float(column.times[top])
    for knot in range(max(top - 1, 0), min(top + 1, len(column.times) - 1)):
        at, (start, stop) = column.after(knot), column.times[knot : knot + 2].tolist()
        found = minimize_scalar(
            lambda share: -at(start + share * (stop - start)),  # noqa: B023
            bounds=(0, 1),
            options={"xatol": SHARP},
        )
        if -found.fun > column.values[top] + column.noise[top]:
            yield -float(found.fun), start + float(found.x) * (stop - start)
