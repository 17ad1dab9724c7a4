"""Rows of cells from text, in any ordinary dialect of CSV."""

import csv
import re
from collections.abc import Iterator

from app.base.errors import InputError
from app.case.tables.cells import SPREADSHEET_ERROR, TO_ASCII, Kind, Row, is_record, kind_of, sample

SEPARATORS = ";\t|, "  # the earlier wins a tie
MAX_LINE = 100_000  # characters
MOST_LINES_IN_A_CELL = 5

_COMMENT = re.compile(rf"(?!{SPREADSHEET_ERROR})[#%]+", re.IGNORECASE)
_REMARK_AFTER_DATA = re.compile(rf"(?!{SPREADSHEET_ERROR})#.*", re.IGNORECASE)
_REMARK_AFTER_WORDS = re.compile(r"\s#\s.*")
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|])"[^"]+$')


def rows_of(text: str) -> list[Row]:
    """Cut a text into rows. Comments are kept, and marked, since one may be the header."""
    lines = list(_lines(text.translate(TO_ASCII).rstrip("\x1a\0")))
    some = sample([line for _, line in lines if not _COMMENT.match(line.lstrip())])
    separator = max(SEPARATORS, key=lambda separator: _merit(some, separator))
    rows = (_row(number, line, separator) for number, line in lines)
    return [row for row in rows if any(row.cells)]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines. Those that a quoted cell spans are joined."""
    lines, taken = text.split("\n"), 0
    for index, line in enumerate(lines):
        if len(line) > MAX_LINE:
            raise InputError(f"line {index + 1} is longer than {MAX_LINE:,} characters.")
        if index < taken or not line.strip():
            continue
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            following = range(index + 1, min(index + MOST_LINES_IN_A_CELL, len(lines)))
            last = next((i for i in following if lines[i].count('"') % 2), index)
            line, taken = " ".join(lines[index : last + 1]), last + 1
        yield index + 1, line


def _merit(lines: list[str], separator: str) -> tuple[int, int, int]:
    """The right separator finds data in the most lines, and leaves the fewest fragments."""
    records = words = pieces = 0
    for line in lines:
        cells = [cell for cell in _row(0, line, separator).cells if cell]
        if is_record(cells):
            records += 1
            words += sum(kind_of(cell) is Kind.WORD or cell.endswith(",") for cell in cells)
            pieces += len(cells)
    return records, -words, -pieces


def _row(number: int, line: str, separator: str) -> Row:
    text = line.strip()
    if comment := _COMMENT.match(text):
        return Row(number, _split(text[comment.end() :].lstrip(" "), separator), text, True)
    if "#" in line:
        remark = _REMARK_AFTER_DATA if text[0] in "+-.0123456789" else _REMARK_AFTER_WORDS
        line = remark.sub("", line)
    return Row(number, _split(line, separator), text)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = line.split(separator)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            return [line]
    return [cell.strip().strip("'") for cell in cells]
