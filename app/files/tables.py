"""Tables as CSV and as text, and records as JSON.

Every column with a user's name in it starts with a word of ours, so a spreadsheet reads it as text.
"""

import csv
import io
import json
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from app.base.arrays import Array, Record
from app.files.writing import replace_text

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    """Return the rows as CSV, with quotes where they are needed."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_text(rows: list[list[str]]) -> str:
    """Return the rows in aligned columns, for the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def as_json(record: Record) -> str:
    """Return strict JSON, which has null in place of NaN and infinity."""
    finite = json.loads(json.dumps(record), parse_constant=lambda _: None)
    return json.dumps(finite, indent=2) + "\n"


def on_one_line(name: str) -> str:
    """Return a user's name with spaces for its line breaks, as a table has it."""
    return " ".join(name.splitlines())


def as_text_cell(name: str) -> str:
    """Return a user's name so that a spreadsheet does not take it for a formula."""
    line = on_one_line(name)
    return f"'{line}" if line.startswith(_FORMULA_STARTS) else line


def _header(columns: list[str]) -> str:
    """Return a header, quoted also where a spreadsheet of another locale would cut a name."""
    plain = map(on_one_line, columns)
    quoted = ['"' + n.replace('"', '""') + '"' if set(n) & set(',;"\t') else n for n in plain]
    return ",".join(quoted) + "\n"


def _lines(rows: Array) -> str:
    """Return the step and then each number as `repr` has it. No cell needs quotes."""
    return "".join(f"{step:.0f},{','.join(map(repr, rest))}\n" for step, *rest in rows.tolist())


def write_table(path: Path, columns: list[str], rows: Array) -> None:
    """Replace a file by these rows of a series, whose first column is the step."""
    replace_text(path, _header(columns) + _lines(rows))


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    """Replace a file by a table of these columns."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    replace_text(path, _header(list(columns)) + as_csv(rows))


def append_rows(path: Path, rows: Array) -> None:
    """Append all of these rows of a series or none, so that a full disk leaves no half row."""
    size = path.stat().st_size
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(_lines(rows))
    except OSError:
        os.truncate(path, size)
        raise
