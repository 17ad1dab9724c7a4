"""Columns of values, with their gaps and the numbers that loggers write in place of one."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import shorten
from app.case.tables.cells import Kind, Row, RowError, kind_of, number_in, plain_numbers

# Runs of nines, Campbell's and others' codes, and the ends of 16-bit ranges.
_SENTINEL = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-?[67]999|-8888|-7777|-999\.25|-?3276[78]|65535")
_FILL_VALUE = 1e20  # the least of those that climate files and single precision use
_LINES_SHOWN = 5
_ROWS_AT_ONCE = 100  # few enough that most such runs of a record have no gap


def values_in(
    rows: list[Row],
    column: int,
    missing: tuple[float | str, ...] | None,
    sign: str,
    notify: Callable[[str], None],
) -> Array:
    """NaN marks a gap."""
    words = {mark.strip().casefold() for mark in missing or () if isinstance(mark, str)}
    cells = [row.cell(column) for row in rows]
    values = _values(rows, cells, words, sign)
    values[np.isin(values, [mark for mark in missing or () if isinstance(mark, float)])] = np.nan
    if len(gaps := np.flatnonzero(np.isnan(values))):
        count = (
            "1 row has no value, and is"
            if len(gaps) == 1
            else f"{len(gaps):,} rows have no value, and are"
        )
        notify(f"{count} skipped: {_lines(rows, np.isnan(values))}.")
    if percent := next((cell for cell in cells if cell.endswith("%")), None):
        notify(f'"{percent}" is read as a fraction, so that 100 % is 1.')
    if missing != ():
        for sentinel in _sentinels(values[~np.isnan(values)]):
            where = _lines(rows, values == sentinel)
            notify(
                f"{sentinel:.10g} in {where} is used as a value. If it marks a gap, give "
                f"missing = {repr(sentinel).removesuffix('.0')}; if not, missing = []."
            )
    return values


def deviations_in(rows: list[Row], column: int, sign: str) -> Array:
    deviations = _values(rows, [row.cell(column) for row in rows], set(), sign)
    for index in np.flatnonzero(~(deviations > 0)):
        raise RowError(
            rows[index],
            "a standard deviation must be positive. Give the instrument's own, or drop the row.",
        )
    return deviations


def _values(rows: list[Row], cells: list[str], gap_words: set[str], sign: str) -> Array:
    """Many rows at a time, where none of them needs a closer look."""
    values = np.empty(len(rows))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        plain = plain_numbers(cells[some], sign)
        if plain is None or not gap_words.isdisjoint(map(str.casefold, cells[some])):
            pairs = zip(rows[some], cells[some], strict=True)
            plain = np.array([_value(row, cell, gap_words, sign) for row, cell in pairs])
        values[some] = plain
    return values


def _value(row: Row, cell: str, gap_words: set[str], sign: str) -> float:
    kind = kind_of(cell)
    if kind is Kind.GAP or cell.casefold() in gap_words:
        return math.nan
    if kind is not Kind.NUMBER:
        word = shorten(cell)
        raise RowError(row, f'"{word}" is no number. If it marks a gap, give missing = "{word}".')
    return number_in(row, cell, sign)


def _sentinels(values: Array) -> list[float]:
    """Well-known codes that lie further from the other values than those do from each other."""
    distinct = np.unique(values)
    ends = {*distinct[:2].tolist(), *distinct[-2:].tolist()}
    codes = [v for v in sorted(ends) if _SENTINEL.fullmatch(f"{v:.10g}")]
    others = distinct[~np.isin(distinct, codes)]
    if len(others) and np.abs(others).min() < math.sqrt(_FILL_VALUE):
        codes += [v for v in sorted(ends) if abs(v) >= _FILL_VALUE]
        others = distinct[~np.isin(distinct, codes)]
    if not len(others):
        return codes
    unlike_in_sign = [code for code in codes if code < 0 <= others[0]]
    return [c for c in codes if c in unlike_in_sign or np.abs(others - c).min() > np.ptp(others)]


def _lines(rows: list[Row], marked: Any) -> str:
    indices = np.flatnonzero(marked)
    numbers = ", ".join(str(rows[index].line) for index in indices[:_LINES_SHOWN])
    more = ", …" if len(indices) > _LINES_SHOWN else ""
    return f"{'line' if len(indices) == 1 else 'lines'} {numbers}{more}"
