"""A function of time that is linear on each step, and its integrals against a kernel."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.base.arrays import Array
from app.stepping.kernels import Kernel, decay_moments

NUMBERS = 5  # that describe a piece
# The amounts follow the solution through the same steps, and so do the runs of a study. So the
# last tables are remembered. Their arrays come as bytes, which can be hashed.
REMEMBERED = 64
WORTH_REMEMBERING = 200  # pieces: a history that keeps more meets no table twice in time

type Places = NDArray[np.intp]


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
    """Places, for each pair of a step and a piece that it sees. They refer to the closed pieces,
    followed by each step's newest, and then by each step's gap."""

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
