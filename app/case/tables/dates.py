"""Dates and clock times as seconds. One order of day and month holds for the whole column."""

import datetime
import re
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import cast

from app.base.errors import InputError, shorten
from app.case.tables.cells import STAMP, Kind, PatternedDate, Row, RowError, kind_of
from app.case.tables.source import DAY

type Cells = list[tuple[Row, str]]

_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[-/.]\s?([0-9]{1,2})[-/.]\s?([0-9]{2}|[0-9]{4})")
_MONTH_AND_YEAR = re.compile(r"([0-9]{1,2})[-/.]([0-9]{4})")
_HOURS_AHEAD = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2}  # others are used twice over
_FORMAT_ADVICE = 'Give its pattern, as in format = "%d %b %y".'


def moments(
    cells: Cells, day_first: bool | None, notify: Callable[[str], None]
) -> list[datetime.datetime]:
    """A day past the 12th settles the order. Without one, it must not matter, or be given."""
    doubtful = next((text for _, text in cells if _DAY_AND_MONTH.match(text)), None)
    orders = [True, False] if day_first is None and doubtful else [bool(day_first)]
    readings, faults = [], []
    for order in orders:
        read: list[datetime.datetime] = []
        for row, text in cells:
            try:
                read.append(moment(text, order))
            except (ValueError, OverflowError) as error:
                faults.append((row, f'"{shorten(text)}" is no date: {shorten(error, 120)}'))
                break
        else:
            readings.append(read)
    if not readings:
        raise RowError(*max(faults, key=lambda fault: fault[0].line))
    if len(readings) == 2 and _durations(readings[0]) != _durations(readings[1]):
        raise InputError(
            f'in dates such as "{shorten(doubtful)}", the day and the month could be swapped. '
            "Give day_first = true or day_first = false."
        )
    if (fields := _DAY_AND_MONTH.fullmatch(cells[0][1].split()[0])) and len(fields[3]) == 2:
        notify(f'"{fields[0]}" is read with its year last. If that is wrong, give `format`.')
    return readings[0]


def _durations(read: list[datetime.datetime]) -> list[datetime.timedelta]:
    return [each.replace(tzinfo=None) - read[0].replace(tzinfo=None) for each in read]


def moment(text: str, day_first: bool) -> datetime.datetime:
    """The two halves are read apart, so that a logger's many rows repeat what is known."""
    try:
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        stamp = STAMP.fullmatch(text)
    if not stamp:
        raise ValueError(f"its form is unknown. {_FORMAT_ADVICE}")
    clock = stamp["clock"] or "0:00"
    if re.fullmatch("24:00(:00)?", clock):  # how loggers write the end of a day
        return moment(stamp["date"], day_first) + datetime.timedelta(days=1)
    return datetime.datetime.combine(_date(stamp["date"], day_first), time_of_day(clock))


@lru_cache(maxsize=4096)
def _date(text: str, day_first: bool) -> datetime.date:
    if fields := _MONTH_AND_YEAR.fullmatch(text):
        return datetime.date(int(fields[2]), int(fields[1]), 1)
    fields = _DAY_AND_MONTH.fullmatch(text)
    day_first = day_first if fields else not text[:4].isdigit()
    one, other = (_parse(text, year, day_first).date() for year in (2000, 2004))
    if one != other:
        raise ValueError(f"its year is missing or in doubt. {_FORMAT_ADVICE}")
    if fields and one.day != int(fields[1 if day_first else 2]):  # dateutil swaps them to succeed
        raise ValueError(f"not with the {'day' if day_first else 'month'} first, as in the others.")
    if not fields and re.fullmatch(r"[0-9]{4}\D+[0-9]+\D+[0-9]+", text):
        return datetime.date(*map(int, re.findall("[0-9]+", text)))
    return one


@lru_cache(maxsize=4096)
def time_of_day(text: str) -> datetime.time:
    return _parse(text.upper(), 2000, day_first=False).timetz()


def _parse(text: str, default_year: int, day_first: bool) -> datetime.datetime:
    from dateutil import parser

    def zone(name: str | None, offset: int | None) -> int | None:
        if abs(offset or 0) >= DAY:
            raise ValueError("its zone is over a day away.")
        if offset is None and name and name not in _HOURS_AHEAD:
            raise ValueError(f"write the zone {name} as an offset, such as +01:00, or remove it.")
        return 3600 * _HOURS_AHEAD[name] if offset is None and name else offset

    text = re.sub(r"(?:UTC|GMT)\s?(?=[-+])", "", text)  # dateutil would turn the offset's sign
    default = datetime.datetime(default_year, 1, 1)
    with warnings.catch_warnings(action="ignore"):
        read = parser.parse(text, default=default, dayfirst=day_first, tzinfos=zone)
    return cast(datetime.datetime, read)


def by_pattern(cells: Cells, pattern: str) -> list[datetime.datetime]:
    read = []
    for row, text in cells:
        if (fitted := _fitted(text, pattern)) is None:
            raise RowError(row, f'"{shorten(text)}" does not fit the pattern "{shorten(pattern)}".')
        read.append(fitted)
    return read


def marked(row: Row, pattern: str) -> Row:
    """The row with its dates recognised, where they have a form that only the user knows."""
    cells = [
        PatternedDate(cell) if kind_of(cell) is Kind.WORD and _fitted(cell, pattern) else cell
        for cell in row.cells
    ]
    return row._replace(cells=cells)


def _fitted(text: str, pattern: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None


def clock_seconds(text: str, minutes_first: bool = False) -> float:
    """h:mm or h:mm:ss, with any number of hours. 1:30.5 is minutes and seconds."""
    if re.search("[ap]", text, re.IGNORECASE):
        clock = time_of_day(text)
        return 3600 * clock.hour + 60 * clock.minute + clock.second + 1e-6 * clock.microsecond
    parts = [float(part.replace(",", ".")) for part in text.split(":")]
    if not 2 <= len(parts) <= 3 or max(parts[1:]) >= 60:
        raise ValueError("minutes and seconds must be below 60.")
    if len(parts) == 2:
        parts = [0, *parts] if minutes_first or re.search("[.,]", text) else [*parts, 0]
    hours, minutes, seconds = parts
    return 3600 * hours + 60 * minutes + seconds
