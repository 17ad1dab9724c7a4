"""The table of a run, with a row for each step. In a small space, rows are filled in blocks."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from app.base.arrays import Array, Record
from app.base.instant import START, Instant
from app.case.values import Formula
from app.model.kirchhoff import inner
from app.run.balance import Balance
from app.run.columns import ERRORS, FIRST, Columns
from app.run.exact import errors_against
from app.run.migration import with_later_columns
from app.solvers.space import BLOCK, FiniteElementSpace
from app.stepping.grids import SAME_TIME, Grid, Interval
from app.stepping.integrator import Integrator
from app.stepping.interpolate import Interpolant
from app.stepping.steps import Steps, joined

ROOM = 256  # rows at first. It doubles as needed
WAITING_ON_THE_MESH = 30_000  # values of u: on a larger mesh, the calls cost little beside the work


class Series:
    """Reading it completes the waiting rows, which all ranks must do together."""

    def __init__(
        self, space: FiniteElementSpace, integrator: Integrator, columns: Columns, limited: bool
    ) -> None:
        """Values between steps are `limited` where no tolerance has checked the steps."""
        model = space.model
        self.space, self.columns, self._names = space, columns.names, columns
        self.interpolant = Interpolant(model.leading_order, limited)
        self.balance = Balance(space, integrator)
        self.errors = None if model.exact is None else errors_against(model.exact, space)
        self._store, self._count = np.empty((ROOM, len(self.columns))), 0
        self._waiting: list[Steps] = []
        nothing, u = np.zeros((1, len(model.boundaries))), space.initial()[None]
        with np.errstate(all="ignore"):
            norms = space.norm(u)
        self._append(np.zeros(1), np.zeros(1), START, u, norms, nothing + np.nan, nothing)
        for name, value in model.readings.at_start.items():
            self._store[0, columns.places[name]] = value
        columns.fill_quantities(self.completed_rows, self._store[0])

    @property
    def count(self) -> int:
        return self._count + sum(map(len, self._waiting))

    @property
    def rows(self) -> Array:
        self.complete()
        return self.completed_rows

    @property
    def completed_rows(self) -> Array:
        """One rank alone may read these."""
        return self._store[: self._count]

    def column(self, name: str) -> Array:
        return self.rows[:, self._names.places[name]]

    @property
    def error_columns(self) -> Array:
        return np.column_stack([self.column(name) for name in ERRORS])

    def record(self, steps: Steps) -> None:
        self._waiting.append(steps)
        if steps.last % self._rows_at_once == 0 or self._has_a_load_of_its_own(steps):
            self.complete()

    @property
    def _rows_at_once(self) -> int:
        if self.space.method.name != "full":
            return BLOCK
        model = self.space.model
        return min(1 + WAITING_ON_THE_MESH * model.comm.size // model.unknowns, BLOCK)

    def _has_a_load_of_its_own(self, steps: Steps) -> bool:
        """Only a step alone can, and its load is kept only until the next is assembled."""
        if len(steps) > 1:
            return False
        return not self.space.model.load.splits_at(steps.intervals.each[0].at(self.balance.theta))

    def complete(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        steps = joined(waiting, self.space.coordinates)
        with np.errstate(all="ignore"):
            inflows, amounts = self.balance.take(steps, waiting)
        numbers, intervals = np.arange(steps.first, steps.last + 1.0), steps.intervals
        u, norms = steps.solutions.u, steps.solutions.norm
        self._append(numbers, intervals.time, intervals.at(1), u, norms, inflows, amounts)
        if steps.first == 1:
            self._repeat_the_first_inflow()

    def _repeat_the_first_inflow(self) -> None:
        """At t = 0 there is no residual to take an inflow from."""
        places = [p for p, name in enumerate(self._names.computed) if name.startswith("inflow_")]
        self._store[0, places] = self._store[1, places]
        self._names.fill_quantities(self.completed_rows, self._store[0])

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
        method, model = self.space.method, self.space.model
        measures, readings = model.measures, model.readings
        with np.errstate(all="ignore"):
            gradient = np.sqrt(np.maximum(inner(method, measures.gradient, u, u), 0))
            kirchhoff = self.space.kirchhoff_of_rows(u, instants)
            parts = [numbers, times, measures.with_level(method, u, norms**2), gradient, kirchhoff]
            parts.append(measures.integral(method, u))
            if self.errors:
                parts.append(self.errors(u, instants))
        parts += [inflows, amounts, method.apply(readings.rows, u) + readings.offsets]
        if (weights := self._names.whole_boundary) is not None:
            parts += [inflows @ weights, amounts @ weights]
        self._extend(np.column_stack(parts))

    def _extend(self, computed: Array) -> None:
        while self._count + len(computed) > len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        new = self._store[self._count : self._count + len(computed)]
        new[:, : computed.shape[1]] = computed
        self._names.fill_quantities(new, self._store[0])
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
        found[self._names.places["step"]] = number if time else 0
        found[self._names.places["time"]] = time
        self._names.fill_quantities(found[None], self._store[0])
        return np.asarray(found)

    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        """Rows at just these times, so far. `step` is the one that holds each."""
        wanted, rows = sorted(set(times), reverse=True), []
        for number, interval, earlier in self._steps(grid) if wanted else ():
            while wanted and wanted[-1] <= interval.time * (1 + SAME_TIME):
                rows.append(self._between(number, interval, earlier, wanted.pop()))
        return np.reshape(rows, (len(rows), len(self.columns)))

    def events(self, grid: Grid) -> dict[str, float | None]:
        """The first zero of each, so far."""
        return {name: self._first_zero(each, grid) for name, each in self._names.events.items()}

    def _first_zero(self, formula: Formula, grid: Grid) -> float | None:
        signs = np.sign(self._names.evaluate(formula, self.rows, self._store[0]))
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
            return float(self._names.evaluate(formula, row[None], self._store[0])[0])

        start = interval.origin + interval.start
        ends = value(start), value(interval.time)
        if not ends[0] * ends[1] < 0:  # the step is too short to hold a time
            return interval.time
        time = float(brentq(value, start, interval.time, xtol=SAME_TIME * interval.time))
        return time if abs(value(time)) <= max(map(abs, ends)) else None

    def final(self) -> Record:
        """It sends no messages."""
        last, grouped = (
            dict(zip(self.columns, self.completed_rows[-1].tolist(), strict=True)),
            self._names.grouped,
        )
        final: Record = {name: last[name] for name in (*FIRST[1:], "mass")}
        final["probes"] = grouped(last, "probe_")
        for kind in ("inflow", "amount"):
            final[f"{kind}s"] = {
                name: last[f"{kind}_{name}"] for name in self.space.model.boundaries
            }
            if self._names.whole_boundary is not None:  # it would count twice in a sum of those
                final[f"{kind}_default"] = last[f"{kind}_default"]
        final["integrals"], final["masses"] = grouped(last, "integral_"), grouped(last, "mass_")
        final["baths"] = grouped(last, "bath_")
        return final | {"quantities": {name: last[name] for name in self._names.quantities}}

    def greatest_errors(self) -> dict[str, float] | None:
        """It sends no messages."""
        if not self.errors:
            return None
        l2, gradient = (float(self.completed_rows[:, self._names.places[n]].max()) for n in ERRORS)
        return {"l2": l2, "gradient": gradient}

    def snapshot(self) -> Record:
        """The quantities are left out, so a resumed run may have others."""
        table = self.rows[:, : len(self._names.computed)]
        return {"table": table, "balance": self.balance.snapshot()}

    def restore(self, record: Record) -> None:
        table, start = record["table"], self._store[0].copy()
        if table.shape[1] < len(self._names.computed):
            table = with_later_columns(table, start, self._names, self.space.model)
        self._count = 0
        self._extend(table)
        self.balance.restore(record["balance"])
