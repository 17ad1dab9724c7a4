"""The series of Radau's method. Its steps are few, so rows are filled in from their polynomials."""

from collections.abc import Callable, Iterator, Sequence
from typing import override

import numpy as np

from app.base.arrays import Array, Mask, Record
from app.base.instant import Instant
from app.fem.model import Model
from app.outputs.amounts import StageBalance
from app.outputs.columns import Columns
from app.outputs.filling import places_of_rows
from app.outputs.kinds import BATH, REMOVED, Output
from app.outputs.reports.renewals import Renewals
from app.outputs.rows import Table
from app.outputs.series import Row, Series
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import SAME_TIME, Grid, Interval
from app.stepping.radau.stages import Stages, interpolation
from app.stepping.radau.tableau import Radau


class StageSeries(Series[Stages, Stages]):
    """The columns are also kept at the stages, and samples are interpolated from those."""

    balance: StageBalance

    def __init__(self, model: Model, solver: StepSolver, columns: Columns, rule: Radau) -> None:
        super().__init__(model, solver, columns)
        self.rule, self.alpha = rule, model.system.opening_power
        self.balance = StageBalance(model, solver)
        self._stages, self._intervals = Table(len(columns.names)), Table(len(Interval._fields) + 1)
        self._stages.extend(self.completed_rows)
        self._waiting: list[tuple[Stages, Array]] = []
        self._thetas = np.ones(1)  # of the latest step's rows
        self._renewals = Renewals(model.regions, columns)

    @override
    def record(self, block: Stages) -> None:
        self._sample_the_mesh(block)
        self._thetas = self._places_of_rows(block)
        self._waiting.append((block, self._thetas))
        self.count += len(self._thetas)
        on_mesh = self.solver.method.name == "full" or block.solution.mesh_load is not None
        if len(self._waiting) >= (self._steps_at_once / self.rule.stages if on_mesh else BLOCK):
            self.complete()

    def _places_of_rows(self, step: Stages) -> Array:
        """Return their θ. The last is 1."""
        time = self.model.regions.case.time
        return places_of_rows(step, self.solver, time, self.change, bool(self.on_mesh))

    @override
    def complete(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        steps, s = [step for step, _ in waiting], self.rule.stages
        with np.errstate(all="ignore"):
            crossing = np.hstack(self.balance.take(steps))
        boundaries, places = crossing.shape[1] // 2, self.columns.places
        latest = self._stages.rows[-1]
        before = np.array([latest[places[o.name]] for o in self.columns.crossing])
        each = []
        for (step, thetas), own in zip(waiting, crossing.reshape(len(steps), s, -1), strict=True):
            every = np.concatenate([self.rule.nodes, thetas])
            weights = self._weights(step.interval, every)
            values = before + weights @ (own - before)
            if step.interval.is_opening:  # the inflow may be infinite at its start
                values[:, :boundaries] = self.rule.matrix[-1] @ own[:, :boundaries]
            u = step.coordinates.update(step.start + weights @ step.solution.increments)
            each.append((u, values, every, np.arange(len(every)) >= s))
            before = values[-1]
        u, values, thetas, is_row = map(np.concatenate, zip(*each, strict=True))
        intervals = np.array([(*step.interval, step.interval.time) for step in steps])
        repeated = np.repeat(intervals, [len(every) for _, _, every, _ in each], axis=0)
        origin, start, stop, end, _, last = repeated.T
        instants = Instant.all_within(origin, stop - (1 - thetas) * (stop - start), end)
        times = np.where(thetas == 1, last, np.minimum(instants.time, last))
        numbers = self._table.count - 1.0 + np.cumsum(is_row)
        computed = self._computed(numbers, times, instants, u, *np.split(values, 2, axis=1))
        self._intervals.extend(intervals)
        if self.totals or self.model.system.renewals:
            own_thetas = [every for _, _, every, _ in each]
            own_rows = np.split(computed, np.cumsum(list(map(len, own_thetas)))[:-1])
            for step, rows, every in zip(steps, own_rows, own_thetas, strict=True):
                self._add_up(step.interval, latest[: rows.shape[1]], rows, every)
                latest = rows[-1]
        self._keep(computed, is_row)
        if steps[0].number == 1:
            self._repeat_the_first_inflow()
            self._stages.rows[0] = self.completed_rows[0]

    def _add_up(self, interval: Interval, before: Array, rows: Array, thetas: Array) -> None:
        """Fill in what has been removed, and the totals. The first of the rows are the stages."""
        start, places = self._renewals.after(before, interval), self.columns.places
        rows[:, self._renewals.of_removed] = start[self._renewals.of_removed]
        for bath, _ in self._large_baths:
            if bath.condition.renew:
                removed = start[places[Output(REMOVED, bath.name).name]]
                rows[:, places[Output(BATH, bath.name).name]] -= removed / bath.volume
        if self.totals:
            knots = np.vstack([start, rows[: self.rule.stages]])
            rows[:, self.totals.places] = self._totals_at(interval, knots, thetas)

    def _totals_at(self, interval: Interval, knots: Array, thetas: Array) -> Array:
        """The `knots` are the rows at the start of a step and at its stages."""
        assert self.totals
        read = knots[:, self.totals.read]
        if interval.is_opening or not np.isfinite(read[0]).all():  # an inflow has no value at 0
            read[0] = read[1]

        def at(shares: Array) -> Array:
            return np.asarray(read[0] + self._weights(interval, shares) @ (read[1:] - read[0]))

        gains = self.totals.within_a_step(at, interval, thetas, self.rule)
        return np.asarray(knots[0, self.totals.places] + gains)

    def _keep(self, computed: Array, is_row: Mask) -> None:
        """Add the rows to the series, and the others to the stages."""
        self._extend(computed[is_row])
        self.columns.fill_quantities(self._stages.extend(computed[~is_row]), self.completed_rows[0])

    def _weights(self, interval: Interval, thetas: Array) -> Array:
        return interpolation(self.rule, interval, thetas, self.alpha)

    @override
    def rows_of(self, block: Stages) -> Iterator[Row]:
        interval, thetas = block.interval, self._thetas
        rows = block.at(thetas)
        each = zip(interval.at_each(thetas).each(), rows, strict=True)
        for number, (instant, u) in enumerate(each, self.count - len(thetas)):
            yield Row(number, instant, u, block.coordinates)

    @override
    def field_at(self, step: Stages, time: float) -> Array:
        return self.solver.on_mesh(step.at_time(time), step.coordinates)

    @override
    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        self.complete()
        wanted, intervals, s = np.unique(times), self._intervals.rows, self.rule.stages
        holding = np.searchsorted(intervals[:, -1], wanted / (1 + SAME_TIME))
        wanted, holding = wanted[holding < len(intervals)], holding[holding < len(intervals)]
        found, places = np.empty((len(wanted), len(self.columns.names))), self.columns.places
        with np.errstate(invalid="ignore"):  # a user's quantity may be infinite
            for number in np.unique(holding).tolist():
                interval, own = Interval(*intervals[number, :-1].tolist()), holding == number
                thetas = interval.shares_until(wanted[own])
                knots = self._stages.rows[s * number : s * (number + 1) + 1]
                knots = np.vstack([self._renewals.after(knots[0], interval), knots[1:]])
                inside = knots[0] + self._weights(interval, thetas) @ (knots[1:] - knots[0])
                if self.totals:
                    inside[:, self.totals.places] = self._totals_at(interval, knots, thetas)
                found[own] = np.where(thetas[:, None] == 1, knots[-1], inside)
        found[wanted == 0] = self.completed_rows[0]
        found[:, places["step"]] = np.searchsorted(self.column("time"), wanted / (1 + SAME_TIME))
        found[:, places["time"]] = wanted
        return self._completed(found)

    @property
    @override
    def knots(self) -> Array:
        self.complete()
        return self._stages.rows

    def _after_knot(self, knot: int, grid: Grid) -> Callable[[float], Array]:
        return lambda time: self.samples([time], grid)[0]

    @override
    def snapshot(self) -> Record:
        record, stages = super().snapshot(), self._stages.rows[:, : len(self.columns.computed)]
        return record | {"stages": stages, "intervals": self._intervals.rows}

    @override
    def restore(self, record: Record) -> None:
        super().restore(record)
        self._stages.count = 0
        self.columns.fill_quantities(self._stages.extend(record["stages"]), self.completed_rows[0])
        self._intervals.extend(record["intervals"])
