"""Each cell's part in the error of a quantity.

The error of a linear quantity is the energy product of two errors: that of u, and that of the
quantity's influence function, which solves the adjoint problem. The difference between two degrees
stands for each, and one implicit step as long as the time so far stands for the adjoint problem.
Other quantities have only the energy of u's error to go by.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from app.accuracy.cells import difference
from app.accuracy.measure import Measurement
from app.accuracy.stage import Stage
from app.accuracy.trial import EVENT, Trial
from app.base.arrays import Array, Mask
from app.case.schema import Case
from app.formulas.symbols import T
from app.run.columns import INITIAL
from app.solvers import influence
from meshes import reference
from meshes.domain import Group

MOST_GOALS = 6  # each takes a KSP solve with both degrees
LOOK_BACK = 16  # what happened before 1/16 of a time has been smoothed out by then
ROUGH = 1e-4  # of u's own energy in a cell: beside a singular point, the error's stays above this
MISSHARED = 0.05  # about the part of a facet's inflow that a node at its rim gives to the next part


class Indicator(NamedTuple):
    """For the cells of a stage's mesh."""

    errors: Array
    gain: float  # by which their sum must fall
    rough: Mask  # where u may be singular


def indicators(found: Measurement, aim: float) -> list[Indicator]:
    times = np.array(list(found.best.materials))
    energies = np.column_stack([_energy(found, _gap(found, time), time) for time in times])
    energies += energies @ _history(times)
    result = []
    for name, place, gain in _goals(found, times, aim):
        own = np.array(_for_goal(found, name, times[place], energies[:, place]), dtype=float).T
        errors, rough = found.stage.on_parents(found.best.cells.gathered(own)).T
        result.append(Indicator(errors, gain, rough > 0))
    return result


def _goals(found: Measurement, times: Array, aim: float) -> list[tuple[str, int, float]]:
    """The columns that miss the aim, each with the place of a time and the gain that it needs.

    Every column's worst time comes before any second worst.
    """
    trial, gains = found.best, np.zeros((len(times), len(found.best.names)))
    for quantity, needed in enumerate(found.excess(found.space).T / aim):
        name = trial.names[quantity]
        when = trial.values[:, 0, quantity] if name.startswith(EVENT) else trial.times
        nearest = np.abs(when[:, None] - times).argmin(axis=1)
        for column in set(_made_of(found.stage.case, name)) & set(trial.names):
            np.maximum.at(gains[:, trial.names.index(column)], nearest, needed)
    ranks = np.argsort(np.argsort(-gains, axis=0, kind="stable"), axis=0)
    missed = sorted((ranks[i, q], -gains[i, q], i, q) for i, q in np.argwhere(gains > 1))
    return [(trial.names[q], i, gains[i, q]) for *_, i, q in missed[:MOST_GOALS]]


def _made_of(case: Case, name: str) -> Iterator[str]:
    """The computed columns behind a quantity or an event of the user's."""
    events = {EVENT + event: formula for event, formula in case.output.events.items()}
    formulas, pending, seen = case.output.quantities | events, [name], {name}
    while pending:
        if (name := pending.pop()) not in formulas:
            yield name
            continue
        parts = {s.name.removeprefix(INITIAL) for s in formulas[name].expr.free_symbols - {T}}
        pending += parts - seen
        seen |= parts


def _history(times: Array) -> Array:
    """Column j has the weights of a mean over the time up to tⱼ."""
    counts = (times[:, None] <= times) & (times[:, None] * LOOK_BACK >= times)
    return np.asarray(counts * np.diff(times, prepend=0)[:, None] / times)


def _gap(found: Measurement, time: float) -> Array:
    return difference(found.fine.fields[time], found.coarse.fields[time])


def _energy(found: Measurement, nodal: Array, time: float) -> Array:
    """∫ a |∇e|² + ρ e² / t^α over each of this rank's cells."""
    cells, degree, materials = found.best.cells, found.stage.degree, found.best.materials[time]
    slopes, squares = cells.gradient_squares(nodal, degree), cells.squares(nodal, degree)
    return materials.diffusivity * slopes + materials.storage * squares


def _for_goal(found: Measurement, name: str, time: float, energy: Array) -> tuple[Array, Mask]:
    stage, cells = found.stage, found.best.cells
    slopes = cells.gradient_squares(found.fine.fields[time].nodal, stage.degree)
    rough = cells.gradient_squares(_gap(found, time), stage.degree) > ROUGH * slopes
    fine, coarse = (_influence(trial, name, time) for trial in (found.best, found.coarse))
    if fine is None or coarse is None:
        return energy, rough
    gap = difference(cells.field(fine), found.coarse.cells.field(coarse))
    errors = np.sqrt(energy * _energy(found, gap, time))
    if boundary := _boundary_of(found.best, name):
        meeting = _meeting(stage, boundary.marks)[cells.serial]
        inflows = found.best.materials[time].diffusivity * np.sqrt(slopes * cells.volumes)
        return errors + MISSHARED * meeting * inflows / cells.widths, rough | meeting
    return errors, rough


def _boundary_of(trial: Trial, name: str) -> Group | None:
    groups = trial.run.discretisation.regions.boundaries
    return next((g for g in groups if name in (f"inflow_{g.name}", f"amount_{g.name}")), None)


def _influence(trial: Trial, name: str, time: float) -> Any:
    space = trial.run.space
    if boundary := _boundary_of(trial, name):
        return influence.of_inflow(space, boundary.name, boundary.marks, time)
    if name in space.model.readings.names and not name.startswith("bath_"):
        return influence.of_reading(space, name, time)
    return None


def _meeting(stage: Stage, marks: frozenset[int]) -> Mask:
    """The cells where a boundary with given values meets another. The two share a node's inflow
    equally, which is an error of order 1 even where u is exact."""
    mesh = stage.fitted
    given = {mark for mark, part in stage.fine.regions.conditions.items() if part.value}
    facets = mesh.vertices[:, reference.entities(mesh.kind)[-2]]
    own, other = (
        facets[np.isin(mesh.facet_marks, list(m))] for m in (given & marks, given - marks)
    )
    return np.asarray(np.isin(mesh.vertices, np.intersect1d(own, other)).any(axis=1))
