"""Columns of numbers, with either decimal sign, their gaps, and loggers' codes for a gap."""

import re

import numpy as np
import pandas as pd

from app.base.errors import InputError, shorten
from app.case.tables.cells import GROUP_SIGNS, Kind, Notify, kinds_of, refuse

_THOUSANDS = r"[-+]?[1-9]\d{0,2}"
_OTHER = {".": ",", ",": "."}
# Runs of nines, Campbell's and others' codes, and the ends of 16-bit ranges.
_CODES = re.compile(r"-99(\.9+)?|-?9{3,}(\.9+)?|-?[67]999|-8888|-7777|-999\.25|-?3276[78]|65535")
FAR_BEYOND = 1e4  # a value this many times all others is more likely a code than a measurement
MOST_CODES, LINES_SHOWN = 3, 5


def decimal_sign(cells: pd.Series, semicolons: bool) -> str:
    """Find the sign of decimals. A lone comma is one, unless it or a point may part thousands."""
    if not re.search(r",|\.\d*+\.", "\n".join(cells)):
        return "."
    numbers = cells[kinds_of(cells) == Kind.NUMBER]
    commas, points = (numbers[numbers.str.contains(sign, regex=False)] for sign in ",.")
    for number in (*commas, *points):
        if number.count(".") + number.count(",") > 1:  # 1,234.5 and 1,234,567 leave no doubt
            first, *_, last = re.findall("[.,]", number)
            return str(last) if last != first else _OTHER[first]
    either = commas.str.fullmatch(rf"{_THOUSANDS},\d{{3}}").all()  # a thousand, or about one
    if len(commas) and (len(points) or (either and not semicolons)):
        raise InputError(
            f'"{shorten(commas.iloc[0])}" leaves in doubt which sign marks decimals. '
            'Give decimal = "," or decimal = ".".'
        )
    return "," if len(commas) else "."


def numbers_in(cells: pd.Series, sign: str) -> pd.Series:
    """Read a column, with NaN for a gap. 12 % is 0.12, as in a spreadsheet."""
    kinds, other = kinds_of(cells), _OTHER[sign]
    fault = '"{}" is no number. If it marks a gap, give missing = "{}".'
    refuse(cells, ~kinds.isin([Kind.GAP, Kind.NUMBER]), fault)
    texts = cells[kinds == Kind.NUMBER]
    whole = rf"(?:[^.,]*|{_THOUSANDS}(?:[{other}]\d{{3}})+\s?%?)"
    is_sound = texts.str.fullmatch(rf"{whole}(?:[{sign}][^.,]*)?")
    refuse(texts, ~is_sound, f'"{{}}" is no number where "{sign}" marks decimals.')
    plain = texts.str.translate(str.maketrans(f"{sign}dD", ".ee", f"{other}{GROUP_SIGNS}%"))
    values = plain.astype(float) / np.where(texts.str.endswith("%"), 100, 1)
    refuse(texts, np.isinf(values), "a number is too large.")
    return values.reindex(cells.index)


def values_in(
    cells: pd.Series, missing: tuple[float | str, ...] | None, sign: str, notify: Notify
) -> pd.Series:
    """Read a column of values without its gaps, and tell of those and of codes for one."""
    marks = [mark.strip().casefold() if isinstance(mark, str) else mark for mark in missing or ()]
    values = numbers_in(cells[~cells.str.casefold().isin(marks)], sign)
    values = values[~values.isin([mark for mark in marks if isinstance(mark, float)])].dropna()
    if len(gaps := cells.index.difference(values.index)) == 1:
        notify(f"1 row has no value, and is skipped: {_lines(gaps)}.")
    elif len(gaps):
        notify(f"{len(gaps):,} rows have no value, and are skipped: {_lines(gaps)}.")
    if len(percents := cells[cells.str.endswith("%")]):
        notify(f'"{percents.iloc[0]}" is read as a fraction, so that 100 % is 1.')
    if missing == ():  # the user says that no value is a code
        return values
    for code in _codes(values):
        notify(
            f"{code:.10g} in {_lines(values.index[values == code])} is used as a value. If it "
            f"marks a gap, give missing = {repr(code).removesuffix('.0')}; if not, missing = []."
        )
    return values


def _codes(values: pd.Series) -> list[float]:
    """Find the values that look like codes for a gap: the largest, or else known negative ones."""
    by_size = values.drop_duplicates().sort_values(key=abs, ascending=False)
    for count in range(min(MOST_CODES, len(by_size)), 0, -1):
        codes, others = by_size.iloc[:count].tolist(), by_size.iloc[count:]
        if all(_stands_apart(code, others) for code in codes):
            return sorted(codes)
    known = (code for code in by_size if code < 0 and _CODES.fullmatch(f"{code:.10g}"))
    return [code for code in known if _stands_apart(code, by_size[by_size != code])]


def _stands_apart(code: float, others: pd.Series) -> bool:
    """Tell whether a value is far from all others. A well-known code need not be so far."""
    if not _CODES.fullmatch(f"{code:.10g}"):
        return bool(len(others) > 1 and abs(code) > FAR_BEYOND * others.abs().max())
    low, high = others.min(), others.max()
    return bool(others.empty or code < 0 <= low or (others - code).abs().min() > high - low)


def _lines(lines: pd.Index) -> str:
    more = ", …" if len(lines) > LINES_SHOWN else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:LINES_SHOWN]))}{more}"
