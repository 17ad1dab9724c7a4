"""History under a power kernel as a sum of exponentials, right to about 1e-12.

The trapezoid rule in log s turns t^(−β) = ∫ exp(−s t) s^(β−1) ds / Γ(β) into a ladder of rates
s = exp(rung · SPACING). Each mode is the past, damped at its rate. Fast modes are retired as steps
grow. The endless slow ones are smooth in s, so a few Chebyshev nodes stand for them all, and new
rungs are interpolated from those as time passes. Nothing depends on the end time or on later steps.
"""

import math
from functools import cache

import numpy as np

from app.base.arrays import Array, Map, Record
from app.stepping.history import ExactHistory, FadingHistory, History, Piece
from app.stepping.kernels import Exponentials, Kernel, Power, decay_moments

SPACING = 0.33  # the trapezoid rule's error is exp(−π² / SPACING) = 1e-13
FORGOTTEN = 28.0  # exp(−28) = 7e-13
KEEP, FOLD = 4, 12  # the newest pieces stay exact; older ones join the modes a batch at a time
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
    nodes, at = (np.polynomial.chebyshev.chebvander(2 * x - 1, 9) for x in (_SLOW, points))
    return np.asarray(np.linalg.solve(nodes.T, at.T).T, dtype=float)


@cache
def _slow_weights(beta: float) -> Array:
    """The weights of all rungs below 0, gathered onto the slow nodes."""
    rates = np.exp(-SPACING * np.arange(1, 121))
    weights = rates**beta @ _lagrange(rates)
    weights[0] += rates[-1] ** beta / math.expm1(beta * SPACING)  # the rest have rate 0, nearly
    return np.asarray(weights)


class CompressedHistory:
    """Recent pieces exactly, and the others as modes: the slow nodes, then rungs from `lowest`."""

    def __init__(self, kernel: Power, first: Array) -> None:
        self.kernel, self.recent = kernel, ExactHistory(kernel, first, KEEP + FOLD + 2)
        self.modes = np.zeros((0, len(first)))
        self.lowest, self.age, self.lag = 0, 0.0, 0.0  # lag: since the last piece in the modes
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

    def preview(self, piece: Piece, gap: float) -> tuple[Array, float]:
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
        lengths, a0, a1, b0, b1 = recent["pieces"][:, :FOLD]
        if len(self.modes):
            self._reach(self.age)
        else:
            self.lowest = math.floor(-math.log(self.age) / SPACING)
        self.lag = float(recent["since"][FOLD - 1])
        self._set_ladder(math.ceil(math.log(FORGOTTEN / self.lag) / SPACING) - self.lowest + 1)

        gaps = np.append(np.cumsum(lengths[:0:-1])[::-1], 0.0)
        mean, tilt = decay_moments(np.outer(self.rates, lengths))
        decay = np.exp(-np.outer(self.rates, gaps))
        mix = np.zeros((len(self.rates), FOLD + 1))
        mix[:, :-1] = decay * (mean * a0 + tilt * b0)
        mix[:, 1:] += decay * (mean * a1 + tilt * b1)
        modes = mix @ recent["rows"][: FOLD + 1]
        kept = self.modes[: len(modes)]
        kept *= np.exp(-lengths.sum() * self.rates[: len(kept), None])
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
