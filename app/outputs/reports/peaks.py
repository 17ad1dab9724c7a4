"""The greatest value of a column over the run, and its time, also within a step."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array, Mask, Record
from app.outputs.events import EventFormula
from app.outputs.kinds import EXTREMES, PEAK, PEAK_TIME, Output
from app.outputs.series import Series
from app.stepping.grids import Grid

RISE = 2.0  # beside a top, a column is taken to rise by at most this times its drop to a neighbour
ABOUT = 0.1  # of the column's range: a top that stays further below the highest is no rival
MOST_TOPS = 200
# A rough start has ceased to overshoot once the fastest mode has decayed so many times over. On a
# coarse mesh that would take most of the run, so no more than this share of it is passed over.
SMOOTHED, EARLY = 100, 0.1
UNIFORM = 1e-9  # of u₀: if its extremes differ by less, its projection has not overshot
SHARP = 1e-9  # of the time between two knots. Round-off leaves a flat top about the root of it


class Peak(NamedTuple):
    """A peak has `rivals`: the times of the next highest tops."""

    value: float
    time: float
    rivals: Array


def peak_of(series: Series[Any, Any], name: str, grid: Grid) -> Peak:
    """Return the peak of a column so far. Of equal values, the first is taken."""
    column = series.in_time(sympy.Symbol(name), grid)
    column = column._replace(values=np.where(overshoots(series, name), np.nan, column.values))
    values = np.r_[-np.inf, np.fmax(column.values, -np.inf), -np.inf]
    (tops,) = np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))
    if not len(tops):
        return Peak(np.nan, np.nan, np.zeros(0))
    heights, finite = column.values[tops], values[np.isfinite(values)]
    extent = np.ptp(finite) if len(finite) else 0.0
    with np.errstate(invalid="ignore"):
        drops = np.nan_to_num(heights - np.minimum(values[tops], values[tops + 2]), posinf=extent)
    (rivals,) = np.nonzero(heights + RISE * drops >= heights.max() - ABOUT * extent)
    chosen = tops[rivals[np.argsort(-heights[rivals], kind="stable")][:MOST_TOPS]].tolist()
    climbed = [max(_around(column, top)) for top in chosen]
    best = max(climbed, key=lambda point: point[0])
    return Peak(*best, np.array([time for _, time in climbed if time != best[1]]))


def overshoots(series: Series[Any, Any], name: str) -> Mask:
    """Return the knots at which a column shows the overshoot that a rough start has on any mesh."""
    columns, solver = series.columns, series.solver
    times = series.knots[:, columns.places["time"]]
    if not (solver.start.rough and columns.reads_extremes(name)):
        return np.zeros(len(times), dtype=bool)
    decays = solver.diffusion_rate * times**solver.system.leading_order
    is_early = (decays < SMOOTHED) & (times < EARLY * times[-1])
    highest, lowest = series.knots[0, columns.places_of(*EXTREMES)]
    is_early[0] &= not np.isclose(highest, lowest, rtol=UNIFORM, atol=0)
    return np.asarray(is_early)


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
        if np.isnan(column.values[knot : knot + 2]).any():
            continue
        at, (start, stop) = column.after(knot), column.times[knot : knot + 2].tolist()
        found = minimize_scalar(
            lambda share: -at(start + share * (stop - start)),  # noqa: B023
            bounds=(0, 1),
            options={"xatol": SHARP},
        )
        if -found.fun > column.values[top] + column.noise[top]:
            yield -float(found.fun), start + float(found.x) * (stop - start)
