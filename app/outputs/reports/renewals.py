"""What the renewal of a bath's medium does to the columns."""

from app.base.arrays import Array
from app.outputs.columns import Columns
from app.outputs.kinds import BATH, REMOVED, Output
from app.problem.regions import Regions
from app.stepping.grids import Interval
from app.stepping.renewal import kept_share


class Renewals:
    """A renewal takes a bath's value towards that at t = 0, and `removed` gains the difference."""

    def __init__(self, regions: Regions, columns: Columns) -> None:
        self._baths = [bath for bath in regions.baths if bath.condition.renew]
        self._of_baths, self.of_removed = (
            [columns.places[Output(kind, bath.name).name] for bath in self._baths]
            for kind in (BATH, REMOVED)
        )

    def after(self, row: Array, interval: Interval) -> Array:
        """Return the row from which a step starts, given that at which the last one ended."""
        row = row.copy()
        for bath, value, removed in zip(self._baths, self._of_baths, self.of_removed, strict=True):
            assert bath.condition.renew
            kept = kept_share(bath.condition.renew.times, bath.condition.renew.share, interval)
            taken = (1 - kept) * (row[value] - bath.start)
            row[value] -= taken
            row[removed] += bath.volume * taken
        return row
