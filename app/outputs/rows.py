"""The rows of any run, as its driver and its files read them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from app.base.arrays import Array, Record
from app.stepping.grids import Grid

ROOM = 256  # rows at first. It doubles as needed


class Table:
    """A table gains rows at its end."""

    def __init__(self, width: int) -> None:
        self._store, self.count = np.empty((ROOM, width)), 0

    @property
    def rows(self) -> Array:
        """This is a view of the rows so far."""
        return self._store[: self.count]

    def extend(self, rows: Array) -> Array:
        """Add rows, which may lack the last columns. Return a view of the new ones."""
        while self.count + len(rows) > len(self._store):
            self._store = np.concatenate([self._store, np.empty_like(self._store)])
        new = self._store[self.count : self.count + len(rows)]
        new[:, : rows.shape[1]] = rows
        self.count += len(rows)
        return new


class Rows[Block, Step](ABC):
    """A run's rows begin with t = 0. All ranks read them together, as that fills waiting ones."""

    def __init__(self, names: list[str]) -> None:
        self.names, self._table = names, Table(len(names))
        self.count = 1
        """There are so many rows, with those that wait."""
        self.change: float | None = None
        """Radau's steps are filled with rows once this, the greatest change of u, is set."""

    @abstractmethod
    def record(self, block: Block) -> None:
        """Take these steps in. Their rows may wait for those of later ones."""

    def complete(self) -> None:
        """Fill the rows that wait, if any do."""
        return

    @abstractmethod
    def field_at(self, step: Step, time: float) -> Array:
        """Return the unknown on the mesh, at a time within this step."""

    @abstractmethod
    def samples(self, times: Sequence[float], grid: Grid) -> Array:
        """Return rows at just these times, so far. `step` is the first row at or after each."""

    @abstractmethod
    def snapshot(self) -> Record:
        """Return what a checkpoint must hold of the rows."""

    @abstractmethod
    def restore(self, record: Record) -> None:
        """Take up the state of a snapshot."""

    @property
    def rows(self) -> Array:
        """These are all rows so far."""
        self.complete()
        return self.completed_rows

    @property
    def completed_rows(self) -> Array:
        """These are the rows that do not wait, which one rank may read without the others."""
        return self._table.rows

    def shown(self, rows: Array) -> Array:
        """Return these rows as users get them."""
        return rows

    def column(self, name: str) -> Array:
        """Return the column with this name."""
        return self.rows[:, self.names.index(name)]

    def tables(self, times: Sequence[float], grid: Grid) -> list[dict[str, Array]]:
        """Return copies of the series and of its samples at these times, each by column."""
        tables = self.shown(self.rows).copy(), self.samples(times, grid)
        return [dict(zip(self.names, table.T, strict=True)) for table in tables]
