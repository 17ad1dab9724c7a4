"""What a law keeps of the steps so far."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from app.base.arrays import Array, Map, Record
from app.stepping.grids import Interval


class Past(ABC):
    """A law that keeps nothing needs only `split`."""

    @abstractmethod
    def split(self, interval: Interval, u: Array) -> tuple[float, Array]:
        """The law at t_{n−σ} of the step that starts from u: the slope in δ, and what is known."""

    def foresee(self, intervals: Sequence[Interval]) -> None:
        """The coming steps. It may prepare for them all at once."""
        return

    def accept(self, interval: Interval, u: Array, delta: Array) -> None:
        """The step has ended at u."""
        return

    def transform(self, change: Map) -> None:
        """Move the rows that are kept into other coordinates."""
        return

    def snapshot(self) -> Record:
        """All that is kept. Arrays under "rows" are in the space's coordinates."""
        return {}

    def restore(self, record: Record) -> None:
        return
