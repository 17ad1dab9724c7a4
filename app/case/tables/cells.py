"""Rows of cells, and what a cell holds, judged by its look."""

import re
from collections.abc import Callable, Iterable
from enum import Enum, auto
from typing import NamedTuple

from app.base.errors import InputError, shorten

LONGEST_DATUM = 400  # characters of the largest float, written out in full
_SAMPLE = 200


class Kind(Enum):
    """What a cell seems to hold."""

    NUMBER = auto()
    DATE = auto()  # with or without a clock time
    CLOCK = auto()
    GAP = auto()
    WORD = auto()


DATA = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


class PatternedDate(str):
    """A cell that fits the user's own pattern of a date."""


class Row(NamedTuple):
    """One line of a file or of a sheet, with its number from 1."""

    line: int
    cells: list[str]
    text: str
    is_comment: bool = False

    def cell(self, column: int) -> str:
        """Return the text in a column, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return f'line {self.line}, "{shorten(self.text)}"'


type Timed = list[tuple[Row, str]]  # rows, each with the text of its time
type Notify = Callable[[str], None]  # takes a notice for the user


class RowError(InputError):
    """A fault in one line. The file's name is put before it."""

    def __init__(self, row: Row, fault: str) -> None:
        super().__init__(f"{row}: {fault}")


# The minus sign of typesetters, and the wide digits and signs of East Asian keyboards.
TO_ASCII = str.maketrans("−０１２３４５６７８９．－＋：", "-0123456789.-+:")
SPREADSHEET_ERROR = r"""#(?:N/A|NV|DIV/0!|VALUE!|WERT!|REF!|NAME\?|NUM!|NULL!)(?![^\s,;|"])"""
_GAP = re.compile(
    rf"|n\.?/?[ad]\.?|-?nan|<na>|nat|null|none|missing|[-–—]+|[?.*]|{SPREADSHEET_ERROR}",
    re.IGNORECASE,
)
GROUP_SIGNS = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'’"
_NUMBER = re.compile(
    r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+"
    rf"|[1-9][0-9]{{0,2}}(?:[.,{GROUP_SIGNS}][0-9]{{3}})+(?:[.,][0-9]+)?)"
    rf"(?:[eEdD][-+]?[0-9]+)?(?:[{GROUP_SIGNS}]?%)?"
)

_CLOCK_TIME = r"[0-9]{1,6}:[0-9]{2}(?::[0-9]{2})?(?:[.,][0-9]+)?(?:\s?[ap]\.?m\.?)?"
_ZONE = r"\s?(?:Z|UTC|GMT|[A-Z]{1,3}[SD]?T)?\s?(?:[-+][0-9]{2}(?::?[0-9]{2})?)?"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}\.?"
_DAY = r"[0-9]{1,2}(?:st|nd|rd|th|\.)?"
_DATE = "|".join(
    [
        r"[0-9]{1,4}(?:-[0-9]{1,2}-|/[0-9]{1,2}/|\.\s?[0-9]{1,2}\.\s?)[0-9]{1,4}",
        r"[0-9]{4}[-/][0-9]{1,2}|[0-9]{1,2}[-/][0-9]{4}",
        rf"(?:{_DAY}[-/ ]?)?{_MONTH}[-/, ]{{0,2}}[0-9]{{2,4}}",
        rf"{_MONTH}[-/ ]{_DAY}[-/, ]{{1,2}}[0-9]{{2,4}}",
        rf"[0-9]{{4}}[-/ ]{_MONTH}(?:[-/ ]{_DAY})?",
    ]
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{0,6},? )?"
STAMP = re.compile(
    rf"{_WEEKDAY}(?P<date>{_DATE})(?:(?:T|_|,?\s+)(?P<clock>{_CLOCK_TIME}{_ZONE}))?", re.IGNORECASE
)
_COMPACT_STAMP = re.compile(r"[0-9]{8}T[0-9]{4,6}Z?")
_CLOCK = re.compile(_CLOCK_TIME, re.IGNORECASE)
_DIGITS_ALIKE = bytes.maketrans(b"23456789", b"1" * 8)


def kind_of(cell: str) -> Kind:
    """Judge a cell by its look alone."""
    if isinstance(cell, PatternedDate):
        return Kind.DATE
    if len(cell) > LONGEST_DATUM:
        return Kind.WORD
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    if _GAP.fullmatch(cell):
        return Kind.GAP
    if _CLOCK.fullmatch(cell):
        return Kind.CLOCK
    return Kind.DATE if STAMP.fullmatch(cell) or _COMPACT_STAMP.fullmatch(cell) else Kind.WORD


def kinds_in(cells: Iterable[str]) -> set[Kind]:
    """Return the kinds in a column. None tells the digits 1 to 9 apart, so few cells are read."""
    looks = {(type(c), c.encode(errors="surrogatepass").translate(_DIGITS_ALIKE)): c for c in cells}
    return set(map(kind_of, looks.values()))


def is_datum(cell: str) -> bool:
    """Tell whether a cell holds a number, a date or a clock time."""
    return kind_of(cell) in DATA


def is_record(cells: list[str]) -> bool:
    """Tell whether a row has data enough for a time and a value."""
    return sum(map(is_datum, cells)) >= 2


def sample[T](items: list[T]) -> list[T]:
    """Pick items from all along a list: enough to judge a table's form, however long it is."""
    return items[:: 1 + len(items) // _SAMPLE]
