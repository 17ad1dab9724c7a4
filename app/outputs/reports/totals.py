"""Integrals over time of formulas in the columns."""

from collections.abc import Callable

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.symbols import Expr, T
from app.outputs.columns import Columns
from app.outputs.reports.switches import simplex_means, with_windows_as_differences

# A Radau step is divided into so many parts, times its stages squared. A companion has more
# stages, so its distance shows the error of this rule too.
PARTS = 4


class Totals:
    """Totals are found from the columns at some times, and straight lines between those."""

    def __init__(self, columns: Columns, first_row: Array) -> None:
        self._columns, self._first_row = columns, first_row
        self.places = [columns.places[name] for name in columns.totals]
        self._formulas = list(map(with_windows_as_differences, columns.totals.values()))
        names = {symbol.name for expr in columns.totals.values() for symbol in expr.free_symbols}
        self.read = sorted(columns.places[name] for name in names & columns.places.keys())
        """The formulas read the columns at these places."""

    def _means(self, expr: Expr, times: Array, values: Array) -> Array:
        """Return the mean between each two times along the last axis."""
        names = [self._columns.names[place] for place in self.read]
        known = dict(zip(names, np.moveaxis(values, -1, 0), strict=True)) | {T.name: times}
        ends = {name: np.array([own[..., :-1], own[..., 1:]]) for name, own in known.items()}
        middles = {name: own.mean(axis=0) for name, own in ends.items()}
        initial = self._columns.initial_values(expr, self._first_row)
        variables = (
            initial | each | {T.name: Instant.plain(each[T.name])} for each in (ends, middles)
        )
        with np.errstate(all="ignore"):
            return simplex_means(expr, *variables) + np.zeros_like(middles[T.name])

    def over_rows(self, rows: Array, lengths: Array) -> Array:
        """Return what the totals gain from the first row to each later one, to second order."""
        times, values = rows[:, self._columns.places["time"]], rows[:, self.read]
        means = [self._means(expr, times, values) for expr in self._formulas]
        return np.asarray(np.cumsum(lengths * means, axis=1).T)

    def within_a_step(
        self, at: Callable[[Array], Array], start: float, length: float, thetas: Array, stages: int
    ) -> Array:
        """Return what they gain up to each θ. `at` gives the columns that are read, at any θ.

        Richardson's extrapolation of two midpoint rules is of fourth order.
        """
        shares = np.outer(thetas, np.linspace(0, 1, PARTS * stages**2 + 1))
        times, values = start + length * shares, at(shares.ravel()).reshape(*shares.shape, -1)
        gains = []
        for expr in self._formulas:
            fine = self._means(expr, times, values).mean(axis=1)
            coarse = self._means(expr, times[:, ::2], values[:, ::2]).mean(axis=1)
            gains.append(length * thetas * (4 * fine - coarse) / 3)
        return np.column_stack(gains)
