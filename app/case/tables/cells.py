"""A sheet of cells, and what a cell holds, judged by its look."""

import re
from collections.abc import Callable
from datetime import datetime
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import pandas as pd

from app.base.errors import InputError, shorten

type Notify = Callable[[str], None]  # takes a notice for the user

LONGEST_DATUM = 400  # characters of the largest float, written out in full
# The minus sign of typesetters, and the wide digits and signs of East Asian keyboards.
TO_ASCII = str.maketrans("−０１２３４５６７８９．－＋：", "-0123456789.-+:")
SPREADSHEET_ERROR = r"""#(?:N/A|NV|DIV/0!|VALUE!|WERT!|REF!|NAME\?|NUM!|NULL!)(?![^\s,;|"])"""
GROUP_SIGNS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'’"

_GAP = rf"|n\.?/?[ad]\.?|-?nan|<na>|nat|null|none|missing|[-–—]+|[?.*]|#+|{SPREADSHEET_ERROR}"
_NUMBER = (
    rf"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+|[1-9]\d{{0,2}}(?:[.,{GROUP_SIGNS}]\d{{3}})+(?:[.,]\d+)?)"
    rf"(?:[ed][-+]?\d+)?(?:[{GROUP_SIGNS}]?%)?"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th|\.)?"
_DATES = [
    r"\d{1,4}(?:-\d{1,2}-|/\d{1,2}/|\.\s?\d{1,2}\.\s?)\d{1,4}",
    r"\d{4}[-/]\d{1,2}|\d{1,2}[-/]\d{4}|\d{8}",
    rf"(?:{_DAY}[-/ ]?)?{_MONTH}[-/, ]{{0,2}}\d{{2,4}}",
    rf"{_MONTH}[-/ ]{_DAY}[-/, ]{{1,2}}\d{{2,4}}",
    rf"\d{{4}}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
]
DATE = rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?P<date>{'|'.join(_DATES)})"
CLOCK = (
    r"(?P<hours>\d{1,6}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d))?(?:[.,](?P<fraction>\d+))?"
    r"(?:\s?(?P<half>[ap])\.?m\.?)?"
)
ZONE = r"\s?(?P<zone>[a-z]{1,5})?\s?(?P<offset>[-+]\d\d(?::?\d\d)?)?"
THEN = r"(?:T|_|,?\s+)"  # between a date and its clock time
ANY_CASE = re.IGNORECASE | re.ASCII


class Kind(IntEnum):
    """What a cell seems to hold. From `NUMBER` on, it is a datum."""

    GAP = 0
    WORD = 1
    NUMBER = 2
    DATE = 3  # with or without a clock time
    CLOCK = 4


_LOOKS = {
    Kind.NUMBER: re.compile(_NUMBER, ANY_CASE),
    Kind.GAP: re.compile(_GAP, ANY_CASE),
    Kind.CLOCK: re.compile(CLOCK, ANY_CASE),
    Kind.DATE: re.compile(rf"{DATE}(?:{THEN}{CLOCK}{ZONE})?|\d{{8}}T\d{{4,6}}Z?", ANY_CASE),
}
_DIGITS_ALIKE = str.maketrans("23456789", "1" * 8)  # the patterns tell only 0 from other digits


class Sheet(NamedTuple):
    """Text in rows and columns. Rows are indexed by their line in the file, from 1."""

    cells: pd.DataFrame
    lines: pd.Series  # each row as it stands there
    widths: pd.Series  # how many cells each has, empty ones included
    comments: pd.Series  # whether each is a comment. Its cells are kept: it may be the header
    epoch: datetime = datetime(1899, 12, 30)  # the day 0 of a spreadsheet's serial dates

    def quote(self, line: int) -> str:
        """Name a line for a message."""
        return f'line {line}, "{shorten(self.lines[line].strip())}"'


class RowError(InputError):
    """A fault in one line. The file's name and the line's text are put before it."""

    def __init__(self, line: int, fault: str) -> None:
        super().__init__(fault)
        self.line = line


def refuse(cells: pd.Series, wrong: pd.Series, fault: str) -> None:
    """Raise at the first cell that is wrong. In `fault`, {} stands for its text."""
    if wrong.any():
        line = wrong.idxmax()
        raise RowError(line, fault.replace("{}", shorten(cells[line])))


def by_pattern(texts: pd.Series, pattern: str) -> pd.Series:
    """Read texts by a pattern of `strptime`, with NaT where they do not fit. An hour may be 24."""
    texts = texts.where(texts.str.contains(r"\d"))  # pandas would take "today"
    zoned = "%z" in pattern.lower()
    try:
        read, next_day = (
            pd.to_datetime(texts, format=own, errors="coerce", utc=zoned).dt.as_unit("us")
            for own in (pattern, pattern.replace("%H", "24"))
        )
    except (ValueError, re.error) as error:
        raise InputError(f'format "{shorten(pattern)}" is no pattern: {shorten(error)}.') from None
    return read.fillna(next_day + pd.Timedelta(days=1))


def kinds_of(cells: pd.Series, pattern: str | None = None) -> pd.Series:
    """Judge each cell. Words that fit the user's own pattern are dates."""
    codes, looks = pd.factorize(cells.str.translate(_DIGITS_ALIKE))  # few are left to judge
    kinds = pd.Series(np.array([_kind(look) for look in looks], dtype=np.int8)[codes], cells.index)
    if pattern:
        kinds[by_pattern(cells[kinds == Kind.WORD], pattern).dropna().index] = Kind.DATE
    return kinds


def kinds_in(cells: pd.DataFrame, pattern: str | None = None) -> pd.DataFrame:
    """Judge the cells of all columns."""
    kinds = kinds_of(pd.Series(cells.to_numpy().ravel(), dtype=object), pattern)
    return pd.DataFrame(kinds.to_numpy().reshape(cells.shape), cells.index, cells.columns)


def _kind(cell: str) -> Kind:
    fitting = (kind for kind, look in _LOOKS.items() if look.fullmatch(cell))
    return next(fitting, Kind.WORD) if len(cell) <= LONGEST_DATUM else Kind.WORD


def are_records(kinds: pd.DataFrame) -> pd.Series:
    """Tell which rows have data enough for a time and a value."""
    return (kinds >= Kind.NUMBER).sum(axis=1) >= 2


def shapes_of(kinds: pd.DataFrame) -> pd.Series:
    """Return a hash of each row's shape: the column of its first datum, and those of its dates.

    Gaps among the values, and remarks beside them, do not change a row's shape.
    """
    marks = kinds.where(kinds >= Kind.DATE, 0).assign(lead=(kinds >= Kind.NUMBER).idxmax(axis=1))
    return pd.util.hash_pandas_object(marks, index=False)


def longest_run(kinds: pd.DataFrame) -> pd.Index:
    """Return the records of the longest run of one shape. In a tie, the earlier may be a title."""
    if kinds.empty or not (records := are_records(kinds)).any():
        return kinds.index[:0]
    shapes = shapes_of(kinds).where((kinds >= Kind.NUMBER).any(axis=1), 0)
    runs = (shapes != shapes.shift(fill_value=0)).cumsum()[records]
    return runs.index[runs == runs.mode().max()]
