"""The table of a case's run. In a small space, rows are filled in blocks."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, override

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.fem.model import Model
from app.formulas.symbols import Expr
from app.outputs.balance import Balance
from app.outputs.columns import Columns, covering
from app.outputs.events import Event, EventFormula, first_event, inner_parts, with_zeros_of
from app.outputs.exact import errors_against
from app.outputs.filling import times_within
from app.outputs.kinds import (
    BATH,
    ERRORS,
    EXTREMES,
    INFLOW,
    OWN_INTEGRAL,
    QUANTITY,
    REMOVED,
    STEP,
    WITH_SUBJECTS,
    Output,
)
from app.outputs.linear import LinearOutputs
from app.outputs.migration import with_later_columns
from app.outputs.reports.on_mesh import MeshColumns
from app.outputs.reports.totals import Totals
from app.outputs.rows import Rows, Table
from app.problem.regions import Bath
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import Grid
from app.stepping.step_equation import Coordinates

LARGE_BATH = 1e3  # times the capacity of the body
WAITING_ON_THE_MESH = 30_000  # values of u: on a larger mesh, the calls cost little beside the work


class Row(NamedTuple):
    """A row of the series is that of u at this instant."""

    number: int
    instant: Instant
    u: Array
    coordinates: Coordinates


def _large_baths(model: Model) -> Iterator[tuple[Bath, Array]]:
    """Yield each large bath, with the weights that give the fall in its value from the amounts.

    Its own unknown changes so little that round-off would drown the change.
    """
    regions = model.regions
    for bath in () if regions.case.time.is_steady else regions.baths:
        weights = covering(regions, bath.marks)
        if weights is not None and bath.volume > LARGE_BATH * model.capacity:
            yield bath, weights / bath.volume


class Series[Block, Step](Rows[Block, Step]):
    """A case's series has norms, probes, inflows and amounts, and the user's formulas in them."""

    balance: Balance

    def __init__(self, model: Model, solver: StepSolver, columns: Columns) -> None:
        self.model, self.solver, self.columns = model, solver, columns
        self.linear, exact = LinearOutputs(model), model.regions.case.equation.exact
        self.errors = errors_against(exact.expr, model, solver) if exact else None
        self._large_baths = list(_large_baths(model))
        self.on_mesh = MeshColumns(model)
        self.sample_times = np.unique(model.regions.case.output.samples)
        """At these times extremes and integrals, which may bend sharply, come from u itself."""
        self._of_the_mesh = columns.places_of(*EXTREMES, OWN_INTEGRAL)
        self._sampled = Table(1 + len(self._of_the_mesh))  # the time, and those columns
        super().__init__(columns.names)
        amounts, u = np.zeros((1, len(model.regions.inlets))), solver.initial()[None]
        first = self._computed(np.zeros(1), np.zeros(1), START, u, amounts + np.nan, amounts)
        for output, value in self.linear.at_start.items():
            first[0, columns.places[output.name]] = value
        self._extend(first)
        self.totals = Totals(columns, self.completed_rows[0]) if columns.totals else None

    @abstractmethod
    def rows_of(self, block: Block) -> Iterator[Row]:
        """Yield u at each row of the steps that were recorded last."""

    @property
    @abstractmethod
    def knots(self) -> Array:
        """These are the rows that values between them are interpolated from."""

    @abstractmethod
    def _after_knot(self, knot: int, grid: Grid) -> Callable[[float], Array]:
        """Return the row at any time from this knot to the next."""

    @property
    def error_columns(self) -> Array:
        """These are the errors in L² and in the gradient, with a row for each step."""
        return self.shown(self.rows)[:, self.columns.places_of(*ERRORS)]

    @property
    def _steps_at_once(self) -> int:
        """So many steps may wait, if each holds a few vectors on the mesh."""
        system = self.model.system
        return min(1 + WAITING_ON_THE_MESH * system.comm.size // system.unknowns, BLOCK)

    def _repeat_the_first_inflow(self) -> None:
        """Give t = 0, which has no residual to take inflows from, those of the next row."""
        rows, places = self.completed_rows, self.columns.places_of(INFLOW)
        rows[0, places] = rows[1, places]
        self._with_quantities(rows)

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
        """Return the columns but for the user's quantities, and with 0 for what adds up in time."""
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
        for bath, shares in self._large_baths:
            place = self.linear.outputs.index(Output(BATH, bath.name))
            linear[:, place] = bath.start - amounts @ shares
        parts += [inflows, amounts, linear]
        if (weights := self.columns.whole_boundary) is not None:
            parts += [inflows @ weights, amounts @ weights]
        parts.append(np.zeros((len(u), len(self.columns.places_of(REMOVED)))))
        if self.on_mesh:
            parts.append(self.on_mesh(map(method.expand, u), instants))
        return np.column_stack([*parts, np.zeros((len(u), len(self.columns.totals)))])

    def _sample_the_mesh(self, block: Any) -> None:
        if not self.on_mesh:
            return
        for time in times_within(self.sample_times, block[0].interval, block[-1].interval).tolist():
            step = block.holding(time) or block[-1]
            (values,) = self.on_mesh([self.field_at(step, time)], step.interval.instant_of(time))
            self._sampled.extend(np.append(time, values)[None])

    def _completed(self, samples: Array) -> Array:
        """Return interpolated rows, with what is known from u itself, and with the quantities."""
        if len(sampled := self._sampled.rows):
            times = samples[:, self.columns.places["time"]]
            _, here, there = np.intersect1d(times, sampled[:, 0], return_indices=True)
            samples[np.ix_(here, self._of_the_mesh)] = sampled[there, 1:]
        return self._with_quantities(samples)

    def _with_quantities(self, rows: Array) -> Array:
        """Compute the user's quantities in place and in order, as each may use those before it."""
        for name, formula in self.columns.quantities.items():
            rows[:, self.columns.places[name]] = self._evaluate(formula.expr, rows)
        return rows

    def _evaluate(self, formula: Expr, rows: Array) -> Array:
        return self.columns.evaluate(formula, rows, self.completed_rows[0])

    def _extend(self, computed: Array) -> None:
        self._with_quantities(self._table.extend(computed))

    def events(self, grid: Grid) -> dict[str, float | None]:
        """Return the time of each event, so far."""
        return {name: self.event(name, grid).time for name in self.columns.events}

    def event(self, name: str, grid: Grid) -> Event:
        """Return an event with the approaches that come before it."""
        formula = self.columns.events[name].expr
        inner = (self.in_time(part, grid) for part in inner_parts(formula))
        return first_event(with_zeros_of(inner, self.in_time(formula, grid)))

    def extremes(self) -> Record | None:
        """Return the last row's extremes with their places. It sends no messages."""
        if not (extremes := self.on_mesh.extremes):
            return None
        final = self.final()
        pairs = zip(EXTREMES, extremes.places, strict=True)
        return {kind.stem: {"value": final[kind.stem], "at": place} for kind, place in pairs}

    def in_time(self, formula: Expr, grid: Grid) -> EventFormula:
        """Return a formula of the columns at the knots, and between them."""
        knots, first = self.knots, self.completed_rows[0]

        def after(knot: int) -> Callable[[float], float]:
            row_at = self._after_knot(knot, grid)
            return lambda time: float(self._evaluate(formula, row_at(time)[None])[0])

        noise = self.columns.round_off(formula, knots, first, self.model.measures.size)
        times, at = knots[:, self.columns.places["time"]], partial(self.formula_at, formula, grid)
        return EventFormula(times, self._evaluate(formula, knots), noise, at, after)

    def formula_at(self, formula: Expr, grid: Grid, times: Array) -> Array:
        """Return the values of a formula of the columns at these times."""
        distinct, places = np.unique(times, return_inverse=True)
        return np.asarray(self._evaluate(formula, self.samples(distinct.tolist(), grid))[places])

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
        errors = self.shown(self.completed_rows)[:, self.columns.places_of(*ERRORS)]
        l2, gradient = errors.max(axis=0, initial=0).tolist()
        return {"l2": l2, "gradient": gradient}

    @override
    def snapshot(self) -> Record:
        """Return the rows without the quantities, so that a resumed run may have others."""
        table = self.rows[:, : len(self.columns.computed)]
        record = {"table": table, "balance": self.balance.snapshot()}
        record |= {"sampled": self._sampled.rows} if self.on_mesh else {}
        if extremes := self.on_mesh.extremes:
            record["extremes"] = extremes.places
        return record

    @override
    def restore(self, record: Record) -> None:
        table, start = record["table"], self.completed_rows[0].copy()
        if table.shape[1] < len(self.columns.computed):
            table = with_later_columns(table, start, self.columns, self.linear, self.model)
        self._table.count, self.count = 0, len(table)
        self._extend(table)
        self.balance.restore(record["balance"])
        if self.on_mesh:
            self._sampled.extend(record["sampled"])
        if self.on_mesh.extremes:
            self.on_mesh.extremes.places = record["extremes"]
