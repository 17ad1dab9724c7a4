"""The table of a run, with a row for each step. In a small space, rows are filled in blocks."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.case.values import Formula
from app.fem.model import Model
from app.outputs.balance import Balance
from app.outputs.columns import Columns
from app.outputs.exact import errors_against
from app.outputs.kinds import ERRORS, INFLOW, QUANTITY, STEP, WITH_SUBJECTS, Output
from app.outputs.linear import LinearOutputs
from app.outputs.migration import with_later_columns
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import SAME_TIME, Grid, Interval
from app.stepping.schemes import Integrator
from app.stepping.steps import Interpolant, Steps, joined

ROOM = 256  # rows at first. It doubles as needed
WAITING_ON_THE_MESH = 30_000  # values of u: on a larger mesh, the calls cost little beside the work


class Series:
    """A series is the table of a run. All ranks read it together, as that fills waiting rows."""

    def __init__(
        self,
        model: Model,
        solver: StepSolver,
        integrator: Integrator,
        columns: Columns,
        limited: bool,
    ) -> None:
        """Values between steps are `limited` where no tolerance has checked the steps."""
        self.model, self.solver, self.columns = model, solver, columns
        self.interpolant = Interpolant(model.system.leading_order, limited)
        self.balance, self.linear = Balance(model, solver, integrator), LinearOutputs(model)
        exact = model.regions.case.equation.exact
        self.errors = errors_against(exact.expr, model, solver) if exact else None
        self._store, self._count = np.empty((ROOM, len(columns.names))), 0
        self._waiting: list[Steps] = []
        nothing, u = np.zeros((1, len(model.regions.boundaries))), solver.initial()[None]
        with np.errstate(all="ignore"):
            norms = solver.norm(u)
        self._append(np.zeros(1), np.zeros(1), START, u, norms, nothing + np.nan, nothing)
        for output, value in self.linear.at_start.items():
            self._store[0, columns.places[output.name]] = value
        columns.fill_quantities(self.completed_rows, self._store[0])

    @property
    def count(self) -> int:
        """There are so many rows, with those that wait."""
        return self._count + sum(map(len, self._waiting))

    @property
    def rows(self) -> Array:
        """These are all rows so far."""
        self.complete()
        return self.completed_rows

    @property
    def completed_rows(self) -> Array:
        """One rank alone may read these."""
        return self._store[: self._count]

    def column(self, name: str) -> Array:
        """Return the column with this name."""
        return self.rows[:, self.columns.places[name]]

    @property
    def error_columns(self) -> Array:
        """These are the errors in L² and in the gradient, with a row for each step."""
        return np.column_stack([self.column(Output(kind).name) for kind in ERRORS])

    def record(self, steps: Steps) -> None:
        """Take these steps in. Their rows may wait for those of later ones."""
        self._waiting.append(steps)
        if steps.last % self._rows_at_once == 0 or self._has_a_load_of_its_own(steps):
            self.complete()

    @property
    def _rows_at_once(self) -> int:
        if self.solver.method.name != "full":
            return BLOCK
        system = self.model.system
        return min(1 + WAITING_ON_THE_MESH * system.comm.size // system.unknowns, BLOCK)

    def _has_a_load_of_its_own(self, steps: Steps) -> bool:
        """Only a step alone can, and its load is kept only until the next is assembled."""
        if len(steps) > 1:
            return False
        return not self.model.system.load.splits_at(steps.intervals.each[0].at(self.balance.theta))

    def complete(self) -> None:
        """Fill the rows that wait."""
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        steps = joined(waiting, self.solver.coordinates)
        with np.errstate(all="ignore"):
            inflows, amounts = self.balance.take(steps, waiting)
        numbers, intervals = np.arange(steps.first, steps.last + 1.0), steps.intervals
        u, norms = steps.solutions.u, steps.solutions.norm
        self._append(numbers, intervals.time, intervals.at(1), u, norms, inflows, amounts)
        if steps.first == 1:
            self._repeat_the_first_inflow()

    def _repeat_the_first_inflow(self) -> None:
        """At t = 0 there is no residual to take an inflow from."""
        places = self.columns.places_of(INFLOW)
        self._store[0, places] = self._store[1, places]
        self.columns.fill_quantities(self.completed_rows, self._store[0])

    def _append(
        self,
        numbers: Array,
        times: Array,
        instants: Instant,
        u: Array,
        norms: Array,
        inflows: Array,
        amounts: Array,
    ) -> None:
        method, measures = self.solver.method, self.model.measures
        with np.errstate(all="ignore"):
            gradient = np.sqrt(np.maximum(self.solver.gradient_product(u, u), 0))
            kirchhoff = self.solver.kirchhoff_of_rows(u, instants)
            parts = [numbers, times, measures.with_offset(method, u, norms**2), gradient, kirchhoff]
            parts.append(measures.integral(method, u))
            if self.errors:
                parts.append(self.errors(u, instants))
        parts += [inflows, amounts, method.apply(self.linear.rows, u) + self.linear.offsets]
        if (weights := self.columns.whole_boundary) is not None:
            parts += [inflows @ weights, amounts @ weights]
        self._extend(np.column_stack(parts))

    def _extend(self, computed: Array) -> None:
        while self._count + len(computed) > len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        new = self._store[self._count : self._count + len(computed)]
        new[:, : computed.shape[1]] = computed
        self.columns.fill_quantities(new, self._store[0])
        self._count += len(computed)

    def _steps(self, grid: Grid) -> Iterator[tuple[int, Interval, float]]:
        """Those taken so far: each number and interval, and the length of the one before."""
        earlier = 0.0
        for number, interval in zip(range(1, len(self.rows)), grid, strict=False):
            yield number, interval, earlier
            earlier = interval.length

    def _between(self, number: int, interval: Interval, earlier: float, time: float) -> Array:
        oldest, older, row = self._store[[max(number - 2, 0), number - 1, number]]
        known = np.array([row, row - older, older - oldest])
        found = self.interpolant.of_rows(interval, earlier, time, known) if time else older
        found[self.columns.places["step"]] = number if time else 0
        found[self.columns.places["time"]] = time
        self.columns.fill_quantities(found[None], self._store[0])
        return np.asarray(found)

    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        """Return rows at just these times, so far. `step` is the one that holds each."""
        wanted, rows = sorted(set(times), reverse=True), []
        for number, interval, earlier in self._steps(grid) if wanted else ():
            while wanted and wanted[-1] <= interval.time * (1 + SAME_TIME):
                rows.append(self._between(number, interval, earlier, wanted.pop()))
        return np.reshape(rows, (len(rows), len(self.columns.names)))

    def tables(self, times: Sequence[float], grid: Grid) -> list[dict[str, Array]]:
        """Return copies of the series and of its samples at these times, each by column."""
        tables = self.rows.copy(), self.samples(times, grid)
        return [dict(zip(self.columns.names, table.T, strict=True)) for table in tables]

    def events(self, grid: Grid) -> dict[str, float | None]:
        """Return the time of each event's first zero, so far."""
        return {name: self._first_zero(each, grid) for name, each in self.columns.events.items()}

    def _first_zero(self, formula: Formula, grid: Grid) -> float | None:
        signs = np.sign(self.columns.evaluate(formula, self.rows, self._store[0]))
        if signs[0] == 0:
            return 0.0
        (crossings,) = np.nonzero(signs[:-1] * signs[1:] <= 0)
        steps = (next(islice(self._steps(grid), int(crossing), None)) for crossing in crossings)
        zeros = (self._zero_within(formula, *step) for step in steps)
        return next((time for time in zeros if time is not None), None)

    def _zero_within(
        self, formula: Formula, number: int, interval: Interval, earlier: float
    ) -> float | None:
        """None where the sign changes at a pole."""
        from scipy.optimize import brentq  # slow to import

        def value(time: float) -> float:
            row = self._between(number, interval, earlier, time)
            return float(self.columns.evaluate(formula, row[None], self._store[0])[0])

        start = interval.origin + interval.start
        ends = value(start), value(interval.time)
        if not ends[0] * ends[1] < 0:  # the step is too short to hold a time
            return interval.time
        time = float(brentq(value, start, interval.time, xtol=SAME_TIME * interval.time))
        return time if abs(value(time)) <= max(map(abs, ends)) else None

    def final(self) -> Record:
        """Return the last row in the summary's groups. It sends no messages."""
        whole: Record = {}
        groups: Record = {kind.group: {} for kind in (*WITH_SUBJECTS, QUANTITY)}
        last = self.completed_rows[-1].tolist()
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
        l2, gradient = (self.completed_rows[:, self.columns.places_of(k)].max() for k in ERRORS)
        return {"l2": float(l2), "gradient": float(gradient)}

    def snapshot(self) -> Record:
        """Return the state without the quantities, so that a resumed run may have others."""
        table = self.rows[:, : len(self.columns.computed)]
        return {"table": table, "balance": self.balance.snapshot()}

    def restore(self, record: Record) -> None:
        """Take up the state of a snapshot."""
        table, start = record["table"], self._store[0].copy()
        if table.shape[1] < len(self.columns.computed):
            table = with_later_columns(table, start, self.columns, self.linear, self.model)
        self._count = 0
        self._extend(table)
        self.balance.restore(record["balance"])
