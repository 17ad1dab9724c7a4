"""What a law keeps of the steps so far, and the history that a convolution needs for that."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array, Map, Record
from app.stepping.grids import Intervals
from app.stepping.kernels import NUMBERS, General, Pieces, Power, row_weights, time_since

PAIRS = 30_000  # of a step and a piece: the moments of more would not stay in the cache


class Split(NamedTuple):
    """In step n of a block, a law at t_{n−σ} is  Σ_{j ≤ n} slopes[n, j] δⱼ + known[n]."""

    slopes: Array
    known: Array  # or one row that holds for all steps


class LawState(ABC):
    """A law's state is what it keeps of the past. One that keeps nothing needs only `split`."""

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


class ModeRows:
    """All that a sum of exponentials keeps of the past is one array of rows."""

    rows: Array

    def transform(self, change: Map) -> None:
        """Move the rows into other coordinates."""
        self.rows = change(self.rows)

    def snapshot(self) -> Record:
        """Return all that is kept. Arrays under "rows" are in the solver's coordinates."""
        return {"rows": self.rows}

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        self.rows = record["rows"]


class Preview(NamedTuple):
    """In each coming step n = 1, 2, … a convolution is  known[n] + Σⱼ weights[n, j] · rowⱼ.

    Row 0 is the last that is held, and row n is that of step n itself.
    """

    known: Any  # a row for each step, or 0
    weights: Array


def time_ahead(closed: Pieces, newest: Pieces, gaps: Array) -> Array:
    """Return the time from the end of what is held to the point where each step is posed."""
    ahead = newest.length + gaps
    ahead[1:] += closed.length[:-1].cumsum()
    return ahead


class ExactHistory:
    """Every row is kept, so the cost of step n grows like n. It has room for `spare` more."""

    def __init__(self, kernel: Power | General, first: Array, spare: int = 1) -> None:
        self.kernel, self.count, self._spare = kernel, 0, spare
        self.pieces = np.zeros((NUMBERS, 0))
        self._hold(first[None], spare)

    def _hold(self, rows: Array, spare: int) -> None:
        self.rows = np.empty((len(rows) + spare, rows.shape[1]))
        self.rows[: len(rows)] = rows

    @property
    def last_row(self) -> Array:
        """The newest row is also the earlier row of the next piece."""
        return np.asarray(self.rows[self.count])

    def preview(self, closed: Pieces, newest: Pieces, gaps: Array) -> Preview:
        """Return the convolution in each coming step, and change nothing.

        Step n sees the closed pieces before it, and its own newest piece from across its gap.
        """
        held, steps = self.count, len(gaps)
        earlier, own = np.concatenate([self.pieces, closed.table[:, :-1]], axis=1), newest.table
        if steps * (held + steps) <= PAIRS:
            weights = row_weights(self.kernel, earlier, own, gaps)
        else:
            weights = np.zeros((steps, held + steps + 1))
            for n, row in enumerate(weights):
                seen, step = earlier[:, : held + n], slice(n, n + 1)
                row[: held + n + 2] = row_weights(self.kernel, seen, own[:, step], gaps[step])
        return Preview(weights[:, :held] @ self.rows[:held], weights[:, held:])

    def present(self) -> Array:
        """Return the convolution at the end of the last piece."""
        if not self.count:
            return np.zeros_like(self.last_row)
        weights = row_weights(self.kernel, self.pieces[:, :-1], self.pieces[:, -1:], np.zeros(1))
        return np.asarray(weights[0] @ self.rows[: self.count + 1])

    def append(self, pieces: Pieces, rows: Array) -> None:
        """Add finished pieces, each with its later row."""
        first, self.count = self.count + 1, self.count + len(rows)
        if self.count >= len(self.rows):
            self._hold(self.rows[:first], max(first, len(rows)))
        self.rows[first : self.count + 1] = rows
        self.pieces = np.concatenate([self.pieces, pieces.table], axis=1)

    def forget(self, oldest: int) -> None:
        """Drop so many of the oldest pieces."""
        self.count -= oldest
        self.rows[: self.count + 1] = self.rows[oldest : oldest + self.count + 1]
        self.pieces = self.pieces[:, oldest:]

    def transform(self, change: Map) -> None:
        """Move the rows into other coordinates."""
        self._hold(change(self.rows[: self.count + 1]), self._spare)

    def snapshot(self) -> Record:
        """Return all that is held. Arrays under "rows" are in the solver's coordinates."""
        since = time_since(self.pieces[0])[: self.count]
        return {"rows": self.rows[: self.count + 1], "pieces": self.pieces, "since": since}

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        self.pieces, self.count = record["pieces"], len(record["since"])
        self._hold(record["rows"], self._spare)
