"""The series of a steady state: one row, whose time is infinite."""

from collections.abc import Iterator
from typing import override

import numpy as np

from app.base.arrays import Array, Mask
from app.case.values import FOREVER
from app.outputs.kinds import AMOUNT
from app.outputs.series import Row
from app.outputs.stage_series import StageSeries
from app.stepping.radau.stages import Stages


class SteadySeries(StageSeries):
    """This series keeps the steps to a steady state, and shows the last. It has no amounts."""

    @override
    def _places_of_rows(self, step: Stages) -> Array:
        return np.ones(1)

    @override
    def _keep(self, computed: Array, is_row: Mask) -> None:
        computed[:, self.columns.places_of(AMOUNT)] = np.nan
        super()._keep(computed, is_row)

    @override
    def shown(self, rows: Array) -> Array:
        places = self.columns.places
        last = rows[rows[:, places["time"]] == FOREVER]
        last[:, [places["step"], places["time"]]] = 0, np.inf
        return np.asarray(last)

    @override
    def rows_of(self, block: Stages) -> Iterator[Row]:
        return super().rows_of(block) if block.interval.time == FOREVER else iter(())
