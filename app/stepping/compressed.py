"""History under a power kernel as a sum of exponentials, right to about 1e-12.

The trapezoid rule in log s turns t^(−β) = ∫ exp(−s t) s^(β−1) ds / Γ(β) into a ladder of rates
s = exp(rung · SPACING). Each mode is the past, damped at its rate. Fast modes are retired as steps
grow. The endless slow ones are smooth in s, so a few Chebyshev nodes stand for them all, and new
rungs are interpolated from those as time passes. Nothing depends on the end time or on later steps.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np

from app.base.arrays import Array, Map, Record
from app.stepping.history import ExactHistory, FadingHistory, History, Piece
from app.stepping.kernels import Exponentials, Kernel, Power, decay_moments

SPACING = 0.33  # the trapezoid rule's error is exp(−π² / SPACING) = 1e-13
FORGOTTEN = 28.0  # exp(−28) = 7e-13
KEEP, FOLD = 2, 14  # the newest pieces stay exact; older ones join the modes a batch at a time
_SLOW_RUNGS = 120  # below these, a rate is 0 to round-off
_SLOW = (1 - np.cos(np.linspace(0, np.pi, 10))) / 2


def history_for(kernel: Kernel, first: Array, compress: bool) -> History:
    if isinstance(kernel, Exponentials):
        return FadingHistory(kernel, first)
    if compress and isinstance(kernel, Power) and kernel.beta > 0:
        return CompressedHistory(kernel, first)
    return ExactHistory(kernel, first)


def restored(kernel: Kernel, record: Record) -> History:
    """A stored history keeps its kind: what has been compressed cannot be made exact again."""
    history = history_for(kernel, np.zeros(record["rows"].shape[1]), compress="recent" in record)
    history.restore(record)
    return history


def _lagrange(points: Array) -> Array:
    """The matrix from values at the slow nodes to values at these points of [0, 1]."""
    nodes, at = (
        np.polynomial.chebyshev.chebvander(2 * x - 1, len(_SLOW) - 1) for x in (_SLOW, points)
    )
    return np.asarray(np.linalg.solve(nodes.T, at.T).T, dtype=float)


@lru_cache(maxsize=64)
def _slow_weights(beta: float) -> Array:
    """The weights of all rungs below 0, gathered onto the slow nodes."""
    rates = np.exp(-SPACING * np.arange(1, _SLOW_RUNGS + 1))
    weights = rates**beta @ _lagrange(rates)
    weights[0] += rates[-1] ** beta / math.expm1(beta * SPACING)  # the rest have rate 0, nearly
    return np.asarray(weights)


# The amounts follow the solution through the same steps, a block later, and so do the runs of a
# study. So these two remember their results. Their arrays come as bytes, which can be hashed.


@lru_cache(maxsize=64)
def _row_weights(kernel: Power, pieces: bytes, gaps: tuple[float, ...]) -> Array:
    """A row for each of the last pieces: the weights at its gap, as if it were the newest."""
    lengths, a0, a1, b0, b1 = np.frombuffer(pieces).reshape(len(Piece._fields), -1)
    past = np.tri(len(gaps), len(lengths), len(lengths) - len(gaps), dtype=bool)
    later = np.pad((past * lengths)[:, 1:], ((0, 0), (0, 1)))
    since = np.cumsum(later[:, ::-1], axis=1)[:, ::-1] + np.array(gaps)[:, None]
    mean, tilt = np.zeros((2, *past.shape))
    mean[past], tilt[past] = kernel.moments(since[past], np.broadcast_to(lengths, past.shape)[past])
    return _of_rows(mean * a0 + tilt * b0, mean * a1 + tilt * b1)


@lru_cache(maxsize=64)
def _folding(rates: bytes, pieces: bytes) -> Array:
    """The matrix from the rows of these pieces to what they leave in each mode at their end."""
    lengths, a0, a1, b0, b1 = np.frombuffer(pieces).reshape(len(Piece._fields), -1)
    gaps = np.append(np.cumsum(lengths[:0:-1])[::-1], 0.0)
    mean, tilt = decay_moments(np.outer(np.frombuffer(rates), lengths))
    decay = np.exp(-np.outer(np.frombuffer(rates), gaps))
    return _of_rows(decay * (mean * a0 + tilt * b0), decay * (mean * a1 + tilt * b1))


def _of_rows(earlier: Array, later: Array) -> Array:
    """From the weights that each piece gives to the rows at its two ends."""
    weights = np.zeros((len(earlier), earlier.shape[1] + 1))
    weights[:, :-1] = earlier
    weights[:, 1:] += later
    return weights


class CompressedHistory:
    """Recent pieces exactly, and the others as modes: the slow nodes, then rungs from `lowest`."""

    def __init__(self, kernel: Power, first: Array) -> None:
        self.kernel, self.recent = kernel, ExactHistory(kernel, first, KEEP + FOLD + 2)
        self.modes = np.zeros((0, len(first)))
        self.lowest, self.age, self.lag = 0, 0.0, 0.0  # lag: since the last piece in the modes
        self._coming: deque[tuple[Piece, float]] = deque()
        self._weights: deque[tuple[Array, Array, float]] = deque()
        self._set_ladder(0)

    @property
    def last_row(self) -> Array:
        return self.recent.last_row

    def _set_ladder(self, rungs: int) -> None:
        beta, base = self.kernel.beta, math.exp(SPACING * self.lowest)
        ladder = np.exp(SPACING * (self.lowest + np.arange(rungs)))
        self.rates = np.concatenate([base * _SLOW, ladder])
        self.weights = np.concatenate([base**beta * _slow_weights(beta), ladder**beta])
        self.weights *= self.kernel.weight * SPACING / math.gamma(beta)

    def foresee(self, pieces: Sequence[Piece], gaps: Sequence[float]) -> None:
        """The coming previews, each of a piece that is then appended."""
        self._coming = deque(zip(pieces, gaps, strict=True))
        self._weights.clear()

    def _tabulate(self) -> None:
        """The weights of the modes and the recent rows, in the foreseen steps up to a fold."""
        count = self.recent.count
        pieces, gaps = zip(*islice(self._coming, KEEP + FOLD - count), strict=True)
        table = np.hstack([self.recent.pieces[:, :count], np.array(pieces).T])
        of_rows = _row_weights(self.kernel, table.tobytes(), gaps)
        ahead = np.cumsum(table[0, count:]) + gaps
        if len(self.modes):
            self._reach(self.age + ahead.max())
        rates, weights = self.rates[: len(self.modes)], self.weights[: len(self.modes)]
        of_modes = weights * np.exp(-np.outer(self.lag + ahead, rates))
        for held, (modes, rows) in enumerate(zip(of_modes, of_rows, strict=True), count + 1):
            self._weights.append((modes, rows[:held], float(rows[held])))

    def preview(self, piece: Piece, gap: float) -> tuple[Array, float]:
        if self._coming and self._coming[0] == (piece, gap):
            if not self._weights:
                self._tabulate()
            of_modes, of_rows, weight = self._weights[0]
            return of_modes @ self.modes + of_rows @ self.recent.rows[: len(of_rows)], weight
        self.foresee((), ())
        known, weight = self.recent.preview(piece, gap)
        return self._with_modes(known, piece.length + gap), weight

    def present(self) -> Array:
        return self._with_modes(self.recent.present(), 0.0)

    def _with_modes(self, recent: Array, ahead: float) -> Array:
        if len(self.modes):
            self._reach(self.age + ahead)
            recent += (self.weights * np.exp(-(self.lag + ahead) * self.rates)) @ self.modes
        return recent

    def append(self, piece: Piece, row: Array) -> None:
        if self._weights:
            self._coming.popleft()
            self._weights.popleft()
        self.recent.append(piece, row)
        self.age += piece.length
        self.lag += piece.length
        if self.recent.count >= KEEP + FOLD:
            self._fold()

    def _reach(self, age: float) -> None:
        """Lower the ladder until the slow nodes can be interpolated over a past this long."""
        slow = len(_SLOW)
        if self.rates[slow - 1] * age <= 1:
            return
        base, rungs = self.rates[slow - 1], len(self.rates) - slow
        added = self.lowest - math.floor(-math.log(age) / SPACING) + 1
        self.lowest -= added
        self._set_ladder(rungs + added)
        spawned = _lagrange(self.rates[: slow + added] / base) @ self.modes[:slow]
        self.modes = np.concatenate([spawned, self.modes[slow:]])

    def _fold(self) -> None:
        recent = self.recent.snapshot()
        pieces = recent["pieces"][:, :FOLD]
        if len(self.modes):
            self._reach(self.age)
        else:
            self.lowest = math.floor(-math.log(self.age) / SPACING)
        self.lag = float(recent["since"][FOLD - 1])
        self._set_ladder(math.ceil(math.log(FORGOTTEN / self.lag) / SPACING) - self.lowest + 1)

        modes = _folding(self.rates.tobytes(), pieces.tobytes()) @ recent["rows"][: FOLD + 1]
        kept = self.modes[: len(modes)]
        kept *= np.exp(-pieces[0].sum() * self.rates[: len(kept), None])
        modes[: len(kept)] += kept
        self.modes = modes
        self.recent.forget(FOLD)

    def transform(self, change: Map) -> None:
        self.recent.transform(change)
        self.modes = change(self.modes)

    def snapshot(self) -> Record:
        ladder = {"lowest": self.lowest, "age": self.age, "lag": self.lag}
        return {"recent": self.recent.snapshot(), "rows": self.modes, **ladder}

    def restore(self, record: Record) -> None:
        self.recent.restore(record["recent"])
        self.modes, self.lowest = record["rows"], record["lowest"]
        self.age, self.lag = record["age"], record["lag"]
        self._set_ladder(max(0, len(self.modes) - len(_SLOW)))
        while self.recent.count >= KEEP + FOLD:  # a checkpoint need not share our size of batch
            self._fold()
