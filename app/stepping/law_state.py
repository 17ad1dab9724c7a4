"""What a law keeps of the steps so far."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from app.base.arrays import Array, Map, Record
from app.stepping.grids import Intervals


class Split(NamedTuple):
    """A law at t_{n−σ} in each step n of a block:  Σ_{j ≤ n} slopes[n, j] δⱼ + known[n]."""

    slopes: Array
    known: Array  # or one row that holds for all steps


class LawState(ABC):
    """A law that keeps nothing needs only `split`."""

    @abstractmethod
    def split(self, intervals: Intervals, u: Array) -> Split:
        """For the coming steps, of which the first starts from u."""

    def accept(self, intervals: Intervals, u: Array, deltas: Array) -> None:
        """These steps have been taken. `u` has a row for the end of each."""
        return

    def transform(self, change: Map) -> None:
        """Move the rows that are kept into other coordinates."""
        return

    def snapshot(self) -> Record:
        """All that is kept. Arrays under "rows" are in the solver's coordinates."""
        return {}

    def restore(self, record: Record) -> None:
        return
