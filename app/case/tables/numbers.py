"""Columns of numbers, with either decimal sign, their gaps, and loggers' codes for a gap."""

import math
import re
from collections.abc import Set

import numpy as np

from app.base.arrays import Array, Mask
from app.base.errors import InputError, shorten
from app.case.tables.cells import GROUP_SIGNS, LONGEST_DATUM, Kind, Notify, Row, RowError, kind_of

_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand, or about one
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+\s?%?")
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    sign: str.maketrans(f"{sign}dD", ".ee", f"{other}{GROUP_SIGNS}%")
    for sign, other in _OTHER.items()
}
# Runs of nines, Campbell's and others' codes, and the ends of 16-bit ranges.
_SENTINEL = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-?[67]999|-8888|-7777|-999\.25|-?3276[78]|65535")
_FILL_VALUE = 1e20  # the least of those that climate files and single precision use
_LINES_SHOWN = 5
_ROWS_AT_ONCE = 100  # few enough that most such runs of a record have no gap


def decimal_sign(cells: list[str], semicolons: bool) -> str:
    """Find the sign of decimals. A lone comma is one, unless it or a point may part thousands."""
    if "," not in (text := "\n".join(cells)) and not re.search(r"\.[^.\n]*+\.", text):
        return "."
    numbers = [c for c in cells if ("," in c or "." in c) and kind_of(c) is Kind.NUMBER]
    with_comma = [number for number in numbers if "," in number]
    with_point = [number for number in numbers if "." in number]
    for number in with_comma + with_point:
        signs = re.findall("[.,]", number)
        if len(signs) > 1:  # 1,234.5 and 1,234,567 leave no doubt
            return signs[-1] if signs[-1] != signs[0] else _OTHER[signs[0]]
    if not with_comma:
        return "."
    if with_point or (not semicolons and all(map(_EITHER.fullmatch, with_comma))):
        raise InputError(
            f'"{shorten(with_comma[0])}" leaves in doubt which sign marks decimals. '
            'Give decimal = "," or decimal = ".".'
        )
    return ","


def values_in(
    rows: list[Row], column: int, missing: tuple[float | str, ...] | None, sign: str, notify: Notify
) -> Array:
    """Read a column of values, with NaN for a gap, and tell of gaps and of codes for one."""
    words = {mark.strip().casefold() for mark in missing or () if isinstance(mark, str)}
    cells = [row.cell(column) for row in rows]
    values = numbers_in(rows, cells, sign, words)
    values[np.isin(values, [mark for mark in missing or () if isinstance(mark, float)])] = np.nan
    gaps = np.isnan(values)
    if gaps.sum() == 1:
        notify(f"1 row has no value, and is skipped: {_lines(rows, gaps)}.")
    elif gaps.any():
        notify(f"{gaps.sum():,} rows have no value, and are skipped: {_lines(rows, gaps)}.")
    if percent := next((cell for cell in cells if cell.endswith("%")), None):
        notify(f'"{percent}" is read as a fraction, so that 100 % is 1.')
    if missing != ():
        for sentinel in _sentinels(values[~gaps]):
            where = _lines(rows, values == sentinel)
            notify(
                f"{sentinel:.10g} in {where} is used as a value. If it marks a gap, give "
                f"missing = {repr(sentinel).removesuffix('.0')}; if not, missing = []."
            )
    return values


def deviations_in(rows: list[Row], column: int, sign: str) -> Array:
    """Read a column of standard deviations, which must be positive and have no gaps."""
    deviations = numbers_in(rows, [row.cell(column) for row in rows], sign)
    for index in np.flatnonzero(~(deviations > 0)):
        raise RowError(
            rows[index],
            "a standard deviation must be positive. Give the instrument's own, or drop the row.",
        )
    return deviations


def numbers_in(
    rows: list[Row], cells: list[str], sign: str, gap_words: Set[str] = frozenset()
) -> Array:
    """Read one cell of each row: many at a time, where none of them needs a closer look."""
    values = np.empty(len(rows))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = slice(start, start + _ROWS_AT_ONCE)
        plain = _plain_numbers(cells[some], sign)
        if plain is None or not gap_words.isdisjoint(map(str.casefold, cells[some])):
            pairs = zip(rows[some], cells[some], strict=True)
            plain = np.array([_number(row, cell, gap_words, sign) for row, cell in pairs])
        values[some] = plain
    return values


def _plain_numbers(cells: list[str], sign: str) -> Array | None:
    """Read many cells at once, if they have nothing but digits, signs and exponents."""
    short = max(map(len, cells), default=0) <= LONGEST_DATUM
    if not (short and re.fullmatch(f"[-+0-9eE{sign}]*", "".join(cells))):
        return None
    try:
        values = np.array([float(cell.replace(sign, ".")) for cell in cells])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _number(row: Row, cell: str, gap_words: Set[str], sign: str) -> float:
    """Read any one cell. 12 % is 0.12, as in a spreadsheet."""
    kind = kind_of(cell)
    if kind is Kind.GAP or cell.casefold() in gap_words:
        return math.nan
    if kind is not Kind.NUMBER:
        word = shorten(cell)
        raise RowError(row, f'"{word}" is no number. If it marks a gap, give missing = "{word}".')
    whole, _, fraction = cell.partition(sign)
    grouped = _OTHER[sign] in whole
    if re.search("[.,]", fraction) or (grouped and not _GROUPED.fullmatch(whole)):
        raise RowError(row, f'"{shorten(cell)}" is no number where "{sign}" marks decimals.')
    value = float(cell.translate(_PLAIN[sign]))
    if not abs(value) < math.inf:
        raise RowError(row, "a number is too large.")
    return value / 100 if cell.endswith("%") else value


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


def _lines(rows: list[Row], marked: Mask) -> str:
    indices = np.flatnonzero(marked)
    numbers = ", ".join(str(rows[index].line) for index in indices[:_LINES_SHOWN])
    more = ", …" if len(indices) > _LINES_SHOWN else ""
    return f"{'line' if len(indices) == 1 else 'lines'} {numbers}{more}"
