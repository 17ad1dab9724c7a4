"""Measured tables of time and value, from CSV in any ordinary dialect."""

import csv
import math
import re
from pathlib import Path

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.text import read_text

MAX_MEGABYTES = 50
_NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][-+]?[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_PLAIN = str.maketrans(",dD", ".ee")  # decimal commas, and Fortran's exponents
_TIME = re.compile(r"(t|time|(second|minute|hour|day|year)s?)\s*([(\[].*)?", re.IGNORECASE)


def read_table(path: Path) -> tuple[Array, Array]:
    """Increasing times, and their values."""
    numbered = enumerate(read_text(path, MAX_MEGABYTES).replace("−", "-").split("\n"), 1)
    lines = [(n, line.split("#")[0].strip()) for n, line in numbered]
    lines = [(n, line) for n, line in lines if line.strip(',;|\t "')]
    separator = _separator(lines[-1][1]) if lines else ","
    rows: list[tuple[float, float]] = []
    header: list[str] = []
    typed: list[str] = []
    for n, line in lines:
        cells = _cells(line, separator)
        if not rows and _is_header(cells):
            header = _cells(line.lstrip("% "), separator)
            continue
        remarks = all(cell[:1].isalpha() for cell in cells[2:])
        if len(cells) < 2 or not remarks or not all(map(_NUMBER.fullmatch, cells[:2])):
            raise InputError(
                f'{path}, line {n}: expected two numbers, time and value, not "{shorten(line)}".'
            )
        typed += cells[:2]
        rows.append((float(cells[0].translate(_PLAIN)), float(cells[1].translate(_PLAIN))))
        if not all(map(math.isfinite, rows[-1])):
            raise InputError(f"{path}, line {n}: a number is too large.")
    _refuse_doubtful_commas(path, typed, separator)
    _refuse_swapped_columns(path, header, rows)
    return _ordered(path, rows)


def _is_header(cells: list[str]) -> bool:
    """It starts with a word. A mistyped time beside a value, as in "O,1", is no header."""
    first = re.split(r"[\s,;|]", cells[0] if cells else "")[0]
    if len(cells) == 2 and _NUMBER.fullmatch(cells[1]):
        return bool(re.fullmatch(r"[tT]?|\D{2,}", cells[0]))
    return not _NUMBER.fullmatch(first)


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line)
    for separator in ";\t|":
        if separator in bare and f",{separator}" not in bare:
            return separator
    spaced_with_decimal_commas = re.fullmatch(r"\S*[^\s,]\s+[^\s,]\S*", bare)
    return "," if "," in bare and not spaced_with_decimal_commas else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]
    while cells and not cells[-1].strip():
        cells.pop()
    return [cell.strip().strip("'") for cell in cells]


def _refuse_doubtful_commas(path: Path, numbers: list[str], separator: str) -> None:
    """A comma in a number is a decimal one, unless it or a point may part thousands."""
    with_comma = [number for number in numbers if "," in number]
    mixed = any("." in number for number in numbers)
    if with_comma and (mixed or (separator != ";" and all(map(_THOUSANDS.fullmatch, with_comma)))):
        raise InputError(
            f'{path}: "{shorten(with_comma[0])}" leaves in doubt which sign marks decimals. '
            "Write them with a point, and thousands with no sign."
        )


def _refuse_swapped_columns(path: Path, header: list[str], rows: list[tuple[float, float]]) -> None:
    """The header says so, or else only the second column rises. T may be a temperature."""
    named = [bool(_TIME.fullmatch(cell)) and not re.match(r"T\b", cell) for cell in header[:2]]
    first, second = np.diff(np.reshape(rows, (-1, 2)), axis=0).T
    jumbled = (first > 0).any() and (first < 0).any() and (second > 0).all()
    if named == [False, True] or (jumbled and not any(named)):
        raise InputError(f"{path} seems to have the time in its second column. Put it first.")


def _ordered(path: Path, rows: list[tuple[float, float]]) -> tuple[Array, Array]:
    if len(rows) < 2:
        raise InputError(f"{path} needs at least two rows of time and value.")
    table = np.unique(rows, axis=0)
    repeated = table[1:, 0][np.diff(table[:, 0]) == 0]
    if len(repeated):
        raise InputError(
            f"{path} has two values for the time {repeated[0]:g}. For a jump, use step(t - t0)."
        )
    return table[:, 0].copy(), table[:, 1].copy()
