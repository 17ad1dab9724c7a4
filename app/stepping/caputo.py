"""The discrete Caputo derivative: D^α u(t_{n−σ}) ≈ Σ_j c_{n,j} (u^j − u^{j−1})."""

import math
from dataclasses import dataclass

import numpy as np

from app.base.arrays import Array, Record
from app.stepping.compressed import CompressedHistory
from app.stepping.grids import Interval
from app.stepping.history import ExactHistory, FadingHistory, History, Piece
from app.stepping.kernels import Exponentials, Kernel, Power
from app.stepping.space import Map


def history_for(kernel: Kernel, first: Array, compress: bool) -> History:
    if isinstance(kernel, Exponentials):
        return FadingHistory(kernel, first)
    if compress and isinstance(kernel, Power) and kernel.beta > 0:
        return CompressedHistory(kernel, first)
    return ExactHistory(kernel, first)


@dataclass(frozen=True)
class Derivative:
    """L2-1σ, with σ = α/2; or L1, which has σ = 0 and interpolates linearly."""

    alpha: float
    l1: bool = False
    compress: bool = True

    @property
    def theta(self) -> float:
        """1 − σ."""
        return 1.0 if self.l1 else 1 - self.alpha / 2

    @property
    def order(self) -> float:
        return 2 - self.alpha if self.l1 else 2.0


class Caputo:
    """The increments so far, and from them the derivative in the coming step."""

    def __init__(self, derivative: Derivative, size: int) -> None:
        alpha = derivative.alpha
        self.derivative, self.last_length = derivative, 0.0
        no_past = Exponentials(np.zeros(1), np.zeros(1))
        kernel = no_past if alpha == 1 else Power(1 / math.gamma(1 - alpha), alpha)
        self.history = history_for(kernel, np.zeros(size), derivative.compress)

    def split(self, interval: Interval) -> tuple[float, Array]:
        """c_{n,n}, and the sum over j < n."""
        alpha, theta = self.derivative.alpha, self.derivative.theta
        past, bend = self.history.preview(self._last_piece(interval), theta * interval.length)
        return theta ** (1 - alpha) * interval.length**-alpha / math.gamma(2 - alpha) + bend, past

    def append(self, interval: Interval, increment: Array) -> None:
        self.history.append(self._last_piece(interval), increment)
        self.last_length = interval.length

    def _last_piece(self, coming: Interval) -> Piece:
        """u' on the last finished step, from the parabola through it and the coming one.

        No parabola may span a jump in the data, so there it is a straight line.
        """
        if self.derivative.l1 or coming.fresh:
            return Piece(self.last_length or coming.length, 1.0, 0.0)
        ratio = self.last_length / coming.length
        share = ratio / (1 + ratio)
        return Piece(self.last_length, 1.0, 0.0, -share, share * ratio)

    def transform(self, change: Map) -> None:
        self.history.transform(change)

    def snapshot(self) -> Record:
        return {"history": self.history.snapshot(), "last_length": self.last_length}

    def restore(self, record: Record) -> None:
        self.history.restore(record["history"])
        self.last_length = record["last_length"]
