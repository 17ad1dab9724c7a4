"""The gaps between two trials, and the sizes that they are measured against.

Within a cell the gap swings through zero, at points where the error of neither degree vanishes.
"""

from typing import NamedTuple

import numpy as np
import sympy

from app.accuracy.cells import CellValues, difference
from app.accuracy.trial import Trial
from app.base.arrays import Array
from app.outputs.kinds import (
    AMOUNT,
    BATH,
    EVENT,
    EXTREMES,
    INFLOW,
    PEAK,
    PEAK_TIME,
    PROBE,
    REMOVED,
    Output,
)
from app.runtime.parallel import total
from app.stepping.radau.stepper import OF_A_COMPANION
from meshes import reference

FLOOR = 1e-3  # of a quantity's greatest size, so that a zero or a tail can be held too
ROUND_OFF = 1e-13  # of a value: no change below this can be told from none
ABOVE_ZERO = 1e-300  # keeps a divisor or a logarithm's argument from being 0
SLOPE_OVER = 1e-3  # a slope is taken over this share of the distance to a nearby time
NEAR_MISS = 3.0  # a formula that comes within so many gaps of 0 may have reached it
NEAREST = 0.5  # the weight of the gap at the probe itself. It is half of that at the next node


def sizes(trial: Trial) -> Array:
    """Return the smaller of each value and its change since t = 0, shaped as `trial.values`."""
    own = np.nan_to_num(np.minimum(np.abs(trial.values), np.abs(trial.changes)))
    greatest = own[trial.samples, 0].max(axis=0)
    return np.asarray(np.maximum(own, FLOOR * greatest))


def envelope(gaps: Array, trial: Trial, nearby: float = 1.0) -> Array:
    """Return the greatest gap near each report time, scaled down to the quantity's size there.

    Two runs can cross at a time at which both are wrong, but not at all the times around it.
    Those count with the weight `nearby`.
    """
    size = sizes(trial)
    own = size[:, :1]
    shrink = np.minimum(1, (own + ABOVE_ZERO) / np.maximum(size, own).clip(ABOVE_ZERO))
    shrink[:, 1:] *= nearby
    greatest: Array = np.fmax.reduce(np.abs(gaps) * shrink, axis=1)
    for column, peak in trial.peaks.items():  # two peaks may be equally high by chance
        then = greatest[np.abs(trial.times - peak.time).argmin(), trial.place_of_column(column)]
        place = trial.place_of(PEAK, column)
        greatest[:, place] = np.fmax(greatest[:, place], then)
    return greatest


def error_in_time(trial: Trial, companion: Trial) -> Array:
    """Return a trial's error in time, as (report time, quantity), from one with finer steps."""
    gaps = envelope(companion.minus(trial), companion)
    for place in companion.of_kind(EVENT).nonzero()[0].tolist():
        gaps[:, place] = np.fmax(gaps[:, place], _around_an_event(trial, companion, place))
    return OF_A_COMPANION * np.fmax(gaps, missed_events(trial, companion))


def _around_an_event(trial: Trial, companion: Trial, place: int) -> float:
    """Return by how much the gaps in an event's formula, at the times around it, would move it."""
    event, time = companion.outputs[place], companion.values[0, 0, place]
    if not 0 < time < trial.run.case.time.end:
        return 0.0
    around = companion.around(np.array([time]))[0]
    times = np.unique([*around, time - SLOPE_OVER * (time - around[1])])
    fine, coarse = (_formula(each, event, times) for each in (companion, trial))
    at = int(np.searchsorted(times, time))
    with np.errstate(all="ignore"):
        slope = (fine[at] - fine[at - 1]) / (times[at] - times[at - 1])
        return float(np.nan_to_num(np.abs((fine - coarse) / slope), posinf=0).max())


def _formula(trial: Trial, event: Output, times: Array) -> Array:
    """Return the values of an event's formula, or of a peak's column."""
    name = str(event.subject)
    formula = trial.run.case.output.events[name].expr if event.kind == EVENT else sympy.Symbol(name)
    return trial.run.series.formula_at(formula, trial.grid, times.ravel()).reshape(times.shape)


