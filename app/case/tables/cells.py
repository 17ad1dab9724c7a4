"""What a cell holds, judged by its look, and numbers with either decimal sign."""

import math
import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten

LONGEST_DATUM = 400  # characters of the largest float, written out in full
_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand, or about one
_OTHER = {".": ",", ",": "."}


class Kind(Enum):
    NUMBER = auto()
    DATE = auto()  # with or without a clock time
    CLOCK = auto()
    GAP = auto()
    WORD = auto()


DATA = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)


class PatternedDate(str):
    """A cell that fits the user's own pattern of a date."""


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def __str__(self) -> str:
        return f'line {self.line}, "{shorten(self.text)}"'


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
_PLAIN = {
    sign: str.maketrans(f"{sign}dD", ".ee", f"{other}{GROUP_SIGNS}%")
    for sign, other in _OTHER.items()
}
_NUMBER = re.compile(
    r"[-+]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+"
    rf"|[1-9][0-9]{{0,2}}(?:[.,{GROUP_SIGNS}][0-9]{{3}})+(?:[.,][0-9]+)?)"
    rf"(?:[eEdD][-+]?[0-9]+)?(?:[{GROUP_SIGNS}]?%)?"
)

CLOCK = r"[0-9]{1,6}:[0-9]{2}(?::[0-9]{2})?(?:[.,][0-9]+)?(?:\s?[ap]\.?m\.?)?"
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
    rf"{_WEEKDAY}(?P<date>{_DATE})(?:(?:T|_|,?\s+)(?P<clock>{CLOCK}{_ZONE}))?", re.IGNORECASE
)
_COMPACT_STAMP = re.compile(r"[0-9]{8}T[0-9]{4,6}Z?")
_CLOCK = re.compile(CLOCK, re.IGNORECASE)
_DIGITS_ALIKE = bytes.maketrans(b"23456789", b"1" * 8)


def kind_of(cell: str) -> Kind:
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
    """No kind tells the digits 1 to 9 apart, so few cells of a long column need a look."""
    looks = {(type(c), c.encode(errors="surrogatepass").translate(_DIGITS_ALIKE)): c for c in cells}
    return set(map(kind_of, looks.values()))


def is_datum(cell: str) -> bool:
    return kind_of(cell) in DATA


def spread[T](items: list[T], count: int = 200) -> list[T]:
    """Items from all along a list: enough to judge a table's form, however long it is."""
    return items[:: 1 + len(items) // count]


def decimal_sign(numbers: list[str], semicolons: bool) -> str:
    """A lone comma is a decimal one, unless it or a point may part thousands."""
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


def plain_numbers(cells: list[str], sign: str) -> Array | None:
    """A whole column at once, if it has nothing but digits, signs and exponents."""
    short = max(map(len, cells), default=0) <= LONGEST_DATUM
    if not (short and re.fullmatch(f"[-+0-9eE{sign}]*", "".join(cells))):
        return None
    try:
        values = np.array([float(cell.replace(sign, ".")) for cell in cells])
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def number_in(row: Row, cell: str, sign: str) -> float:
    """The value of a cell that looks like a number. 12 % is 0.12, as in a spreadsheet."""
    whole, _, fraction = cell.partition(sign)
    grouped = _OTHER[sign] in whole
    if re.search("[.,]", fraction) or (grouped and not _is_grouped(whole)):
        raise RowError(row, f'"{shorten(cell)}" is no number where "{sign}" marks decimals.')
    value = float(cell.translate(_PLAIN[sign]))
    if not abs(value) < math.inf:
        raise RowError(row, "a number is too large.")
    return value / 100 if cell.endswith("%") else value


def _is_grouped(whole: str) -> bool:
    return bool(re.fullmatch(r"[-+]?[1-9][0-9]{0,2}(?:[.,][0-9]{3})+\s?%?", whole))
