"""A run that writes nothing, made in order to be compared with another."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from app.accuracy.cells import Cells, CellValues, Materials, difference, materials_at
from app.accuracy.hidden import HiddenData, may_hide_data
from app.accuracy.times import field_times, nearby_times, report_times
from app.base.arrays import Array, Mask
from app.case.schema import Case
from app.control.plan import Plan
from app.outputs.columns import Columns
from app.outputs.events import Event
from app.outputs.kinds import EVENT, FIELD, INFLOW, PEAK, PEAK_TIME, Kind, Output
from app.outputs.reports.peaks import Peak, peak_of
from app.run.discretisation import Discretisation
from app.run.run import Run
from app.runtime.parallel import greatest
from app.stepping.grids import Grid


@dataclass(frozen=True)
class Trial:
    """A trial's quantities are the columns, the events' times, the peaks, and last the field.

    Its rows are at the report times, and perhaps then at peaks, each of which counts for its own.
    """

    run: Run
    fields: dict[float, CellValues]
    cells: Cells
    times: Array
    counts: Mask  # (row, quantity)

    @cached_property
    def outputs(self) -> list[Output]:
        """These are the quantities."""
        return compared_outputs(self.run.series.columns)

    @property
    def samples(self) -> Mask:
        """These rows are at the report times after t = 0."""
        return self.counts[:, -1]

    def read_at(self, times: Array, counts: Mask) -> "Trial":
        """Return the same run with other rows."""
        return replace(self, times=times, counts=counts)

    def around(self, times: Array) -> Array:
        """Return a row for each time: itself, and the nearby times at which runs are compared."""
        return nearby_times(times, self.grid, self.run.system.leading_order)

    @cached_property
    def events(self) -> dict[Output, Event]:
        """These are the events, by their quantities."""
        series, grid = self.run.series, self.grid
        return {Output(EVENT, name): series.event(name, grid) for name in series.columns.events}

    @cached_property
    def peaks(self) -> dict[str, Peak]:
        """These are the peaks that the case asks for, by their columns."""
        series = self.run.series
        return {column: peak_of(series, column, self.grid) for column in series.columns.peaks}

    @property
    def grid(self) -> Grid:
        """The run took these steps."""
        assert self.run.plan
        return self.run.plan.grid

    @cached_property
    def start(self) -> Array:
        """The columns change from these values. An inflow has none."""
        columns, start = self.run.series.columns, self.run.series.rows[0].copy()
        start[columns.places_of(INFLOW)] = 0
        return np.nan_to_num(_finite_or_nan(start[compared_columns(columns)]))

    @cached_property
    def values(self) -> Array:
        """These are the quantities, as (row, nearby time, quantity). For the field, its norm."""
        series, end = self.run.series, self.run.case.time.end
        nearby = self.around(self.times)
        distinct, place = np.unique(nearby, return_inverse=True)
        with np.errstate(invalid="ignore"):  # a user's quantity may be infinite
            rows = _finite_or_nan(series.samples(distinct.tolist(), self.grid))
        # An event that does not occur lies at the end or later.
        moments = [end if event.time is None else event.time for event in self.events.values()]
        moments += [number for peak in self.peaks.values() for number in (peak.value, peak.time)]
        norms = {t: self.cells.norm(u.nodal, u.degree) for t, u in self.fields.items()}
        blank = np.zeros((*nearby.shape, 1))
        of_columns = rows[place, compared_columns(series.columns)]
        of_field = blank + _at_reports(self.times, norms)[..., None]
        return np.concatenate([of_columns, blank + moments, of_field], axis=2)

    @cached_property
    def changes(self) -> Array:
        """These are the `values` less those at t = 0. A steady state has no past."""
        changes, fields = self.values.copy(), self.fields
        if not self.run.case.time.is_steady:
            moved = {t: _distance(self.cells, u, fields[0.0]) for t, u in fields.items()}
            changes[..., : len(self.start)] -= self.start
            changes[..., -1] = _at_reports(self.times, moved)
        for column in self.peaks:
            changes[..., self.place_of(PEAK, column)] -= self.start[self.place_of_column(column)]
        return changes

    @cached_property
    def hidden(self) -> list[tuple[str, Array]]:
        """These are the shares of `HiddenData` at all times that have materials. All ranks ask."""
        model = self.run.model
        return [
            each
            for time, then in (self.materials.items() if may_hide_data(model) else ())
            for each in HiddenData(model, self.cells, self.fields[time], then, time).shares()
            if greatest(self.cells.comm, each[1]) > 0
        ]

    def place_of(self, kind: Kind, subject: str) -> int:
        """Return the place of a quantity."""
        return self.outputs.index(Output(kind, subject))

    def place_of_column(self, name: str) -> int:
        """Return the place of a column among the quantities."""
        return [output.name for output in self.outputs].index(name)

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


def try_out(
    case: Case,
    discretisation: Discretisation,
    plan: Plan,
    like: Trial | None = None,
    more_fields: Iterable[float] = (),
) -> Trial:
    """Run the case by this plan, and keep what is to be compared, at the times of a `like` one."""
    is_new = not discretisation.workspace.vectors
    run, cells = Run(case, discretisation), Cells(discretisation.domain, case.mesh.symmetry)
    run.follow(replace(plan, failure=None), seeds=is_new, fills=False)
    fields = {0.0: cells.field(run.function(run.initial_field()))}
    wanted = {*(like.fields if like else field_times(case).tolist()), *more_fields}
    pending = sorted(wanted, reverse=True)[:-1]  # the next one last, and without t = 0
    for steps in run.blocks():
        while pending and (step := steps.holding(pending[-1])):
            time = pending.pop()
            fields[time] = cells.field(run.function(run.field_at(step, time)))
    if like:
        return Trial(run, fields, cells, like.times, like.counts)
    times, quantities = report_times(case), len(compared_outputs(run.series.columns))
    return Trial(run, fields, cells, times, np.tile(times[:, None] > 0, quantities))


def compared_columns(columns: Columns) -> slice:
    """Return the columns of a series that are quantities of a trial: all after the time."""
    return slice(columns.places["time"] + 1, None)


def compared_outputs(columns: Columns) -> list[Output]:
    """Return the quantities of a trial whose series has these columns."""
    events = (Output(EVENT, name) for name in columns.events)
    peaks = (Output(kind, column) for column in columns.peaks for kind in (PEAK, PEAK_TIME))
    return [*columns.outputs[compared_columns(columns)], *events, *peaks, Output(FIELD)]


def _finite_or_nan(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)


def _distance(cells: Cells, field: CellValues, other: CellValues) -> float:
    """Return the distance between two fields in L²."""
    return cells.norm(difference(field, other), field.degree)


def _at_reports(times: Array, known: dict[float, float]) -> Array:
    """Interpolate numbers that are known at the times of the fields, and return a column."""
    return np.interp(times, list(known), list(known.values()))[:, None]
