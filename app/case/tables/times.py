"""A column of times as numbers: plain ones as they stand, dates and clock times from an origin."""

import datetime
import re
from collections.abc import Callable

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.tables import dates, headers
from app.case.tables.cells import Kind, RowError, kind_of, kinds_in
from app.case.tables.dates import Cells
from app.case.tables.numbers import number_in, plain_numbers
from app.case.tables.source import DAY, SECONDS_IN, Source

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
    (2e4, 8e4, datetime.datetime(1899, 12, 30), DAY),  # spreadsheets
    (1e8, 4e9, datetime.datetime(1970, 1, 1), 1.0),  # Unix
    (1e11, 4e12, datetime.datetime(1970, 1, 1), 1e-3),
]


class TimeColumn:
    """`times` are in the case's unit. `counted` says from where, if they are dates or clocks."""

    def __init__(
        self, cells: Cells, header: str, source: Source, sign: str, notify: Callable[[str], None]
    ) -> None:
        self._cells, self._header, self._source, self._notify = cells, header, source, notify
        self.counted = ""
        self.times = self._read(sign)

    def _read(self, sign: str) -> Array:
        cells, source = self._cells, self._source
        if source.format not in (None, "number"):
            return self._by_pattern(cells, str(source.format))
        kind = kind_of(cells[0][1])
        texts = [text for _, text in cells]
        if kinds_in(texts) != {kind}:
            row = next(row for row, text in cells if kind_of(text) is not kind)
            raise RowError(row, f'the time is not written like "{shorten(texts[0])}".')
        if kind is Kind.DATE:
            return self._from_origin(dates.moments(cells, source.day_first, self._notify))
        if kind is Kind.CLOCK:
            return self._of_clock(self._clock_seconds())
        if source.format is None and (digits := headers.pattern_in(self._header)):
            padded = [(row, text.zfill(len(digits))) for row, text in cells]
            return self._by_pattern(padded, re.sub("|".join(_CODES), _code, digits))
        if source.format is None and (pattern := self._pattern_by_look()):
            return self._by_pattern(cells, pattern)
        if (numbers := plain_numbers(texts, sign)) is None:
            numbers = np.array([number_in(row, text, sign) for row, text in cells])
        return self._of_numbers(numbers)

    def _pattern_by_look(self) -> str | None:
        headed = self._source.unit or headers.names_a_date(self._header)
        for look, pattern in (_SURE_DATES | (_HEADED_DATES if headed else {})).items():
            if all(re.fullmatch(look, text) for _, text in self._cells):
                return pattern
        return None

    def _by_pattern(self, cells: Cells, pattern: str) -> Array:
        read = dates.by_pattern(cells, pattern)
        if re.search("%[YymdjbBUWVcx]", pattern):
            return self._from_origin(read)
        midnight = read[0].replace(hour=0, minute=0, second=0, microsecond=0)
        return self._of_clock(np.array([(each - midnight).total_seconds() for each in read]))

    def _of_numbers(self, numbers: Array) -> Array:
        unit, origin = self._source.unit, self._source.origin
        if unit and self._source.format is None and headers.names_a_date(self._header):
            for low, high, zero, seconds in _SERIALS:
                if low < numbers.min() and numbers.max() < high:
                    counts = np.round(
                        seconds * numbers, 3
                    ).tolist()  # spreadsheets keep milliseconds
                    spans = (datetime.timedelta(seconds=count) for count in counts)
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

    def _clock_seconds(self) -> Array:
        words = headers.words(self._header)
        minutes_first = bool(re.search(r"(?<!hh )(?<!h )\b(?:mm? ss?|min sec|min s|min$)", words))
        seconds = []
        for row, text in self._cells:
            try:
                seconds.append(dates.clock_seconds(text, minutes_first))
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
            start = 0.0 if origin == 0 else dates.clock_seconds(str(origin))
        except (ValueError, OverflowError):
            raise InputError('the times are clock times, so give origin as in "09:30".') from None
        return self._in_unit(seconds - start, str(origin or "0:00"))

    def _from_origin(self, read: list[datetime.datetime]) -> Array:
        zone = read[0].tzinfo
        for (row, _), each in zip(self._cells, read, strict=True):
            if (each.tzinfo is None) != (zone is None):
                raise RowError(row, "some times have a zone, and some have none.")
        origin = min(read) if self._source.origin is None else self._origin(zone)
        seconds = np.array([(each - origin).total_seconds() for each in read])
        return self._in_unit(seconds, origin.isoformat(" ").removesuffix(" 00:00:00"))

    def _origin(self, zone: datetime.tzinfo | None) -> datetime.datetime:
        """An origin without a zone is in that of the first row."""
        try:
            origin = datetime.datetime.fromisoformat(str(self._source.origin))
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


def _code(letters: re.Match[str]) -> str:
    return _CODES[letters[0]]
