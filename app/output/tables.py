"""CSV files. Every column with a user's name in it starts with a word of ours, so a spreadsheet
reads it as text."""

import csv
import io
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from pydantic_core import to_json

from app.base.arrays import Array
from app.output.files import replace_text

PLAIN = 1e-4, 1e16  # Python writes the numbers between these with no exponent
TWO_DIGIT_EXPONENTS = 1e-9  # below this it has no exponent to pad with a zero


def as_csv(rows: Iterable[Sequence[object]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def as_text(rows: list[list[str]]) -> str:
    """Aligned columns, for the terminal."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in rows)


def _header(columns: list[str]) -> str:
    """Quoted also where a spreadsheet of another locale would cut a name in two."""
    plain = [" ".join(name.splitlines()) for name in columns]
    quoted = ['"' + n.replace('"', '""') + '"' if set(n) & set(',;"\t') else n for n in plain]
    return ",".join(quoted) + "\n"


def _lines(rows: Array) -> str:
    """The step, and then each number as `repr` has it. JSON is written five times as fast, and is
    spelt alike but for a few ranges."""
    if not len(rows):
        return ""
    sizes, cells = np.abs(rows), rows.astype(object)
    other = ~((sizes < TWO_DIGIT_EXPONENTS) | (sizes >= PLAIN[0]) & (sizes < PLAIN[1]))
    cells[other] = list(map(repr, rows[other].tolist()))
    cells[:, 0] = rows[:, 0].astype(int)
    text = to_json(cells.tolist())[2:-2].replace(b"],[", b"\n").replace(b'"', b"")
    return text.decode() + "\n"


def write_table(path: Path, columns: list[str], rows: Array) -> None:
    replace_text(path, _header(columns) + _lines(rows))


def write_columns(path: Path, columns: Mapping[str, Array]) -> None:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    replace_text(path, _header(list(columns)) + as_csv(rows))


def append_rows(path: Path, rows: Array) -> None:
    """All of them or none, so that a full disk leaves no half row."""
    size = path.stat().st_size
    try:
        with path.open("a", encoding="utf-8") as file:
            file.write(_lines(rows))
    except OSError:
        os.truncate(path, size)
        raise
