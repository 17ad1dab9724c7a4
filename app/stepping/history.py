"""The past, kept so that its convolution with a kernel can be formed at every step."""

from typing import NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array, Map, Record
from app.stepping.kernels import Exponentials, General, Kernel, Power, decay_over

SPARE_ROWS = 18  # as many as a compressed history ever keeps exactly


class Piece(NamedTuple):
    """A linear density (A + B ξ) / length on one interval, made of two successive rows.

    A = a0 · (earlier row) + a1 · (later row), and B likewise.
    """

    length: float
    a0: float
    a1: float
    b0: float = 0.0
    b1: float = 0.0


class History(Protocol):
    @property
    def kernel(self) -> Kernel: ...

    @property
    def last_row(self) -> Array: ...

    def preview(self, piece: Piece, gap: float) -> tuple[Array, float]:
        """The convolution at `gap` after one more piece: what is known, and its row's weight."""
        ...

    def present(self) -> Array:
        """The convolution at the end of the last piece."""
        ...

    def append(self, piece: Piece, row: Array) -> None: ...

    def transform(self, change: Map) -> None: ...

    def snapshot(self) -> Record:
        """Everything held. Arrays under "rows" are in the space's coordinates."""
        ...

    def restore(self, record: Record) -> None: ...


class ExactHistory:
    """Every row is kept, so the cost of step n grows like n."""

    def __init__(self, kernel: Power | General, first: Array, room: int = SPARE_ROWS) -> None:
        self.kernel, self.count = kernel, 0
        self.rows = np.zeros((room, len(first)))
        self.rows[0] = first
        self.pieces = np.zeros((len(Piece._fields), room))
        self.since = np.zeros(room)  # from the end of each piece to the end of the newest

    @property
    def last_row(self) -> Array:
        return np.asarray(self.rows[self.count])

    def preview(self, piece: Piece, gap: float) -> tuple[Array, float]:
        m = self.count
        self.pieces[:, m] = piece
        gaps = self.since[: m + 1] + (piece.length + gap)
        gaps[m] = gap
        weights = self._weights(gaps)
        return weights[:-1] @ self.rows[: m + 1], float(weights[-1])

    def present(self) -> Array:
        return self._weights(self.since[: self.count]) @ self.rows[: self.count + 1]

    def _weights(self, gaps: Array) -> Array:
        """Of the rows at the ends of the first pieces, which ended so long ago."""
        lengths, a0, a1, b0, b1 = self.pieces[:, : len(gaps)]
        mean, tilt = self.kernel.moments(gaps, lengths)
        weights = np.zeros(len(gaps) + 1)
        weights[:-1] = mean * a0 + tilt * b0
        weights[1:] += mean * a1 + tilt * b1
        return weights

    def append(self, piece: Piece, row: Array) -> None:
        m = self.count
        if m + 2 > len(self.rows):
            self._resize(2 * len(self.rows))
        self.since[:m] += piece.length
        self.pieces[:, m], self.since[m], self.rows[m + 1] = piece, 0.0, row
        self.count += 1

    def forget(self, oldest: int) -> None:
        self.count -= oldest
        for array in (self.rows, self.pieces.T, self.since):
            array[: self.count + 1] = array[oldest : oldest + self.count + 1]

    def _resize(self, room: int) -> None:
        self._hold(self.rows[: self.count + 1], room)
        self.pieces = np.pad(self.pieces, ((0, 0), (0, room - len(self.since))))
        self.since = np.pad(self.since, (0, room - len(self.since)))

    def _hold(self, rows: Array, room: int) -> None:
        self.rows = np.zeros((room, rows.shape[1]))
        self.rows[: len(rows)] = rows

    def transform(self, change: Map) -> None:
        self._hold(change(self.rows[: self.count + 1]), len(self.rows))

    def snapshot(self) -> Record:
        m = self.count
        return {"rows": self.rows[: m + 1], "pieces": self.pieces[:, :m], "since": self.since[:m]}

    def restore(self, record: Record) -> None:
        self.rows, self.pieces, self.since = record["rows"], record["pieces"], record["since"]
        self.count = len(self.since)
        self._resize(self.count + SPARE_ROWS)


class FadingHistory:
    """A sum of exponentials needs one running integral for each, and the last row."""

    def __init__(self, kernel: Exponentials, first: Array) -> None:
        self.kernel = kernel
        self._terms = list(zip(kernel.weights.tolist(), kernel.rates.tolist(), strict=True))
        self.rows = np.zeros((len(kernel.rates) + 1, len(first)))
        self.rows[-1] = first

    @property
    def last_row(self) -> Array:
        return np.asarray(self.rows[-1])

    def _factors(self, piece: Piece, rate: float) -> tuple[float, float, float]:
        """What multiplies an integral, the earlier row and the later row, over a piece."""
        if not rate:
            return 1.0, piece.a0, piece.a1
        decay, mean, tilt = decay_over(rate * piece.length)
        return decay, mean * piece.a0 + tilt * piece.b0, mean * piece.a1 + tilt * piece.b1

    def preview(self, piece: Piece, gap: float) -> tuple[Array, float]:
        of_rows, of_last, of_next = [], 0.0, 0.0
        for weight, rate in self._terms:
            decay, earlier, later = self._factors(piece, rate)
            weight *= float(np.exp(-gap * rate)) if gap and rate else 1.0
            of_rows.append(weight * decay)
            of_last, of_next = of_last + weight * earlier, of_next + weight * later
        return np.dot((*of_rows, of_last), self.rows), of_next

    def present(self) -> Array:
        return self.kernel.weights @ self.rows[:-1]

    def append(self, piece: Piece, row: Array) -> None:
        for integral, (_, rate) in zip(self.rows, self._terms, strict=False):
            decay, earlier, later = self._factors(piece, rate)
            if decay != 1:
                integral *= decay
            integral += earlier * self.rows[-1] + later * row
        self.rows[-1] = row

    def transform(self, change: Map) -> None:
        self.rows = change(self.rows)

    def snapshot(self) -> Record:
        return {"rows": self.rows}

    def restore(self, record: Record) -> None:
        self.rows = record["rows"]
