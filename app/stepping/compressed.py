"""Histories under sums of exponentials. Those of a power retire their fast modes as steps grow."""

import math

import numpy as np

from app.base.arrays import Array, Map, Record
from app.stepping.history import (
    ExactHistory,
    ExponentialRows,
    Pieces,
    Preview,
    folding,
    row_weights,
    time_ahead,
)
from app.stepping.kernels import Exponentials, Fitted, Kernel, Power, as_stored
from app.stepping.ladder import SLOW, SPACING, in_columns, modes_of, spawning

FORGOTTEN = 28.0  # a mode is dropped once it has decayed by exp(−28) = 7e-13
KEEP, FOLD = 2, 14  # the newest pieces stay exact; older ones join the modes, so many at least
SPARE = 16  # rows of room for more modes, so that they seldom move. Unused ones take no memory

type History = ExactHistory | _FadingHistory | _CompressedHistory
"""All have the methods that `ExactHistory` describes."""


def history_for(kernel: Kernel, first: Array, compress: bool) -> History:
    """Return the cheapest history for this kernel. `first` is its row at t = 0."""
    if isinstance(kernel, Fitted) and not compress:
        return ExactHistory(kernel.exact, first)
    if isinstance(kernel, Exponentials):
        return _FadingHistory(kernel, first)
    if compress and isinstance(kernel, Power) and kernel.beta > 0:
        return _CompressedHistory(kernel, first)
    return ExactHistory(kernel, first)


def restored(kernel: Kernel, record: Record) -> History:
    """Return a stored history. It keeps its kind, as compression cannot be undone."""
    first = np.zeros(record["rows"].shape[1])
    is_compressed = "recent" in record or "reach" in record
    history = history_for(as_stored(kernel, record), first, is_compressed)
    history.restore(record)
    return history


class _FadingHistory(ExponentialRows):
    """A sum of exponentials needs one running integral for each, and the last row."""

    def __init__(self, kernel: Exponentials, first: Array) -> None:
        self.kernel, self._vanishes = kernel, not kernel.weights.any()
        self.rows = np.zeros((len(kernel.rates) + 1, len(first)))
        self.rows[-1] = first

    @property
    def last_row(self) -> Array:
        return np.asarray(self.rows[-1])

    def preview(self, closed: Pieces, newest: Pieces, gaps: Array) -> Preview:
        if self._vanishes:
            return Preview(0.0, np.zeros((len(gaps), len(gaps) + 1)))
        kernel, ahead = self.kernel, time_ahead(closed, newest, gaps)
        known = (kernel.weights * np.exp(-ahead[:, None] * kernel.rates)) @ self.rows[:-1]
        return Preview(known, row_weights(kernel, closed.table[:, :-1], newest.table, gaps))

    def present(self) -> Array:
        return self.kernel.weights @ self.rows[:-1]

    def append(self, pieces: Pieces, rows: Array) -> None:
        if not self._vanishes:
            rates, integrals = self.kernel.rates, self.rows[:-1]
            shares = folding(rates, pieces.table)
            integrals *= np.exp(-math.fsum(pieces.length) * rates)[:, None]
            integrals += shares[:, :1] * self.last_row + shares[:, 1:] @ rows
        self.rows[-1] = rows[-1]


class _CompressedHistory:
    """A power keeps its recent pieces exactly, and the others as the modes of a ladder.

    Those are the slow nodes, and then the rungs from `lowest` up.
    """

    def __init__(self, kernel: Power, first: Array) -> None:
        self.kernel, self.recent = kernel, ExactHistory(kernel, first, spare=KEEP + FOLD)
        self.modes = self._room = np.zeros((0, len(first)))
        self.lowest, self.age, self.lag = 0, 0.0, 0.0  # lag: since the last piece in the modes
        self._set_ladder(0)

    @property
    def last_row(self) -> Array:
        return self.recent.last_row

    def _set_ladder(self, rungs: int) -> None:
        self.rates, self.weights = modes_of(self.kernel, self.lowest, rungs)

    def preview(self, closed: Pieces, newest: Pieces, gaps: Array) -> Preview:
        known, weights = self.recent.preview(closed, newest, gaps)
        return Preview(self._with_modes(known, time_ahead(closed, newest, gaps)), weights)

    def present(self) -> Array:
        return np.asarray(self._with_modes(self.recent.present()[None], np.zeros(1))[0])

    def _with_modes(self, recent: Array, ahead: Array) -> Array:
        """Add the modes' part of the convolution, at these times ahead, to the recent pieces'."""
        if len(self.modes):
            self._extend_to(self.age + ahead.max())
            fading = np.exp(-(self.lag + ahead[:, None]) * self.rates)
            recent += (self.weights * fading) @ self.modes
        return recent

    def append(self, pieces: Pieces, rows: Array) -> None:
        self.recent.append(pieces, rows)
        length = float(pieces.length.sum())
        self.age, self.lag = self.age + length, self.lag + length
        self._fold()

    def _extend_to(self, age: float) -> None:
        """Lower the ladder until the slow nodes can be interpolated over a past this long."""
        slow = len(SLOW)
        if self.rates[slow - 1] * age <= 1:
            return
        rungs = len(self.rates) - slow
        added = self.lowest - math.floor(-math.log(age) / SPACING) + 1
        self.lowest -= added
        self._set_ladder(rungs + added)
        self._make_room()
        for rung in reversed(range(slow, slow + rungs)):
            self.modes[rung + added] = self.modes[rung]
        for modes in in_columns(self.modes):
            modes[: slow + added] = spawning(added) @ modes[:slow]

    def _make_room(self) -> None:
        """Keep one mode for each rate: drop the last, or add new ones that are zero."""
        held, wanted = len(self.modes), len(self.rates)
        if wanted > len(self._room):
            self._room = np.empty((wanted + SPARE, self.modes.shape[1]))
            self._room[:held] = self.modes
        self.modes = self._room[:wanted]
        self.modes[held:] = 0

    def _fold(self) -> None:
        """Move the older of the recent pieces into the modes, once there are enough of them."""
        recent, old = self.recent, self.recent.count - KEEP
        if old < FOLD:
            return
        if len(self.modes):
            self._extend_to(self.age)
        else:
            self.lowest = math.floor(-math.log(self.age) / SPACING)
        pieces, self.lag = recent.pieces[:, :old], float(recent.pieces[0, old:].sum())
        self._set_ladder(math.ceil(math.log(FORGOTTEN / self.lag) / SPACING) - self.lowest + 1)

        self._make_room()
        shares, fading = folding(self.rates, pieces), np.exp(-pieces[0].sum() * self.rates[:, None])
        for modes, rows in zip(in_columns(self.modes), in_columns(recent.rows), strict=True):
            modes *= fading
            modes += shares @ rows[: old + 1]
        recent.forget(old)

    def transform(self, change: Map) -> None:
        self.recent.transform(change)
        self.modes = self._room = change(self.modes)

    def snapshot(self) -> Record:
        ladder = {"lowest": self.lowest, "age": self.age, "lag": self.lag}
        return {"recent": self.recent.snapshot(), "rows": self.modes, **ladder}

    def restore(self, record: Record) -> None:
        self.recent.restore(record["recent"])
        self.modes = self._room = record["rows"]
        self.lowest, self.age, self.lag = record["lowest"], record["age"], record["lag"]
        self._set_ladder(max(0, len(self.modes) - len(SLOW)))