class NearMiss(NamedTuple):
    """At this time an event's formula comes so near to 0, which is within its error."""

    time: float
    distance: float


def near_misses(trial: Trial, other: Trial) -> dict[Output, NearMiss]:
    """Return each event's first near miss, if the gap from another trial shows one."""
    found = {}
    for event, (_, approaches) in trial.events.items():
        if len(approaches):
            own, others = (_formula(t, event, trial.around(approaches)) for t in (trial, other))
            distances = np.abs(own[:, 0])
            is_near = distances <= NEAR_MISS * np.fmax.reduce(np.abs(own - others), axis=1)
            if near := list(zip(approaches[is_near], distances[is_near], strict=True)):
                found[event] = NearMiss(*min(near))
    return found


def missed_events(trial: Trial, other: Trial) -> Array:
    """Return for each quantity by how much a near miss would move it, or 0.

    That of a peak is another top, which is as high within the error.
    """
    shifts = np.zeros(len(trial.outputs))
    for event, miss in near_misses(trial, other).items():
        place = trial.outputs.index(event)
        shifts[place] = trial.values[0, 0, place] - miss.time
    for column, peak in trial.peaks.items():
        if len(peak.rivals):
            times = np.append(peak.time, peak.rivals)
            own, others = (_formula(each, Output(PEAK, column), times) for each in (trial, other))
            gaps = np.abs(own - others)
            is_near = own[0] - own <= NEAR_MISS * (gaps[0] + gaps) + ROUND_OFF * np.abs(own)
            distance = np.abs(times - peak.time)[is_near].max(initial=0)
            shifts[trial.place_of(PEAK_TIME, column)] = distance
    return shifts


def scales(trial: Trial) -> Array:
    """Return for each quantity how large others of its kind are in this problem.

    Beside that, an amount through a closed wall or a probe on a line of symmetry is zero.
    """
    of_kind, measure = trial.of_kind, trial.cells.measure
    greatest = np.nan_to_num(np.abs(trial.values[trial.samples, 0])).max(axis=0)
    moved = np.nan_to_num(np.abs(trial.changes[:, 0])).max(axis=0)

    of_u = max(trial.changes[:, 0, -1].max(), FLOOR * greatest[-1]) / measure**0.5
    amount = greatest[of_kind(AMOUNT)].max(initial=of_u * measure)
    rate = trial.run.model.greatest_law.typical_rate(trial.run.case.time.end)
    inflow = greatest[of_kind(INFLOW)].max(initial=amount * rate)
    kinds = [of_kind(PROBE, BATH, *EXTREMES), of_kind(AMOUNT, REMOVED), of_kind(INFLOW)]
    return np.select(kinds, [of_u, amount, inflow], np.maximum(greatest, moved))


def gap_around_probes(higher: Trial, lower: Trial) -> Array:
    """Return the gap in each probe's cell at the samples, as (row, quantity), and else 0."""
    cells, found = higher.cells, np.zeros((len(higher.times), len(higher.outputs)))
    degree, times = higher.fields[0].degree, list(higher.fields)
    nodes, rows = reference.lattice(cells.kind, degree), np.argsort(cells.order)
    for name, probe in higher.run.discretisation.regions.probes.items():
        if probe.cell is not None:
            weights = NEAREST / (1 + ((nodes - degree * probe.reference) ** 2).sum(axis=1))
            gaps = [_in_cell(higher.fields[t], lower.fields[t], rows[probe.cell]) for t in times]
            greatest = np.max(weights * np.abs(gaps), axis=1)
            place = higher.outputs.index(Output(PROBE, name))
            found[:, place] = np.interp(higher.times, times, greatest) * higher.samples
    return total(cells.comm, found)


def _in_cell(higher: CellValues, lower: CellValues, row: int) -> Array:
    """Return the difference of two fields at the nodes of one cell."""
    first, second = (field._replace(dofs=field.dofs[[row]]) for field in (higher, lower))
    return np.asarray(difference(first, second)[0])
