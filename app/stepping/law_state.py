"""What a law keeps of the steps so far."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from app.base.arrays import Array, Map, Record
from app.stepping.grids import Intervals


class Split(NamedTuple):
    """In step n of a block, a law at t_{n−σ} is  Σ_{j ≤ n} slopes[n, j] δⱼ + known[n]."""

    slopes: Array
    known: Array  # or one row that holds for all steps


class LawState(ABC):
    """A law that keeps nothing needs only `split`."""

    @abstractmethod
    def split(self, intervals: Intervals, u: Array) -> Split:
        """Return L u(t_{n−σ}) in the coming steps, of which the first starts from u."""

    def accept(self, intervals: Intervals, u: Array, deltas: Array) -> None:
        """Remember these steps, which have been taken. `u` has a row for the end of each."""
        return

    def transform(self, change: Map) -> None:
        """Move the rows that are kept into other coordinates."""
        return

    def snapshot(self) -> Record:
        """Return all that is kept. Arrays under "rows" are in the solver's coordinates."""
        return {}

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        return
