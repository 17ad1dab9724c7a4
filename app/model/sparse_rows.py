"""Rows that are mostly zero. SciPy's would add a tenth to the time of a small run, to import."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from meshes.reference import Indices

FULL = 0.5  # of its length: a row with more entries is smaller, and quicker, with its zeros


class Row(NamedTuple):
    """Entries in one column add up. Without columns, it has a value for each."""

    columns: Indices | None
    values: Array

    @classmethod
    def of(cls, dense: Array) -> "Row":
        (columns,) = np.nonzero(dense != 0)
        return (
            cls(None, dense) if len(columns) > FULL * len(dense) else cls(columns, dense[columns])
        )


class SparseRows:
    """With those operations of a SciPy array that we use."""

    def __init__(self, rows: Iterable[Row], size: int) -> None:
        given = list(rows)
        self.shape = len(given), size
        self._full = {p: values for p, (columns, values) in enumerate(given) if columns is None}
        nothing = np.zeros(0, dtype=np.intp), np.zeros(0)
        short = [nothing if columns is None else (columns, values) for columns, values in given]
        self._columns, self._values = map(np.concatenate, zip(nothing, *short, strict=True))
        self._starts = np.cumsum([0, *(len(values) for _, values in short)])
        self._used = np.flatnonzero(np.diff(self._starts))
        self._used_starts = self._starts[self._used]

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, range(self.shape[0]))

    def __getitem__(self, places: Sequence[int]) -> "SparseRows":
        return SparseRows(map(self._row, places), self.shape[1])

    def _row(self, place: int) -> Row:
        if place in self._full:
            return Row(None, self._full[place])
        entries = slice(*self._starts[place : place + 2])
        return Row(self._columns[entries], self._values[entries])

    def __matmul__(self, other: Array) -> Array:
        """With a vector, or with several as columns."""
        if other.ndim == 2:
            products = [self @ vector for vector in other.T]
            return np.reshape(products, (len(products), self.shape[0])).T
        product, terms = np.zeros(self.shape[0]), other[self._columns]
        terms *= self._values
        product[self._used] = np.add.reduceat(terms, self._used_starts)
        for place, values in self._full.items():
            product[place] = values @ other
        return product

    def toarray(self) -> Array:
        dense = np.zeros(self.shape)
        for row, (columns, values) in zip(dense, self, strict=True):
            row[:] = values if columns is None else np.bincount(columns, values, len(row))
        return dense


def stack(rows: Iterable[Array], size: int) -> SparseRows:
    """From dense rows, of which only one is held at a time."""
    return SparseRows(map(Row.of, rows), size)
