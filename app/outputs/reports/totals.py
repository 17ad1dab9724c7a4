"""Integrals over time of formulas in the columns."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.evaluate import evaluator
from app.formulas.symbols import Expr, T
from app.outputs.columns import Columns
from app.outputs.reports.switches import level_sets, simplex_means, with_windows_as_differences
from app.stepping.grids import Interval
from app.stepping.radau.tableau import Radau

# A Radau step is divided into its stages squared, each with Gauss's rule. A companion has more
# stages, so its distance shows the error of this rule too.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
CUTS, ROUNDS = 32, 9  # a part in which a formula switches is cut so, until the place is exact

type Reader = Callable[[Array], Array]
"""Gives the columns that the totals read, at any θ of a step."""


class Totals:
    """Totals are found from the columns: along lines between rows, or from a Radau step."""

    def __init__(self, columns: Columns, first_row: Array) -> None:
        self._columns, self._first_row = columns, first_row
        self.places = [columns.places[name] for name in columns.totals]
        self._formulas = list(map(with_windows_as_differences, columns.totals.values()))
        self._levels = level_sets(sympy.Tuple(*self._formulas))
        names = {symbol.name for expr in columns.totals.values() for symbol in expr.free_symbols}
        self.read = sorted(columns.places[name] for name in names & columns.places.keys())
        """The formulas read the columns at these places."""

    def _variables(self, times: Array, values: Array) -> dict[str, Any]:
        """Return the formulas' variables. `values` has the columns along its last axis."""
        names = [self._columns.names[place] for place in self.read]
        known = dict(zip(names, np.moveaxis(values, -1, 0), strict=True))
        initial = self._columns.initial_values(sympy.Tuple(*self._formulas), self._first_row)
        return initial | known | {T.name: Instant.plain(times)}

    def over_rows(self, rows: Array, lengths: Array) -> Array:
        """Return what the totals gain from the first row to each later one, to second order."""
        ends = np.array([rows[:-1], rows[1:]])
        time, middles = self._columns.places["time"], ends.mean(axis=0)
        variables = [self._variables(at[..., time], at[..., self.read]) for at in (ends, middles)]
        with np.errstate(all="ignore"):
            gains = [lengths * simplex_means(expr, *variables) for expr in self._formulas]
        return np.asarray(np.cumsum(gains, axis=1).T)

    def within_a_step(self, at: Reader, step: Interval, thetas: Array, rule: Radau) -> Array:
        """Return the gains up to each θ. No part of the step holds a jump or a bend.

        The θ do not divide the parts, or an estimate, which reads more of them, would judge a
        finer rule than the run's.
        """

        def values(expr: Expr, shares: Array) -> Array:
            read = at(shares.ravel()).reshape(*shares.shape, len(self.read))
            variables = self._variables(step.origin + step.start + step.length * shares, read)
            with np.errstate(all="ignore"):
                return np.asarray(evaluator(expr)(variables) + np.zeros_like(shares))

        ends = np.union1d(np.linspace(0, 1, rule.stages**2 + 1), rule.nodes)
        for level in self._levels:
            ends = np.union1d(ends, _zeros(partial(values, level), np.union1d(ends, thetas)))
        before = np.searchsorted(ends, thetas, side="right") - 1
        inside = thetas > ends[before]
        starts = np.append(ends[:-1], ends[before[inside]])
        halves = (np.append(ends[1:], thetas[inside]) - starts) / 2
        points = starts[:, None] + np.outer(halves, 1 + _NODES)
        gains = np.transpose([halves * (values(f, points) @ _WEIGHTS) for f in self._formulas])
        of_parts, of_rests = gains[: len(ends) - 1], gains[len(ends) - 1 :]
        sums = np.vstack([np.zeros(len(self._formulas)), of_parts.cumsum(axis=0)])[before]
        sums[inside] += of_rests
        return np.asarray(step.length * sums)


def _zeros(level: Callable[[Array], Array], ends: Array) -> Array:
    """Return a zero of the function in each part at whose ends it has different signs."""
    is_on = level(ends) > 0
    (cut,) = np.nonzero(is_on[:-1] != is_on[1:])
    low, high, rows = ends[cut], ends[cut + 1], np.arange(len(cut))
    for _ in range(ROUNDS if len(cut) else 0):
        tried = np.linspace(low, high, CUTS + 1, axis=1)
        switch = np.maximum(((level(tried) > 0) != is_on[cut, None]).argmax(axis=1), 1)
        low, high = tried[rows, switch - 1], tried[rows, switch]
    return np.asarray(high)
