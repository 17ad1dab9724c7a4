"""The keys that say where a table is, and how to read it."""

import datetime
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from app.base.errors import InputError, shorten, suggestion

type Column = int | str  # a number from 1, or a header

DAY = 86400.0
YEAR = 365.25 * DAY
SECONDS_IN = {
    "millisecond": 1e-3,
    "second": 1.0,
    "minute": 60.0,
    "hour": 3600.0,
    "day": DAY,
    "week": 7 * DAY,
    "month": YEAR / 12,
    "year": YEAR,
}
_SHORT_UNITS = {
    "ms": "millisecond",
    **dict.fromkeys(("s", "sec", "secs"), "second"),
    **dict.fromkeys(("min", "mins"), "minute"),
    **dict.fromkeys(("h", "hr", "hrs"), "hour"),
    "d": "day",
    "wk": "week",
    **dict.fromkeys(("a", "y", "yr", "yrs"), "year"),
}


@dataclass(frozen=True)
class Source:
    """What is left out is found from the file, or else asked for."""

    file: Path
    sheet: Column | None = None
    rows: tuple[int, int] | None = None
    time: tuple[Column, ...] = ()
    value: tuple[Column, ...] = ()
    sd: Column | float | None = None
    missing: tuple[float | str, ...] | None = None
    decimal: str | None = None
    unit: str | None = None
    origin: float | str | None = None
    day_first: bool | None = None
    format: str | None = None


def unit_named(word: str) -> str | None:
    word = word.strip().casefold()
    return _SHORT_UNITS.get(word) or next((u for u in SECONDS_IN if word in (u, f"{u}s")), None)


def source_from(given: Mapping[str, Any]) -> Source:
    if "file" not in given:
        raise InputError('a table is given as { file = "name.csv" }.')
    checked = {}
    for key, value in given.items():
        if key not in _READERS:
            hint = suggestion(key, KEYS) or f" Known here: {', '.join(KEYS)}."
            raise InputError(f'a table has no key "{shorten(key)}".{hint}')
        read, expected = _READERS[key]
        try:
            checked[key] = read(value)
        except (ValueError, OverflowError):
            raise InputError(f"{key} must be {expected}, not {shorten(repr(value))}.") from None
    return Source(**checked)


def _require[T](condition: object, value: T) -> T:
    if not condition:
        raise ValueError
    return value


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _text(value: Any) -> str:
    return str(_require(isinstance(value, str | Path) and value, value))


def _count(value: Any) -> int:
    return int(_require(type(value) is int and value >= 1, value))


def _number_or_text(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    return float(_require(isinstance(value, int | float) and not isinstance(value, bool), value))


def _column(value: Any) -> Column:
    return _text(value) if isinstance(value, str) else _count(value)


def _columns(value: Any) -> tuple[Column, ...]:
    return tuple(map(_column, _require(_each(value), _each(value))))


def _rows(value: Any) -> tuple[int, int]:
    first, last = map(_count, _each(value))
    return _require(first <= last, (first, last))


def _sd(value: Any) -> Column | float:
    return _require(0 < value < math.inf, value) if isinstance(value, float) else _column(value)


def _origin(value: Any) -> float | str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    origin = _number_or_text(value)
    return _require(isinstance(origin, str) or math.isfinite(origin), origin)


_COLUMNS = "a header, a column's number from 1, or a list of them"
_READERS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "file": (lambda value: Path(_text(value)), "a path"),
    "sheet": (_column, "a name, or a number from 1"),
    "rows": (_rows, "the first and the last line of the data, as in [5, 40]"),
    "time": (_columns, _COLUMNS),
    "value": (_columns, _COLUMNS),
    "sd": (_sd, "a header, a column's number from 1, or a positive number with a point"),
    "missing": (lambda value: tuple(map(_number_or_text, _each(value))), "numbers or words"),
    "decimal": (lambda value: _require(value in (".", ","), value), '"." or ","'),
    "unit": (lambda value: _text(unit_named(_text(value))), f"one of {', '.join(SECONDS_IN)}"),
    "origin": (_origin, "a date, a clock time or a number"),
    "day_first": (lambda value: _require(isinstance(value, bool), value), "true or false"),
    "format": (_text, 'a pattern such as "%Y-%j", or "number"'),
}
KEYS = list(_READERS)
