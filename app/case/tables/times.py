"""A column of times as numbers: plain ones as they stand, dates and clock times from an origin."""

import re
import warnings
from datetime import date, datetime, time, timedelta, tzinfo
from functools import lru_cache

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.tables import headers
from app.case.tables.cells import (
    STAMP,
    Kind,
    Notify,
    PatternedDate,
    Row,
    RowError,
    Timed,
    kind_of,
    kinds_in,
)
from app.case.tables.numbers import numbers_in
from app.case.tables.source import DAY, SECONDS_IN, Source

_DAY_AND_MONTH = re.compile(r"([0-9]{1,2})[-/.]\s?([0-9]{1,2})[-/.]\s?([0-9]{2}|[0-9]{4})")
_MONTH_AND_YEAR = re.compile(r"([0-9]{1,2})[-/.]([0-9]{4})")
_HOURS_AHEAD = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2}  # others are used twice over
_FORMAT_ADVICE = 'Give its pattern, as in format = "%d %b %y".'
_YEAR, _MONTH, _DAY = "(?:19|20)[0-9]{2}", "(?:0[1-9]|1[0-2])", "(?:0[1-9]|[12][0-9]|3[01])"
_MONTH_DOT_YEAR = rf"(?:0?[1-9]|1[0-2])\.{_YEAR}"
# Numbers that can hardly be anything but dates, and those that need a header to say so.
_SURE_DATES = {
    _YEAR + _MONTH + _DAY: "%Y%m%d",
    _YEAR + _MONTH + _DAY + "[0-2][0-9]": "%Y%m%d%H",
    _YEAR + _MONTH + _DAY + "[0-2][0-9][0-5][0-9]": "%Y%m%d%H%M",
    _YEAR + _MONTH + _DAY + "[0-2][0-9](?:[0-5][0-9]){2}": "%Y%m%d%H%M%S",
    rf"(?!.*00$){_MONTH_DOT_YEAR}": "%m.%Y",  # but not 1.2000
}
_HEADED_DATES = {_YEAR + _MONTH: "%Y%m", _MONTH_DOT_YEAR: "%m.%Y"}
_CODES = {"hhmm": "%H%M", "yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d", "hh": "%H", "ss": "%S"}
# Counts that stand for dates: their range (about 1960 to 2100), their zero, and seconds in one.
_SERIALS = [
    (2e4, 8e4, datetime(1899, 12, 30), DAY),  # spreadsheets
    (1e8, 4e9, datetime(1970, 1, 1), 1.0),  # Unix
    (1e11, 4e12, datetime(1970, 1, 1), 1e-3),
]


def _moments(cells: Timed, day_first: bool | None, notify: Notify) -> list[datetime]:
    """A day past the 12th settles the order. Without one, it must not matter, or be given."""
    doubtful = next((text for _, text in cells if _DAY_AND_MONTH.match(text)), None)
    orders = [True, False] if day_first is None and doubtful else [bool(day_first)]
    readings, faults = [], []
    for order in orders:
        read: list[datetime] = []
        for row, text in cells:
            try:
                read.append(_moment(text, order))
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


def _durations(read: list[datetime]) -> list[timedelta]:
    return [each.replace(tzinfo=None) - read[0].replace(tzinfo=None) for each in read]


