"""What a law keeps of the steps so far, and the history that a convolution needs for that.

A history holds rows, such as the uⁿ or δⁿ. `Pieces` say how two successive rows make the density on
a step, and the kernel's moments turn that into a weight for each row.
"""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.base.arrays import Array, Map, Record
from app.stepping.grids import Intervals
from app.stepping.kernels import Exponentials, General, Kernel, Power, decay_moments, time_since

PAIRS = 30_000  # of a step and a piece: the moments of more would not stay in the cache
NUMBERS = 5  # that describe a piece
# The amounts follow the solution through the same steps, and so do the runs of a study. So the
# last tables are remembered. Their arrays come as bytes, which can be hashed.
REMEMBERED = 64
WORTH_REMEMBERING = 200  # pieces: a history that keeps more meets no table twice in time

type Places = NDArray[np.intp]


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


class ExponentialRows(ModeRows):
    """The rows of a kernel that is itself such a sum are stored with it, as it may be a fit."""

    kernel: Exponentials

    def snapshot(self) -> Record:
        """Return the rows, and what tells their kernel."""
        return super().snapshot() | self.kernel.snapshot()

    def restore(self, record: Record) -> None:
        """Go on from a snapshot, under its kernel."""
        super().restore(record)
        self.kernel = self.kernel.restored(record)


class Pieces:
    """On each of successive intervals, two successive rows make a density (A + B ξ) / length.

    A = a0 · (earlier row) + a1 · (later row), and B likewise. One number stands for all intervals.
    `table` has these five in a column for each piece.
    """

    def __init__(self, length: Array, a0: Any, a1: Any, b0: Any = 0.0, b1: Any = 0.0) -> None:
        self.length, self.table = length, np.empty((NUMBERS, len(length)))
        for row, values in enumerate((length, a0, a1, b0, b1)):
            self.table[row] = values


def row_weights(kernel: Kernel, closed: Array, newest: Array, gaps: Array) -> Array:
    """Return the convolution at successive steps, as weights of the rows.

    The last step sees all the closed pieces, and each earlier step one fewer. After those comes a
    step's own newest piece, and then its gap.
    """
    weights = _row_weights if closed.shape[1] <= WORTH_REMEMBERING else _row_weights.__wrapped__
    return weights(kernel, closed.tobytes(), newest.tobytes(), gaps.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _row_weights(kernel: Kernel, closed: bytes, newest: bytes, gaps: bytes) -> Array:
    before, own = _columns(closed), _columns(newest)
    steps, pieces = own.shape[1], before.shape[1] + 1
    pairs = (_pairs if pieces <= WORTH_REMEMBERING else _pairs.__wrapped__)(steps, pieces)
    table = np.concatenate([before, own], axis=1)
    # Summed from the present backwards, so that no short gap is the difference of two long times.
    spans = np.concatenate([table[0], np.frombuffer(gaps)])
    since = spans.take(pairs.spans).cumsum(axis=1).take(pairs.seen)
    numbers = table.take(pairs.pieces, axis=1)
    mean, tilt = kernel.moments(since, numbers[0])
    shares = mean * numbers[1:3] + tilt * numbers[3:]  # of the earlier row, and of the later
    weights = np.bincount(pairs.rows, shares.ravel(), steps * (pieces + 1))
    return np.asarray(weights, dtype=float).reshape(steps, -1)


class _Pairs(NamedTuple):
    """These are indices, for each pair of a step and a piece that it sees.

    They refer to the closed pieces, followed by each step's newest, and then by each step's gap.
    """

    spans: Places  # a row for each step: its gap, and then its pieces from the newest back
    seen: Places  # in those rows, flattened: the span that ends where the piece does
    pieces: Places
    rows: Places  # in the flattened weights: each piece's earlier row, and then each later one


@lru_cache(maxsize=REMEMBERED // 2)
def _pairs(steps: int, pieces: int) -> _Pairs:
    step, closed = np.arange(steps)[:, None], pieces - 1
    backwards = pieces - steps + step - np.arange(pieces)  # in time; negative where there is none
    seen = np.flatnonzero(backwards >= 0)
    in_table = np.hstack([closed + step, backwards[:, 1:].clip(0)])
    spans = np.hstack([closed + steps + step, in_table[:, :-1]])
    earlier = (step * (pieces + 1) + backwards).take(seen)
    return _Pairs(spans, seen, in_table.take(seen), np.concatenate([earlier, earlier + 1]))


def folding(rates: Array, pieces: Array) -> Array:
    """Return the matrix from these pieces' rows to ∫ exp(−rate · (end − t)) density(t) dt."""
    return _folding(rates.tobytes(), pieces.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _folding(rates: bytes, pieces: bytes) -> Array:
    (lengths, a0, a1, b0, b1), each = _columns(pieces), np.frombuffer(rates)[:, None]
    if not each.any():  # nothing fades, so the moments are 1 and 0
        return _of_rows(np.ones_like(each) * a0, np.ones_like(each) * a1)
    (mean, tilt), decay = decay_moments(each * lengths), np.exp(-each * time_since(lengths))
    return _of_rows(decay * (mean * a0 + tilt * b0), decay * (mean * a1 + tilt * b1))


def _columns(table: bytes) -> Array:
    return np.frombuffer(table).reshape(NUMBERS, -1)


def _of_rows(earlier: Array, later: Array) -> Array:
    """Add up the weights that each piece gives to the rows at its two ends."""
    weights = np.zeros((len(earlier), earlier.shape[1] + 1))
    weights[:, :-1] = earlier
    weights[:, 1:] += later
    return weights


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
