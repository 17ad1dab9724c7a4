"""Numbers with either decimal sign. One convention holds for the whole table."""

import math
import re

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.tables.cells import GROUP_SIGNS, LONGEST_DATUM, Row, RowError

_EITHER = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")  # 1,234 is a thousand, or about one
_OTHER = {".": ",", ",": "."}
_PLAIN = {
    sign: str.maketrans(f"{sign}dD", ".ee", f"{other}{GROUP_SIGNS}%")
    for sign, other in _OTHER.items()
}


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
