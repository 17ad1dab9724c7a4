"""The series of one of the paper's schemes, with a row for each step."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import override

import numpy as np

from app.base.arrays import Array
from app.fem.model import Model
from app.outputs.amounts import StepBalance
from app.outputs.columns import Columns
from app.outputs.series import Row, Series
from app.solvers.step_solver import BLOCK, StepSolver
from app.stepping.grids import SAME_TIME, Grid, Interval
from app.stepping.schemes import Integrator
from app.stepping.steps import Interpolant, Step, Steps, joined


class StepSeries(Series[Steps, Step]):
    """This series finds values between its rows from a parabola through the last three."""

    balance: StepBalance

    def __init__(
        self, model: Model, solver: StepSolver, columns: Columns, integrator: Integrator
    ) -> None:
        super().__init__(model, solver, columns)
        is_unchecked = bool(model.regions.case.time.steps)
        self.interpolant = Interpolant(model.system.leading_order, limited=is_unchecked)
        self.balance = StepBalance(model, solver, integrator)
        self._waiting: list[Steps] = []

    @override
    def record(self, block: Steps) -> None:
        self._sample_the_mesh(block)
        self._waiting.append(block)
        self.count += len(block)
        at_once = self._steps_at_once if self.solver.method.name == "full" else BLOCK
        if block.last % at_once == 0 or self._has_a_load_of_its_own(block):
            self.complete()

    def _has_a_load_of_its_own(self, steps: Steps) -> bool:
        """Tell whether a lone step has assembled a load, which the next would overwrite."""
        if len(steps) > 1:
            return False
        return not self.model.system.load.splits_at(steps.intervals.each[0].at(self.balance.theta))

    @override
    def complete(self) -> None:
        waiting, self._waiting = self._waiting, []
        if not waiting:
            return
        steps = joined(waiting, self.solver.coordinates)
        with np.errstate(all="ignore"):
            inflows, amounts = self.balance.take(steps, waiting)
        numbers, intervals = np.arange(steps.first, steps.last + 1.0), steps.intervals
        u, norms = steps.solutions.u, steps.solutions.norm
        self._extend(
            self._computed(numbers, intervals.time, intervals.at(1), u, inflows, amounts, norms)
        )
        if steps.first == 1:
            self._repeat_the_first_inflow()
        if totals := self.totals:
            rows = self.completed_rows[steps.first - 1 :]
            gains = totals.over_rows(rows, intervals.length)
            rows[1:, totals.places] = rows[0, totals.places] + gains
            self._with_quantities(rows)

    @override
    def rows_of(self, block: Steps) -> Iterator[Row]:
        return (Row(step.number, step.interval.at(1), step.u, step.coordinates) for step in block)

    @override
    def field_at(self, step: Step, time: float) -> Array:
        expand = partial(self.solver.on_mesh, coordinates=step.coordinates)
        return self.interpolant.of_step(step, time, expand)

    def _steps(self, grid: Grid) -> Iterator[tuple[int, Interval, float]]:
        """Yield the number and interval of each step so far, and the length of the one before."""
        earlier = 0.0
        for number, interval in zip(range(1, len(self.rows)), grid, strict=False):
            yield number, interval, earlier
            earlier = interval.length

    def _between(self, number: int, interval: Interval, earlier: float, time: float) -> Array:
        oldest, older, row = self.completed_rows[[max(number - 2, 0), number - 1, number]]
        known = np.array([row, row - older, older - oldest])
        found = self.interpolant.of_rows(interval, earlier, time, known) if time else older
        found[self.columns.places["step"]] = number if time else 0
        found[self.columns.places["time"]] = time
        return np.asarray(self._with_quantities(found[None])[0])

    @override
    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        wanted, rows = sorted(set(times), reverse=True), []
        for number, interval, earlier in self._steps(grid) if wanted else ():
            while wanted and wanted[-1] <= interval.time * (1 + SAME_TIME):
                rows.append(self._between(number, interval, earlier, wanted.pop()))
        return self._completed(np.reshape(rows, (len(rows), len(self.columns.names))))

    @property
    @override
    def knots(self) -> Array:
        return self.rows

    def _after_knot(self, knot: int, grid: Grid) -> Callable[[float], Array]:
        return partial(self._between, *next(islice(self._steps(grid), knot, None)))