def _moment(text: str, day_first: bool) -> datetime:
    """The two halves are read apart, so that a logger's many rows repeat what is known."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        stamp = STAMP.fullmatch(text)
    if not stamp:
        raise ValueError(f"its form is unknown. {_FORMAT_ADVICE}")
    clock = stamp["clock"] or "0:00"
    if re.fullmatch("24:00(:00)?", clock):  # how loggers write the end of a day
        return _moment(stamp["date"], day_first) + timedelta(days=1)
    return datetime.combine(_date(stamp["date"], day_first), _time_of_day(clock))


@lru_cache(maxsize=4096)
def _date(text: str, day_first: bool) -> date:
    if fields := _MONTH_AND_YEAR.fullmatch(text):
        return date(int(fields[2]), int(fields[1]), 1)
    fields = _DAY_AND_MONTH.fullmatch(text)
    day_first = day_first if fields else not text[:4].isdigit()
    one, other = (_parse(text, year, day_first).date() for year in (2000, 2004))
    if one != other:
        raise ValueError(f"its year is missing or in doubt. {_FORMAT_ADVICE}")
    if fields and one.day != int(fields[1 if day_first else 2]):  # dateutil swaps them to succeed
        raise ValueError(f"not with the {'day' if day_first else 'month'} first, as in the others.")
    if not fields and re.fullmatch(r"[0-9]{4}\D+[0-9]+\D+[0-9]+", text):
        return date(*map(int, re.findall("[0-9]+", text)))
    return one


@lru_cache(maxsize=4096)
def _time_of_day(text: str) -> time:
    return _parse(text.upper(), 2000, day_first=False).timetz()


def _parse(text: str, default_year: int, day_first: bool) -> datetime:
    from dateutil import parser

    def zone(name: str | None, offset: int | None) -> int | None:
        if abs(offset or 0) >= DAY:
            raise ValueError("its zone is over a day away.")
        if offset is None and name and name not in _HOURS_AHEAD:
            raise ValueError(f"write the zone {name} as an offset, such as +01:00, or remove it.")
        return 3600 * _HOURS_AHEAD[name] if offset is None and name else offset

    text = re.sub(r"(?:UTC|GMT)\s?(?=[-+])", "", text)  # dateutil would turn the offset's sign
    default = datetime(default_year, 1, 1)
    with warnings.catch_warnings(action="ignore"):
        read: datetime = parser.parse(text, default=default, dayfirst=day_first, tzinfos=zone)
    return read


def marked(row: Row, pattern: str) -> Row:
    """Return the row with its dates recognised, where only the user knows their form."""
    cells = [
        PatternedDate(cell) if kind_of(cell) is Kind.WORD and _fitted(cell, pattern) else cell
        for cell in row.cells
    ]
    return row._replace(cells=cells)


def _fitted(text: str, pattern: str) -> datetime | None:
    try:
        return datetime.strptime(text, pattern)
    except (ValueError, re.error):
        return None


def _clock_seconds(text: str, minutes_first: bool = False) -> float:
    """h:mm or h:mm:ss, with any number of hours. 1:30.5 is minutes and seconds."""
    if re.search("[ap]", text, re.IGNORECASE):
        clock = _time_of_day(text)
        return 3600 * clock.hour + 60 * clock.minute + clock.second + 1e-6 * clock.microsecond
    parts = [float(part.replace(",", ".")) for part in text.split(":")]
    if not 2 <= len(parts) <= 3 or max(parts[1:]) >= 60:
        raise ValueError("minutes and seconds must be below 60.")
    if len(parts) == 2:
        parts = [0, *parts] if minutes_first or re.search("[.,]", text) else [*parts, 0]
    hours, minutes, seconds = parts
    return 3600 * hours + 60 * minutes + seconds


class TimeColumn:
    """A column's `times` in the case's unit. For dates and clocks, `counted` says from when."""

    def __init__(
        self, cells: Timed, header: str, source: Source, sign: str, notify: Notify
    ) -> None:
        self._cells, self._header, self._source, self._notify = cells, header, source, notify
        self.counted = ""
        self.times = self._read(sign)

    def _read(self, sign: str) -> Array:
        cells, source = self._cells, self._source
        if source.pattern:
            return self._by_pattern(cells, source.pattern)
        kind = kind_of(cells[0][1])
        texts = [text for _, text in cells]
        if kinds_in(texts) != {kind}:
            row = next(row for row, text in cells if kind_of(text) is not kind)
            raise RowError(row, f'the time is not written like "{shorten(texts[0])}".')
        if kind is Kind.DATE:
            return self._from_origin(_moments(cells, source.day_first, self._notify))
        if kind is Kind.CLOCK:
            return self._of_clock(self._seconds())
        if source.format is None and (digits := headers.pattern_in(self._header)):
            padded = [(row, text.zfill(len(digits))) for row, text in cells]
            codes = re.sub("|".join(_CODES), lambda letters: _CODES[letters[0]], digits)
            return self._by_pattern(padded, codes)
        if source.format is None and (pattern := self._pattern_by_look()):
            return self._by_pattern(cells, pattern)
        return self._of_numbers(numbers_in([row for row, _ in cells], texts, sign))

    def _pattern_by_look(self) -> str | None:
        headed = self._source.unit or headers.names_a_date(self._header)
        for look, pattern in (_SURE_DATES | (_HEADED_DATES if headed else {})).items():
            if all(re.fullmatch(look, text) for _, text in self._cells):
                return pattern
        return None

    def _by_pattern(self, cells: Timed, pattern: str) -> Array:
        read = []
        for row, text in cells:
            if (fitted := _fitted(text, pattern)) is None:
                fault = f'"{shorten(text)}" does not fit the pattern "{shorten(pattern)}".'
                raise RowError(row, fault)
            read.append(fitted)
        if re.search("%[YymdjbBUWVcx]", pattern):
            return self._from_origin(read)
        midnight = read[0].replace(hour=0, minute=0, second=0, microsecond=0)
        return self._of_clock(np.array([(each - midnight).total_seconds() for each in read]))

    def _of_numbers(self, numbers: Array) -> Array:
        unit, origin = self._source.unit, self._source.origin
        if unit and self._source.format is None and headers.names_a_date(self._header):
            for low, high, zero, seconds in _SERIALS:
                if low < numbers.min() and numbers.max() < high:
                    counts = np.round(seconds * numbers, 3)  # spreadsheets keep milliseconds
                    spans = (timedelta(seconds=count) for count in counts.tolist())
                    return self._from_origin([zero + span for span in spans])
        if isinstance(origin, str):
            raise InputError("the times are plain numbers, so `origin` must be a number too.")
        numbers = numbers - (origin or 0.0)
        if unit and (own := headers.unit_in(self._header)):
            self.counted = f"converted from {own}s to {unit}s" if own != unit else ""
            return numbers * (SECONDS_IN[own] / SECONDS_IN[unit])
        if unit:
            self._notify(f"the times are plain numbers, and are taken to be {unit}s already.")
        return numbers

    def _seconds(self) -> Array:
        words = headers.words(self._header)
        minutes_first = bool(re.search(r"(?<!hh )(?<!h )\b(?:mm? ss?|min sec|min s|min$)", words))
        seconds = []
        for row, text in self._cells:
            try:
                seconds.append(_clock_seconds(text, minutes_first))
            except (ValueError, OverflowError):
                raise RowError(row, f'"{shorten(text)}" is no clock time.') from None
        return np.array(seconds)

    def _of_clock(self, seconds: Array) -> Array:
        """A clock that falls back by over half a day has passed midnight."""
        steps, origin = np.diff(seconds, prepend=seconds[0]), self._source.origin
        back = np.flatnonzero(steps < 0)
        if len(back) and seconds.max() <= DAY:
            row = self._cells[back[0]][0]
            if (steps[back] < -DAY / 2).all():
                self._notify(f"the clock is taken to pass midnight at {row}.")
                seconds = seconds + DAY * np.cumsum(steps < 0)
            else:
                self._notify(f"the clock goes back at {row}. All rows are taken to be of one day.")
        if origin is None:
            return self._in_unit(seconds - seconds.min(), self._cells[seconds.argmin()][1])
        try:
            start = 0.0 if origin == 0 else _clock_seconds(str(origin))
        except (ValueError, OverflowError):
            raise InputError('the times are clock times, so give origin as in "09:30".') from None
        return self._in_unit(seconds - start, str(origin or "0:00"))

    def _from_origin(self, read: list[datetime]) -> Array:
        zone = read[0].tzinfo
        for (row, _), each in zip(self._cells, read, strict=True):
            if (each.tzinfo is None) != (zone is None):
                raise RowError(row, "some times have a zone, and some have none.")
        origin = min(read) if self._source.origin is None else self._origin(zone)
        seconds = np.array([(each - origin).total_seconds() for each in read])
        return self._in_unit(seconds, origin.isoformat(" ").removesuffix(" 00:00:00"))

    def _origin(self, zone: tzinfo | None) -> datetime:
        """An origin without a zone is in that of the first row."""
        try:
            origin = datetime.fromisoformat(str(self._source.origin))
        except ValueError:
            raise InputError('give origin as in "2024-01-30" or "2024-01-30 09:30".') from None
        if origin.tzinfo and not zone:
            raise InputError("origin has a time zone, but the table's times have none.")
        return origin if origin.tzinfo else origin.replace(tzinfo=zone)

    def _in_unit(self, seconds: Array, origin: str) -> Array:
        unit, (_, example) = self._source.unit, self._cells[0]
        if unit is None:
            plain = ' If they are plain numbers, give format = "number".'
            raise InputError(
                f'times such as "{shorten(example)}" are dates or clock times. Give the unit of '
                f'time that the case uses, as in unit = "day".'
                f"{plain if kind_of(example) is Kind.NUMBER else ''}"
            )
        self.counted = f"{unit}s from {shorten(origin)}"
        return seconds / SECONDS_IN[unit]
