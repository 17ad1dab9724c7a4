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
from app.accuracy.mesh_level import MeshLevel
from app.base.arrays import Array, Mask
from app.base.errors import SolveError
from app.formulas.symbols import T
from app.outputs.columns import Columns
from app.outputs.kinds import BATH, EVENT, PEAK, PEAK_TIME, QUANTITY, TOTAL, Output
from app.run.run import Run
from app.system.matrix import Combination, Matrix, Operator
from meshes import reference
from meshes.domain import Group

MOST_GOALS = 6  # each takes a KSP solve with both degrees
LOOK_BACK = 16  # what happened before 1/16 of a time has been smoothed out by then
ROUGH = 1e-4  # of u's own energy in a cell: beside a singular point, the error's stays above this
MISSHARED = 0.05  # about the part of a facet's inflow that a node at its rim gives to the next part
REDUCTION = 1e-8  # of an adjoint's residual: u's error may be large where the adjoint is small


class Indicator(NamedTuple):
    """An indicator shares one quantity's error out among the cells of a level's mesh."""

    errors: Array
    gain: float  # by which their sum must fall
    rough: Mask  # where u may be singular


def indicators(found: Measurement, aim: float) -> list[Indicator]:
    """Return an indicator for each of the worst errors in space above `aim` of the tolerance."""
    times = np.array(list(found.best.materials))
    energies = np.column_stack([_energy(found, _gap(found, time), time) for time in times])
    energies += energies @ _history(times)
    result = []
    for goal, place, gain in _goals(found, times, aim):
        own = np.array(_for_goal(found, goal, times[place], energies[:, place]), dtype=float).T
        errors, rough = found.level.on_parents(found.best.cells.gathered(own)).T
        result.append(Indicator(errors, gain, rough > 0))
    return result


def _goals(found: Measurement, times: Array, aim: float) -> list[tuple[Output, int, float]]:
    """Return the columns that miss the aim, each with the place of a time and the gain it needs.

    Every column's worst time comes before any second worst.
    """
    trial, gains = found.best, np.zeros((len(times), len(found.best.outputs)))
    for quantity, needed in enumerate(found.excess(found.space).T / aim):
        output = trial.outputs[quantity]
        when = trial.values[:, 0, quantity] if output.kind == EVENT else trial.times
        if output.kind in (PEAK, PEAK_TIME):
            when = np.full_like(when, np.nan_to_num(trial.peaks[str(output.subject)].time))
        nearest = np.abs(when[:, None] - times).argmin(axis=1)
        for column in set(_made_of(trial.run.series.columns, output)) & set(trial.outputs):
            np.maximum.at(gains[:, trial.outputs.index(column)], nearest, needed)
    ranks = np.argsort(np.argsort(-gains, axis=0, kind="stable"), axis=0)
    missed = sorted((ranks[i, q], -gains[i, q], i, q) for i, q in np.argwhere(gains > 1))
    return [(trial.outputs[q], i, gains[i, q]) for *_, i, q in missed[:MOST_GOALS]]


def _made_of(columns: Columns, output: Output) -> Iterator[Output]:
    """Yield the computed columns behind a quantity, a total, an event or a peak."""
    formulas = {Output(QUANTITY, name): f.expr for name, f in columns.quantities.items()}
    formulas |= {Output(EVENT, name): f.expr for name, f in columns.events.items()}
    formulas |= {Output(TOTAL, name): expr for name, expr in columns.totals.items()}
    if output.kind in (PEAK, PEAK_TIME):
        output = columns.read_by(str(output.subject))
    pending, seen = [output], {output}
    while pending:
        if (output := pending.pop()) not in formulas:
            yield output
            continue
        parts = {columns.read_by(s.name) for s in formulas[output].free_symbols - {T}}
        pending += parts - seen
        seen |= parts


def _history(times: Array) -> Array:
    """Return a matrix whose column j has the weights of a mean over the time up to tⱼ."""
    counts = (times[:, None] <= times) & (times[:, None] * LOOK_BACK >= times)
    return np.asarray(counts * np.diff(times, prepend=0)[:, None] / times)


def _gap(found: Measurement, time: float) -> Array:
    return difference(found.best.fields[time], found.coarse.fields[time])


