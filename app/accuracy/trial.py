"""A run that writes nothing, made in order to be compared with another."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.accuracy.cells import Cells, CellValues, Materials, difference, materials_at
from app.accuracy.times import field_times, nearby_times, report_times
from app.base.arrays import Array, Mask
from app.case.schema import Case
from app.control.plan import Plan
from app.outputs.columns import Columns
from app.outputs.kinds import EVENT, FIELD, INFLOW, Kind, Output
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.stepping.grids import Grid


@dataclass(frozen=True)
class Trial:
    """A trial's quantities are the columns of the series, the events' times, and last the field."""

    run: Run
    outputs: list[Output]
    times: Array
    values: Array  # (report time, nearby time, quantity); of the field, its norm
    changes: Array  # the same, less the value at t = 0
    fields: dict[float, CellValues]
    cells: Cells

    def of_kind(self, *kinds: Kind) -> Mask:
        """Return for each quantity whether it is of one of these kinds."""
        return np.array([output.kind in kinds for output in self.outputs])

    def minus(self, other: "Trial") -> Array:
        """Return the gaps in `values` from a trial on the same cells and of no higher degree."""
        distances = {t: _distance(self.cells, u, other.fields[t]) for t, u in self.fields.items()}
        gaps = self.values - other.values
        gaps[..., -1] = _at_reports(self.times, distances)
        return gaps

    def at_least_from(self, other: "Trial") -> Array:
        """Return the gaps from a trial on another mesh. Fields differ at least as norms do."""
        gaps = self.values - other.values
        gaps[..., -1] = np.maximum(abs(gaps), abs(self.changes - other.changes))[..., -1]
        return gaps

    @cached_property
    def materials(self) -> dict[float, Materials]:
        """These are the materials at the times of the fields, after t = 0."""
        model, series = self.run.model, self.run.series
        times = list(self.fields)[1:]
        kappas = np.interp(times, series.column("time"), series.column("kirchhoff"))
        return {
            time: materials_at(model, self.cells, time, kappa, self.fields[time].nodal)
            for time, kappa in zip(times, kappas, strict=True)
        }


def try_out(case: Case, discretisation: Discretisation, plan: Plan) -> Trial:
    """Run the case by this plan, and keep what is to be compared."""
    is_new = not discretisation.workspace.vectors
    run, cells = Run(case, discretisation), Cells(discretisation.domain, case.mesh.symmetry)
    run.follow(replace(plan, failure=None), seeds=is_new, fills=False)
    fields = {0.0: cells.field(run.function(run.initial_field()))}
    pending = field_times(case)[:0:-1].tolist()  # the next one last
    for steps in run.blocks():
        while pending and (step := steps.holding(pending[-1])):
            time = pending.pop()
            fields[time] = cells.field(run.function(run.field_at(step, time)))
    return _read(run, plan.grid, fields, cells)


def compared_outputs(columns: Columns) -> list[Output]:
    """Return the quantities of a trial whose series has these columns."""
    events = (Output(EVENT, name) for name in columns.events)
    return [*columns.outputs[columns.places["time"] + 1 :], *events, Output(FIELD)]


def _read(run: Run, grid: Grid, fields: dict[float, CellValues], cells: Cells) -> Trial:
    times, series = report_times(run.case), run.series
    nearby = nearby_times(times, grid, run.system.leading_order)
    distinct, place = np.unique(nearby, return_inverse=True)
    columns = slice(series.columns.places["time"] + 1, None)
    with np.errstate(invalid="ignore"):  # a user's quantity may be infinite
        rows = _finite_or_nan(series.samples(distinct.tolist(), grid))[place, columns]
    start = series.rows[0].copy()
    start[series.columns.places_of(INFLOW)] = 0
    start = np.nan_to_num(_finite_or_nan(start[columns]))
    events = series.events(grid)
    # An event that does not occur lies at the end or later.
    moments = [run.case.time.end if time is None else time for time in events.values()]
    norms = {t: cells.norm(u.nodal, u.degree) for t, u in fields.items()}
    moved = {t: _distance(cells, u, fields[0.0]) for t, u in fields.items()}

    def table(of_columns: Array, of_field: dict[float, float]) -> Array:
        blank = np.zeros((*nearby.shape, 1))
        of_field_rows = blank + _at_reports(times, of_field)[..., None]
        return np.concatenate([of_columns, blank + moments, of_field_rows], axis=2)

    values = table(rows, norms)
    changes = values if run.case.time.is_steady else table(rows - start, moved)
    return Trial(run, compared_outputs(series.columns), times, values, changes, fields, cells)


def _finite_or_nan(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _distance(cells: Cells, field: CellValues, other: CellValues) -> float:
    return cells.norm(difference(field, other), field.degree)


def _at_reports(times: Array, known: dict[float, float]) -> Array:
    return np.interp(times, list(known), list(known.values()))[:, None]
