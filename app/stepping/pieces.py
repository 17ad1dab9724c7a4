"""A function of time that is linear on each step, and its integrals against a kernel."""

from functools import lru_cache
from typing import Any

import numpy as np

from app.base.arrays import Array, Mask
from app.stepping.kernels import Kernel, decay_moments

NUMBERS = 5  # that describe a piece
# The amounts follow the solution through the same steps, and so do the runs of a study. So the
# last tables are remembered. Their arrays come as bytes, which can be hashed.
REMEMBERED = 64
WORTH_REMEMBERING = 200  # pieces: a history that keeps more meets no table twice in time


class Pieces:
    """On each of successive intervals, the density (A + B ξ) / length, made of two successive rows.

    A = a0 · (earlier row) + a1 · (later row), and B likewise. One number stands for all intervals.
    `table` has these five in a column for each piece.
    """

    def __init__(self, length: Array, a0: Any, a1: Any, b0: Any = 0.0, b1: Any = 0.0) -> None:
        self.length, self.table = length, np.empty((NUMBERS, len(length)))
        for row, values in enumerate((length, a0, a1, b0, b1)):
            self.table[row] = values


def row_weights(kernel: Kernel, closed: Array, newest: Array, gaps: Array) -> Array:
    """The convolution at successive steps, as weights of the rows.

    The last step sees all the closed pieces, and each earlier step one fewer. After those comes a
    step's own newest piece, and then its gap.
    """
    weights = _row_weights if closed.shape[1] <= WORTH_REMEMBERING else _row_weights.__wrapped__
    return weights(kernel, closed.tobytes(), newest.tobytes(), gaps.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _row_weights(kernel: Kernel, closed: bytes, newest: bytes, gaps: bytes) -> Array:
    before, own = _columns(closed), _columns(newest)
    steps, pieces = own.shape[1], before.shape[1] + 1
    seen, last = _pattern(steps, pieces)
    lengths = np.concatenate([before[0], own[0, -1:]]) * seen
    lengths.flat[last] = own[0]
    # Summed from the present backwards, so that no short gap is the difference of two long times.
    since = np.empty((steps, pieces))
    since[:, -1], since[:, :-1] = np.frombuffer(gaps), lengths[:, 1:]
    since = since[:, ::-1].cumsum(axis=1)[:, ::-1]
    mean, tilt = np.zeros((2, steps, pieces))
    mean[seen], tilt[seen] = kernel.moments(since[seen], lengths[seen])
    earlier, later = shares = np.zeros((2, steps, pieces))
    shares[..., :-1] = mean[:, :-1] * before[1:3, None] + tilt[:, :-1] * before[3:, None]
    earlier.flat[last], later.flat[last] = mean.flat[last] * own[1:3] + tilt.flat[last] * own[3:]
    return _of_rows(earlier, later)


@lru_cache(maxsize=REMEMBERED)
def _pattern(steps: int, pieces: int) -> tuple[Mask, slice]:
    """The pieces that each step sees, and the flat places of the last of them."""
    return np.tri(steps, pieces, pieces - steps, bool), slice(pieces - steps, None, pieces + 1)


def folding(rates: Array, pieces: Array) -> Array:
    """The matrix from the rows of these pieces to what is left of them at their end, when they
    fade at each of these rates."""
    return _folding(rates.tobytes(), pieces.tobytes())


@lru_cache(maxsize=REMEMBERED)
def _folding(rates: bytes, pieces: bytes) -> Array:
    (lengths, a0, a1, b0, b1), each = _columns(pieces), np.frombuffer(rates)[:, None]
    if not each.any():
        return _of_rows(a0 + 0 * each, a1 + 0 * each)
    gaps = np.append(lengths[:0:-1].cumsum()[::-1], 0.0)
    (mean, tilt), decay = decay_moments(each * lengths), np.exp(-each * gaps)
    return _of_rows(decay * (mean * a0 + tilt * b0), decay * (mean * a1 + tilt * b1))


def _columns(table: bytes) -> Array:
    return np.frombuffer(table).reshape(NUMBERS, -1)


def _of_rows(earlier: Array, later: Array) -> Array:
    """From the weights that each piece gives to the rows at its two ends."""
    weights = np.zeros((len(earlier), earlier.shape[1] + 1))
    weights[:, :-1] = earlier
    weights[:, 1:] += later
    return weights
