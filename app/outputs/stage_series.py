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
from app.outputs.rows import Table
from app.outputs.series import Row, Series
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import SAME_TIME, Grid, Interval
from app.stepping.radau.stages import Stages, interpolation
from app.stepping.radau.tableau import Radau
from app.stepping.renewal import kept_share


class StageSeries(Series[Stages, Stages]):
    """This series keeps its columns at the stages too, and interpolates samples from those."""

    balance: StageBalance

    def __init__(self, model: Model, solver: StepSolver, columns: Columns, rule: Radau) -> None:
        super().__init__(model, solver, columns)
        self.rule, self.alpha = rule, model.system.opening_power
        self.balance = StageBalance(model, solver)
        self._intervals = Table(len(Interval._fields) + 1)  # each step's, and the time of its end
        self._stages = Table(len(columns.names))
        self._stages.extend(self.completed_rows)
        self._waiting: list[tuple[Stages, Array]] = []
        self._thetas = np.ones(1)  # of the latest step's rows
        places = columns.places
        self._renewed_baths = [
            (bath, places[Output(BATH, bath.name).name], places[Output(REMOVED, bath.name).name])
            for bath in model.regions.baths
            if bath.condition.renew
        ]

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
        time = self.model.regions.case.time
        return places_of_rows(step, self.solver, time, self.change, bool(self.on_mesh))

    @override
    def complete(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        # Each step is read at its stages, and then at its rows.
        steps = [step for step, _ in waiting]
        thetas = [np.concatenate([self.rule.nodes, of_rows]) for _, of_rows in waiting]
        is_row = np.concatenate([np.arange(len(own)) >= self.rule.stages for own in thetas])
        counts, every = list(map(len, thetas)), np.concatenate(thetas)
        intervals = np.array([(*step.interval, step.interval.time) for step in steps])
        origin, start, stop, end, _, last = np.repeat(intervals, counts, axis=0).T
        instants = Instant.all_within(origin, stop - (1 - every) * (stop - start), end)
        times = np.where(every == 1, last, np.minimum(instants.time, last))
        numbers = self._table.count - 1.0 + np.cumsum(is_row)
        computed = self._computed(numbers, times, instants, *self._interpolated(steps, thetas))
        self._intervals.extend(intervals)
        if self.totals or self._renewed_baths:
            before = self._stages.rows[-1, : computed.shape[1]]
            by_step = np.split(computed, np.cumsum(counts)[:-1])
            for step, rows, own in zip(steps, by_step, thetas, strict=True):
                self._add_up(step.interval, before, rows, own)
                before = rows[-1]
        self._keep(computed, is_row)
        if steps[0].number == 1:
            self._repeat_the_first_inflow()
            self._stages.rows[0] = self.completed_rows[0]

    def _interpolated(self, steps: list[Stages], thetas: list[Array]) -> tuple[Array, Array, Array]:
        """Return u, the inflows and the amounts, in a row for each θ of each step."""
        with np.errstate(all="ignore"):
            at_stages = np.hstack(self.balance.take(steps))
        inlets, u, crossing = at_stages.shape[1] // 2, [], []
        before = self._stages.rows[-1, [self.columns.places[o.name] for o in self.columns.crossing]]
        by_step = at_stages.reshape(len(steps), self.rule.stages, -1)
        for step, own_thetas, own in zip(steps, thetas, by_step, strict=True):
            weights = self._weights(step.interval, own_thetas)
            u.append(step.coordinates.update(step.start + weights @ step.solution.increments))
            crossing.append(values := before + weights @ (own - before))
            if step.interval.is_opening:  # the inflow may be infinite at its start
                values[:, :inlets] = self.rule.matrix[-1] @ own[:, :inlets]
            before = values[-1]
        inflows, amounts = np.split(np.concatenate(crossing), 2, axis=1)
        return np.concatenate(u), inflows, amounts

    def _renewed(self, row: Array, interval: Interval) -> Array:
        """Return the row from which a step starts, given that at which the last one ended.

        A renewal takes a bath's value towards that at t = 0, and `removed` gains the difference.
        """
        row = row.copy()
        for bath, value, removed in self._renewed_baths:
            assert bath.condition.renew
            kept = kept_share(bath.condition.renew.times, bath.condition.renew.share, interval)
            taken = (1 - kept) * (row[value] - bath.start)
            row[value] -= taken
            row[removed] += bath.volume * taken
        return row

    def _add_up(self, interval: Interval, before: Array, rows: Array, thetas: Array) -> None:
        """Fill in what has been removed, and the totals. The first of the rows are the stages."""
        start = self._renewed(before, interval)
        for bath, value, removed in self._renewed_baths:
            rows[:, removed] = start[removed]
            if any(bath.name == large.name for large, _ in self._large_baths):
                rows[:, value] -= start[removed] / bath.volume
        if self.totals:
            knots = np.vstack([start, rows[: self.rule.stages]])
            rows[:, self.totals.places] = self._totals_at(interval, knots, thetas)

    def _totals_at(self, interval: Interval, knots: Array, thetas: Array) -> Array:
        """Return the totals at these θ, from the `knots`: the step's start and its stages."""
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
        self._with_quantities(self._stages.extend(computed[~is_row]))

    def _weights(self, interval: Interval, thetas: Array) -> Array:
        return interpolation(self.rule, interval, thetas, self.alpha)

    @override
    def rows_of(self, block: Stages) -> Iterator[Row]:
        interval, thetas = block.interval, self._thetas
        each = zip(interval.at_each(thetas).each(), block.at(thetas), strict=True)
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
                knots = np.vstack([self._renewed(knots[0], interval), knots[1:]])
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
        self._with_quantities(self._stages.extend(record["stages"]))
        self._intervals.extend(record["intervals"])
