"""The table of a run. In a small space, rows are filled in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.fem.model import Model
from app.formulas.symbols import Expr
from app.outputs.balance import Balance
from app.outputs.columns import Columns, covering
from app.outputs.events import Event, EventFormula, first_event, inner_parts, with_zeros_of
from app.outputs.exact import errors_against
from app.outputs.kinds import BATH, ERRORS, INFLOW, QUANTITY, STEP, WITH_SUBJECTS, Output
from app.outputs.linear import LinearOutputs
from app.outputs.migration import with_later_columns
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import Grid
from app.stepping.step_equation import Coordinates

ROOM = 256  # rows at first. It doubles as needed
LARGE_BATH = 1e3  # times the capacity of the body
WAITING_ON_THE_MESH = 30_000  # values of u: on a larger mesh, the calls cost little beside the work


class Row(NamedTuple):
    """A row of the series is that of u at this instant."""

    number: int
    instant: Instant
    u: Array
    coordinates: Coordinates


class Table:
    """A table gains rows at its end."""

    def __init__(self, width: int) -> None:
        self._store, self.count = np.empty((ROOM, width)), 0

    @property
    def rows(self) -> Array:
        """This is a view of the rows so far."""
        return self._store[: self.count]

    def extend(self, rows: Array) -> Array:
        """Add rows, which may lack the last columns. Return a view of the new ones."""
        while self.count + len(rows) > len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        new = self._store[self.count : self.count + len(rows)]
        new[:, : rows.shape[1]] = rows
        self.count += len(rows)
        return new


def _large_baths(model: Model, linear: LinearOutputs) -> Iterator[tuple[int, float, Array]]:
    """Yield a bath's place and first value, and the weights of the amounts that it has given.

    Beside the body's u, round-off would drown the change in its own unknown.
    """
    regions = model.regions
    for name, marks, part in () if regions.case.time.is_steady else regions.baths:
        assert part.bath
        volume, weights = float(part.bath.expr), covering(regions, marks)
        if weights is not None and volume > LARGE_BATH * model.capacity:
            start = float(part.ambient.expr if part.ambient else 0)
            yield linear.outputs.index(Output(BATH, name)), start, weights / volume


class Series[Block, Step](ABC):
    """A series is the table of a run. All ranks read it together, as that fills waiting rows."""

    balance: Balance

    def __init__(self, model: Model, solver: StepSolver, columns: Columns) -> None:
        self.model, self.solver, self.columns = model, solver, columns
        self.linear, exact = LinearOutputs(model), model.regions.case.equation.exact
        self.errors = errors_against(exact.expr, model, solver) if exact else None
        self._large_baths = list(_large_baths(model, self.linear))
        self._table, self.count = Table(len(columns.names)), 1
        """There are so many rows, with those that wait."""
        nothing, u = np.zeros((1, len(model.regions.inlets))), solver.initial()[None]
        first = self._computed(np.zeros(1), np.zeros(1), START, u, nothing + np.nan, nothing)
        for output, value in self.linear.at_start.items():
            first[0, columns.places[output.name]] = value
        self._extend(first)

    @abstractmethod
    def record(self, block: Block) -> None:
        """Take these steps in. Their rows may wait for those of later ones."""

    @abstractmethod
    def complete(self) -> None:
        """Fill the rows that wait."""

    @abstractmethod
    def rows_of(self, block: Block) -> Iterator[Row]:
        """Yield u at each row of the steps that were recorded last."""

    @abstractmethod
    def field_at(self, step: Step, time: float) -> Array:
        """Return the unknown on the mesh, at a time within this step."""

    @abstractmethod
    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        """Return rows at just these times, so far. `step` is the first row at or after each."""

    @property
    @abstractmethod
    def knots(self) -> Array:
        """These are the rows that values between them are interpolated from."""

    @abstractmethod
    def _after_knot(self, knot: int, grid: Grid) -> Callable[[float], Array]:
        """Return the row at any time from this knot to the next."""

    @property
    def rows(self) -> Array:
        """These are all rows so far."""
        self.complete()
        return self.completed_rows

    @property
    def completed_rows(self) -> Array:
        """One rank alone may read these."""
        return self._table.rows

    def shown(self, rows: Array) -> Array:
        """Return these rows as users get them."""
        return rows

    def column(self, name: str) -> Array:
        """Return the column with this name."""
        return self.rows[:, self.columns.places[name]]

    @property
    def error_columns(self) -> Array:
        """These are the errors in L² and in the gradient, with a row for each step."""
        return np.column_stack(
            [self.shown(self.rows)[:, self.columns.places_of(k)] for k in ERRORS]
        )

    @property
    def _steps_at_once(self) -> int:
        """So many steps may wait, if each holds a few vectors on the mesh."""
        system = self.model.system
        return min(1 + WAITING_ON_THE_MESH * system.comm.size // system.unknowns, BLOCK)

    def _repeat_the_first_inflow(self) -> None:
        """At t = 0 there is no residual to take an inflow from."""
        places = self.columns.places_of(INFLOW)
        rows = self.completed_rows
        rows[0, places] = rows[1, places]
        self.columns.fill_quantities(rows, rows[0])

    def _computed(
        self,
        numbers: Array,
        times: Array,
        instants: Instant,
        u: Array,
        inflows: Array,
        amounts: Array,
        norms: Array | None = None,
    ) -> Array:
        """Return the columns but for the user's quantities."""
        method, measures = self.solver.method, self.model.measures
        with np.errstate(all="ignore"):
            norms = self.solver.norm(u) if norms is None else norms
            gradient = np.sqrt(np.maximum(self.solver.gradient_product(u, u), 0))
            kirchhoff = self.solver.kirchhoff_of_rows(u, instants)
            parts = [numbers, times, measures.with_offset(method, u, norms**2), gradient, kirchhoff]
            parts.append(measures.integral(method, u))
            if self.errors:
                parts.append(self.errors(u, instants))
        linear = method.apply(self.linear.rows, u) + self.linear.offsets
        self.linear.add_storage(linear, u)
        for place, start, shares in self._large_baths:
            linear[:, place] = start - amounts @ shares
        parts += [inflows, amounts, linear]
        if (weights := self.columns.whole_boundary) is not None:
            parts += [inflows @ weights, amounts @ weights]
        return np.column_stack(parts)

    def _extend(self, computed: Array) -> None:
        self.columns.fill_quantities(self._table.extend(computed), self.completed_rows[0])

    def tables(self, times: Sequence[float], grid: Grid) -> list[dict[str, Array]]:
        """Return copies of the series and of its samples at these times, each by column."""
        tables = self.shown(self.rows).copy(), self.samples(times, grid)
        return [dict(zip(self.columns.names, table.T, strict=True)) for table in tables]

    def events(self, grid: Grid) -> dict[str, float | None]:
        """Return the time of each event, so far."""
        return {name: self.event(name, grid).time for name in self.columns.events}

    def event(self, name: str, grid: Grid) -> Event:
        """Return an event with the approaches that come before it."""
        formula = self.columns.events[name].expr
        inner = (self._in_time(part, grid) for part in inner_parts(formula))
        return first_event(with_zeros_of(inner, self._in_time(formula, grid)))

    def _in_time(self, formula: Expr, grid: Grid) -> EventFormula:
        knots, first = self.knots, self.completed_rows[0]

        def after(knot: int) -> Callable[[float], float]:
            row_at = self._after_knot(knot, grid)
            return lambda time: float(self.columns.evaluate(formula, row_at(time)[None], first)[0])

        values = self.columns.evaluate(formula, knots, first)
        noise = self.columns.round_off(formula, knots, first, self.model.measures.size)
        times, at = knots[:, self.columns.places["time"]], partial(self.formula_at, formula, grid)
        return EventFormula(times, values, noise, at, after)

    def formula_at(self, formula: Expr, grid: Grid, times: Array) -> Array:
        """Return the values of a formula of the columns at these times."""
        distinct, places = np.unique(times, return_inverse=True)
        rows = self.samples(distinct.tolist(), grid)
        return np.asarray(self.columns.evaluate(formula, rows, self.completed_rows[0])[places])

    def final(self) -> Record:
        """Return the last row in the summary's groups. It sends no messages."""
        whole: Record = {}
        groups: Record = {kind.group: {} for kind in (*WITH_SUBJECTS, QUANTITY)}
        shown = self.shown(self.completed_rows[-1:])
        last = shown[0].tolist() if len(shown) else [np.nan] * len(self.columns.names)
        for output, value in zip(self.columns.outputs, last, strict=True):
            if output.subject is not None and output not in self.columns.sums:
                groups[output.kind.group][output.subject] = value
            elif output.kind not in (STEP, *ERRORS):
                whole[output.name] = value
        return whole | groups

    def greatest_errors(self) -> dict[str, float] | None:
        """Return the greatest errors against the exact solution. It sends no messages."""
        if not self.errors:
            return None
        rows = self.shown(self.completed_rows)
        l2, gradient = (rows[:, self.columns.places_of(kind)].max(initial=0) for kind in ERRORS)
        return {"l2": float(l2), "gradient": float(gradient)}

    def snapshot(self) -> Record:
        """Return the state without the quantities, so that a resumed run may have others."""
        table = self.rows[:, : len(self.columns.computed)]
        return {"table": table, "balance": self.balance.snapshot()}

    def restore(self, record: Record) -> None:
        """Take up the state of a snapshot."""
        table, start = record["table"], self.completed_rows[0].copy()
        if table.shape[1] < len(self.columns.computed):
            table = with_later_columns(table, start, self.columns, self.linear, self.model)
        self._table.count, self.count = 0, len(table)
        self._extend(table)
        self.balance.restore(record["balance"])