def _energy(found: Measurement, nodal: Array, time: float) -> Array:
    """Return ∫ a |∇e|² + ρ e² / t^α over each of this rank's cells."""
    cells, degree, materials = found.best.cells, found.level.degree, found.best.materials[time]
    slopes, squares = cells.gradient_squares(nodal, degree), cells.squares(nodal, degree)
    return materials.diffusivity * slopes + materials.storage * squares


def _for_goal(found: Measurement, goal: Output, time: float, energy: Array) -> tuple[Array, Mask]:
    """Return each of this rank's cells' part in a goal's error, and where u may be singular."""
    level, cells = found.level, found.best.cells
    slopes = cells.gradient_squares(found.best.fields[time].nodal, level.degree)
    rough = cells.gradient_squares(_gap(found, time), level.degree) > ROUGH * slopes
    fine, coarse = (_influence(trial.run, goal, time) for trial in (found.best, found.coarse))
    if fine is None or coarse is None:
        return energy, rough
    gap = difference(cells.field(fine), found.coarse.cells.field(coarse))
    errors = np.sqrt(energy * _energy(found, gap, time))
    if boundary := _boundary_of(found.best.run, goal):
        meeting = _meeting(level, boundary.marks)[cells.serial]
        inflows = found.best.materials[time].diffusivity * np.sqrt(slopes * cells.volumes)
        return errors + MISSHARED * meeting * inflows / cells.widths, rough | meeting
    return errors, rough


def _boundary_of(run: Run, goal: Output) -> Group | None:
    """Return the boundary that an inflow or an amount crosses, or None for any other goal."""
    groups = run.model.regions.inlets if goal.kind.crosses_boundary else ()
    return next((group for group in groups if group.name == goal.subject), None)


def _influence(run: Run, goal: Output, time: float) -> Any:
    """Return the influence function of an inflow, amount, probe, integral or mass; else None."""
    if boundary := _boundary_of(run, goal):
        place = run.model.regions.inlets.index(boundary)
        parts = zip(_one_step(run, time), run.series.balance.plain.rows, strict=False)
        row = np.asarray(sum(factor * rows.row(place) for (factor, _), rows in parts))
        return _adjoint_solution(run, row, run.model.boundary_values.shares(boundary.marks), time)
    if goal in run.series.linear.outputs and goal.kind != BATH:
        row = run.series.linear.row(goal)
        return _adjoint_solution(run, row, np.zeros_like(row), time)
    return None


def _meeting(level: MeshLevel, marks: frozenset[int]) -> Mask:
    """Return the cells where a boundary with given values meets another.

    The two share a node's inflow equally, which is an error of order 1 even where u is exact.
    """
    mesh = level.fitted
    given = {mark for mark, part in level.fine.regions.conditions.items() if part.value}
    facets = mesh.vertices[:, reference.entities(mesh.kind)[-2]]
    own, other = (
        facets[np.isin(mesh.facet_marks, list(m))] for m in (given & marks, given - marks)
    )
    return np.asarray(np.isin(mesh.vertices, np.intersect1d(own, other)).any(axis=1))


def _adjoint_solution(run: Run, row: Array, on_boundary: Array, time: float) -> Any:
    """Solve the adjoint of row · u after one implicit step of this length, or return None."""
    adjoint = [(factor, _transposed(part)) for factor, part in _one_step(run, time)]
    try:
        inside = run.solver.krylov.solve(adjoint, row, REDUCTION)
    except SolveError:
        return None
    return run.discretisation.unknowns.function(inside - on_boundary)


def _one_step(run: Run, time: float) -> Combination:
    """Return a step's linear operators, and then the Jacobians of diffusion and flow."""
    system = run.system
    inertia = (system.end / time) ** system.leading_order
    return [
        (factor * inertia if part.inertial else factor, part)
        for factor, part in system.at_usual_size(run.solver.kappa)
        if part in system.operators or part.matrix.traits.derivatives
    ]


def _transposed(part: Operator) -> Operator:
    matrix = part.matrix
    if matrix.traits.symmetric:
        return part
    return part._replace(matrix=Matrix(matrix.mat.copy().transpose(), matrix.traits))
