"""One rank's sparse matrix, stored so that a product on a lattice reads little but the vectors.

A segment is some consecutive rows, each with the columns of the one before it, moved on by a
stride. Its entries form a dense block. Blocks that are equal to the last bit are stored once, so
nothing is approximated. Any matrix can be stored so; the lines of a lattice make it pay.
"""

import ctypes
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from app.accel.loops import Loops, address
from app.base.arrays import Array, Mask
from meshes.reference import Indices

type Csr = tuple[Indices, Indices, Array]
"""Where each row starts, and the columns and values of the entries."""


class _Pattern(NamedTuple):
    stride: int
    rows: Indices  # segment s has those from rows[s] up to rows[s + 1]
    starts: Indices  # of each segment in `columns`
    columns: Indices  # of each segment's first row

    def equals(self, other: "_Pattern") -> bool:
        return self.stride == other.stride and all(map(np.array_equal, self[1:], other[1:]))


class Segments:
    """Segment s has the block of kind kinds[s], which starts at values[places[kind]].

    The vectors must be contiguous and of the right lengths: the loops do not check them.
    """

    def __init__(
        self, loops: Loops, pattern: _Pattern, kinds: Indices, places: Indices, values: Array
    ) -> None:
        self.loops, self.pattern = loops, pattern
        self.kinds, self.places, self.values = kinds, places, values
        arrays = pattern.rows, pattern.starts, pattern.columns, kinds, places, values
        self.in_c = ctypes.pointer(_Struct(len(kinds), pattern.stride, *map(address, arrays)))

    @classmethod
    def of(cls, loops: Loops, csr: Csr, stride: int) -> "Segments":
        """Find the segments of a matrix, and keep one copy of each distinct block."""
        starts, columns, values = csr
        pattern = _pattern(loops, starts, columns, stride)
        ends, lengths = starts[pattern.rows].tolist(), np.diff(pattern.rows).tolist()
        known: dict[tuple[int, bytes], int] = {}
        kinds = [
            known.setdefault((length, values[start:stop].tobytes()), len(known))
            for length, start, stop in zip(lengths, ends, ends[1:], strict=False)
        ]
        places = np.cumsum([0, *(len(entries) // values.itemsize for _, entries in known)])
        blocks = np.empty(places[-1])
        for (length, entries), start, stop in zip(known, places, places[1:], strict=False):
            blocks[start:stop] = np.frombuffer(entries).reshape(length, -1).T.ravel()
        return cls(loops, pattern, np.array(kinds, dtype=np.int64), places, blocks)

    def multiply(self, x: Array, out: Array) -> None:
        """Set out = A x."""
        self.loops.multiply(self.in_c, address(x), address(out))

    def multiply_transposed(self, x: Array, out: Array) -> None:
        """Set out = Aᵀ x."""
        out.fill(0)
        self.loops.add_transposed(self.in_c, address(x), address(out))

    def sweep(
        self, step: int, is_free: Mask, rhs: Array, x: Array, linked: Indices, from_others: Array
    ) -> None:
        """Sweep by Gauss-Seidel, forward for step 1 and back for −1. Each row needs a diagonal.

        `from_others` is what other ranks' unknowns add to the product in the `linked` rows.
        """
        links = ctypes.c_int64(len(linked)), address(linked), address(from_others)
        self.loops.sweep(self.in_c, ctypes.c_int64(step), *map(address, (is_free, rhs, x)), *links)


class Sum(Segments):
    """A sum is Σ factor · term, over one pattern, with a block for each mix of the terms' kinds."""

    def __init__(self, terms: Sequence[Segments]) -> None:
        first, self._terms = terms[0], list(terms)
        assert all(term.pattern.equals(first.pattern) for term in terms)
        of_segments = np.column_stack([term.kinds for term in terms])
        mixes, kinds = np.unique(of_segments, axis=0, return_inverse=True)
        self._mixes = np.ascontiguousarray(mixes)
        places = np.append(0, np.cumsum(np.diff(first.places)[mixes[:, 0]]))
        super().__init__(first.loops, first.pattern, kinds, places, np.zeros(places[-1]))

    def set(self, factors: Sequence[float]) -> None:
        """Add up the terms' blocks with these factors."""
        blocks, count = self._mixes.shape
        self.loops.combine(
            self.in_c,
            ctypes.c_int64(blocks),
            ctypes.c_int64(count),
            (ctypes.POINTER(_Struct) * count)(*(term.in_c for term in self._terms)),
            (ctypes.c_double * count)(*factors),
            address(self._mixes),
        )


def _pattern(loops: Loops, starts: Indices, columns: Indices, stride: int) -> _Pattern:
    starts, columns = (np.ascontiguousarray(each, dtype=np.int32) for each in (starts, columns))
    begins = np.ones(len(starts), dtype=bool)  # the last stays true, and ends the last segment
    sizes = ctypes.c_int64(len(starts) - 1), ctypes.c_int64(stride)
    loops.find_segments(*sizes, *map(address, (starts, columns, begins)))
    rows = np.flatnonzero(begins)
    firsts = starts[rows[:-1]]
    widths = starts[rows[:-1] + 1] - firsts
    bounds = np.append(0, np.cumsum(widths))
    entries = np.repeat(firsts - bounds[:-1], widths) + np.arange(bounds[-1])
    return _Pattern(stride, rows, bounds, columns[entries].astype(np.int64))


class _Struct(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_int64) for name in ("count", "stride")),
        *((name, ctypes.c_void_p) for name in ("rows", "starts", "columns", "kinds", "places")),
        ("values", ctypes.c_void_p),
    ]
