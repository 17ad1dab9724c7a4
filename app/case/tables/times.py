"""A column of times as numbers: plain ones as they stand, dates and clock times from an origin.

Clock times count from 0 if they are headed as a duration, such as "Elapsed", or go beyond 24:00.
Under a header "mm:ss" they are minutes and seconds. Years of two digits follow one another, from
near `origin` or else near 2000.
"""

import re
from datetime import datetime

import pandas as pd

from app.base.clock import DAY, SECONDS_IN, Calendar
from app.base.errors import InputError, shorten
from app.case.tables import headers, stamps
from app.case.tables.cells import Kind, Notify, by_pattern, kinds_of, refuse
from app.case.tables.layout import ROWS_ADVICE, Layout
from app.case.tables.numbers import numbers_in
from app.case.tables.source import Source

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", "(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
# Numbers that can hardly be anything but dates, and those that need a header to say so.
_SURE_DATES = {
    rf"{_YEAR}{_MONTH}{_DAY}": "%Y%m%d",
    rf"{_YEAR}{_MONTH}{_DAY}[0-2]\d": "%Y%m%d%H",
    rf"{_YEAR}{_MONTH}{_DAY}[0-2]\d[0-5]\d": "%Y%m%d%H%M",
    rf"{_YEAR}{_MONTH}{_DAY}[0-2]\d[0-5]\d[0-5]\d": "%Y%m%d%H%M%S",
    rf"(?!.*00$)(?:0?[1-9]|1[0-2])\.{_YEAR}": "%m.%Y",  # but not 1.2000
}
_HEADED_DATES = {rf"{_YEAR}{_MONTH}": "%Y%m", rf"(?:0?[1-9]|1[0-2])\.{_YEAR}": "%m.%Y"}
# The letters of a header such as YYYYMMDD, as `strptime` has them.
_CODES = {"hhmm": "%H%M", "yyyy": "%Y", "yy": "%y", "mm": "%m", "dd": "%d", "hh": "%H", "ss": "%S"}
_UNIX = datetime(1970, 1, 1)
_CENTURY = datetime(2000, 1, 1)  # without an origin, a first year of two digits lies near this
_FINER = [("hour", 24), ("minute", 59), ("second", 60)]  # columns after a date, and their limits
_LONGEST_SPAN = 1e12  # seconds, whose microseconds still fit into 64 bits


class TimeColumn:
    """The `times` of some rows, in `unit`. If they are converted, `conversion` says how."""

    def __init__(
        self,
        layout: Layout,
        parts: pd.DataFrame,
        source: Source,
        sign: str,
        notify: Notify,
    ) -> None:
        """Read the time from `parts`, the columns into which it is parted."""
        self._layout, self._source, self._sign, self._notify = layout, source, sign, notify
        self._heading = layout.heading(parts.columns[0])
        self._example = parts.iloc[0, 0]
        self.conversion, self.unit = "", source.unit
        self.calendar: Calendar | None = None
        self.times = self._read([parts[column] for column in parts])

    def _read(self, parts: list[pd.Series]) -> pd.Series:
        """Read the times. All but plain numbers are first spelt as a date, a clock time or both."""
        if pattern := self._source.pattern:
            return self._of_stamps(_spelt(_joined(parts), pattern), 0.0)
        if len(parts) == 2 and headers.mentions(self._layout.name(parts[1].name), "doy|day"):
            return self._of_stamps(_spelt(_joined(parts), "%Y-%j"), 0.0)
        first = parts[0].iloc[0]
        is_complete = ":" in first or (len(first) > len("2024") and not first.isalpha())
        count = 1 if is_complete else len(("year", "month", "day"))
        texts = _parted_by("-", parts[:count])
        if _common_kind(texts, first) == Kind.NUMBER:
            if (dates := self._disguised(texts)) is not None:
                texts = dates
            elif len(parts) == 1:
                return self._of_numbers(numbers_in(texts, self._sign))
        return self._of_stamps(*self._with_finer_parts(texts, parts[count:]))

    def _with_finer_parts(
        self, texts: pd.Series, parts: list[pd.Series]
    ) -> tuple[pd.Series, pd.Series | float]:
        """Append clock times and zones to the texts, and sum the other columns as seconds."""
        seconds = 0.0
        for place, part in enumerate(parts):
            awaits_clock = place == 0 and ":" not in texts.iloc[0]
            if kinds_of(part[:1]).iloc[0] != Kind.NUMBER or part.str.match("[-+]").all():
                texts = texts + " " + part
            elif awaits_clock and part.str.fullmatch(r"\d{3,6}").any():  # as 930 or 093000
                digits = len("hhmmss" if part.str.len().max() > len("hhmm") else "hhmm")
                texts = texts + " " + _spelt(part.str.zfill(digits), "%H%M%S"[:digits])
            else:
                seconds += self._in_seconds(part, place)
        return texts, seconds

    def _in_seconds(self, part: pd.Series, place: int) -> pd.Series:
        """Read a column of numbers after a date. Without a unit, they count hours, and so on."""
        numbers, unit = numbers_in(part, self._sign), headers.unit_in(self._layout.name(part.name))
        if unit is None:
            unit, most = _FINER[min(place, len(_FINER) - 1)]
            fault = f'"{{}}" is no {unit}. Name its unit in its header, or give `format`.'
            refuse(part, ~numbers.isin(range(most + 1)), fault)
        return numbers * SECONDS_IN[unit]

    def _disguised(self, texts: pd.Series) -> pd.Series | None:
        """Return the dates or clock times that these numbers stand for, if they do."""
        source, header = self._source, self._heading
        if source.format == "number":
            return None
        if digits := headers.mentions(header, headers.DIGITS):
            pattern = re.sub("|".join(_CODES), lambda letters: _CODES[letters[0]], digits)
            return _spelt(texts.str.zfill(len(digits)), pattern)
        is_date = headers.mentions(header, f"{headers.DATE}|unix|epoch")
        looks = _SURE_DATES | _HEADED_DATES if is_date or source.unit else _SURE_DATES
        for look, pattern in looks.items():
            if re.fullmatch(look, texts.iloc[0]) and texts.str.fullmatch(look).all():
                return _spelt(texts, pattern)
        if is_date and source.unit:
            return self._serial_dates(numbers_in(texts, self._sign))
        return None

    def _serial_dates(self, counts: pd.Series) -> pd.Series | None:
        """Spell a spreadsheet's serial days, or Unix seconds or milliseconds, as dates."""
        # Each has its range (about 1960 to 2100), its zero, and its unit.
        serials = [
            (2e4, 8e4, self._layout.sheet.epoch, DAY),
            (1e8, 4e9, _UNIX, 1),
            (1e11, 4e12, _UNIX, 1e-3),
        ]
        for low, high, zero, seconds in serials:
            if counts.between(low, high).all():
                return (zero + _spans((seconds * counts).round(3))).astype(str).astype(object)
        return None

    def _of_numbers(self, numbers: pd.Series) -> pd.Series:
        """Count plain numbers from the origin, and convert them from the unit in their header."""
        unit, origin, own = self._source.unit, self._source.origin, headers.unit_in(self._heading)
        if isinstance(origin, str):
            raise InputError("the times are plain numbers, so `origin` must be a number too.")
        self.unit, numbers = unit or own, numbers - (origin or 0.0)
        if unit and own:
            self.conversion = f"converted from {own}s to {unit}s" if own != unit else ""
            return numbers * (SECONDS_IN[own] / SECONDS_IN[unit])
        if unit:
            self._notify(f"the times are plain numbers, and are taken to be {unit}s already.")
        return numbers

    def _of_stamps(self, texts: pd.Series, finer: pd.Series | float) -> pd.Series:
        """Count dates or clock times from the origin. Further columns add the seconds `finer`."""
        texts = texts.str.replace(r"(?<=\d{8}T\d\d)(\d\d)(\d\d)?", _with_colons, regex=True)
        fields = stamps.fields_of(texts)
        if fields.date.notna().all():
            seconds = stamps.seconds_in(texts, fields) + finer
            seconds, origin = self._of_dates(texts, fields, seconds)
        else:
            words = headers.words(self._heading)
            has_minutes = re.search(r"\b(?:mm? ss?|min sec|min s|min$)", words)
            no_hours = bool(has_minutes) and not headers.mentions(words, "hh?|hrs?|hours?")
            seconds = stamps.seconds_in(texts, fields, no_hours) + finer
            seconds, origin = self._of_clock(texts, seconds, no_hours)
        if self.unit is None:
            plain = ' If they are plain numbers, give format = "number".'
            raise InputError(
                f'times such as "{shorten(self._example)}" are dates or clock times. Give the unit '
                f'of time that the case uses, as in unit = "day".'
                f"{plain if self._example.isdigit() else ''}"
            )
        self.conversion = f"{self.unit}s from {shorten(origin)}"
        return seconds / SECONDS_IN[self.unit]

    def _of_clock(
        self, texts: pd.Series, seconds: pd.Series, no_hours: bool
    ) -> tuple[pd.Series, str]:
        """Return the seconds from the origin to each clock time, and the origin as text.

        A clock that falls back by over half a day has passed midnight.
        """
        origin, steps = self._source.origin, seconds.diff()
        elapsed = (
            no_hours or seconds.max() > DAY or headers.mentions(self._heading, headers.DURATION)
        )
        if (steps < 0).any() and not elapsed:
            row = self._layout.sheet.quote((steps < 0).idxmax())
            if (steps[steps < 0] < -DAY / 2).all():
                self._notify(f"the clock is taken to pass midnight at {row}.")
                seconds = seconds + DAY * (steps < 0).cumsum()
            else:
                self._notify(f"the clock goes back at {row}. All rows are taken to be of one day.")
        if origin == 0 or (origin is None and (elapsed or seconds.min() == 0)):
            return seconds, "0:00"
        if origin is None:
            first = texts[seconds.idxmin()]
            self._notify(f"t = 0 is put at {first}. Say so with `origin`, or give origin = 0.")
            return seconds - seconds.min(), first
        given = pd.Series([str(origin)], dtype=object)
        if kinds_of(given)[0] != Kind.CLOCK or re.search(":[6-9]", str(origin)):
            raise InputError('the times are clock times, so give origin as in "09:30".')
        return seconds - stamps.seconds_in(given, stamps.fields_of(given))[0], str(origin)

    def _of_dates(
        self, texts: pd.Series, fields: pd.DataFrame, seconds: pd.Series
    ) -> tuple[pd.Series, str]:
        """Return the seconds from the origin to each date, and the origin as text.

        If the day and the month can be read in either order, that must make no difference.
        """
        origin, ahead = self._origin(), stamps.seconds_ahead(texts, fields)
        days = self._possible_days(texts, fields.date, origin)
        if origin and origin.tzinfo:
            if ahead.isna().all():
                raise InputError("origin has a time zone, but the table's times have none.")
            ahead -= origin.utcoffset().total_seconds()
        else:  # it is in the zone of the first row
            ahead = (ahead - ahead.iloc[0]).fillna(0)
        readings = [own + _spans(seconds - ahead) for own in days]
        starts = [origin.tz_localize(None) if origin else own.min() for own in readings]
        spans = [own - start for own, start in zip(readings, starts, strict=True)]
        if not spans[0].equals(spans[-1]):
            raise InputError(
                f'in dates such as "{shorten(texts.iloc[0])}", the day and the month could be '
                "swapped. Give day_first = true or day_first = false."
            )
        if re.fullmatch(r"\d\d?\D+\d\d?\D+\d\d", first := fields.date.iloc[0]):
            self._notify(f'"{first}" is read with its year last. If that is wrong, give `format`.')
        if self.unit:
            self.calendar = Calendar(starts[0].isoformat(), SECONDS_IN[self.unit])
        return spans[0].dt.total_seconds(), str(origin or starts[0]).removesuffix(" 00:00:00")

    def _possible_days(
        self, texts: pd.Series, dates: pd.Series, origin: pd.Timestamp | None
    ) -> list[pd.Series]:
        """Read the dates in each order that `day_first`, a day past the 12th and `origin` allow."""
        orders = [True, False] if self._source.day_first is None else [self._source.day_first]
        days = [stamps.days_in(dates, order, (origin or _CENTURY).year) for order in orders]
        longest = max(days, key=lambda own: own.notna().cummin().sum())
        fault = f'"{{}}" is no date, or not in the order of the others. {stamps.PATTERN_ADVICE}'
        refuse(texts, longest.isna(), fault)
        days = [own for own in days if own.notna().all()]
        return [own for own in days if origin and own.min().date() == origin.date()] or days

    def _origin(self) -> pd.Timestamp | None:
        if (given := self._source.origin) is None:
            return None
        try:
            return pd.Timestamp(datetime.fromisoformat(str(given)))
        except ValueError:
            raise InputError('give origin as in "2024-01-30" or "2024-01-30 09:30".') from None


def _common_kind(texts: pd.Series, example: str) -> Kind:
    """Return the kind of datum that all times are, or refuse the first that is another."""
    kinds = kinds_of(texts)
    may_be_a_date = texts[kinds == Kind.WORD][:1].str.contains(r"\d").any()
    advice = stamps.PATTERN_ADVICE if may_be_a_date else ROWS_ADVICE
    refuse(texts, kinds == Kind.WORD, f'"{{}}" is no time. {advice}')
    refuse(texts, kinds != kinds.iloc[0], f'the time is not written like "{shorten(example)}".')
    return Kind(kinds.iloc[0])


def _parted_by(separator: str, parts: list[pd.Series]) -> pd.Series:
    return sum((separator + part for part in parts[1:]), parts[0])


def _joined(parts: list[pd.Series]) -> pd.Series:
    """Join columns for a pattern: those of digits as in 2024-1-30 09:30, and others by spaces."""
    if not all(part.iloc[0].isdigit() for part in parts):
        return _parted_by(" ", parts)
    date = _parted_by("-", parts[:3])
    clock = [part.str.zfill(2) for part in parts[3:]]
    return date + " " + _parted_by(":", [*clock, "00"][:3]) if clock else date


def _spelt(texts: pd.Series, pattern: str) -> pd.Series:
    """Write what fits a pattern of `strptime` in the usual way."""
    read = by_pattern(texts, pattern)
    refuse(texts, read.isna(), f'"{{}}" does not fit the pattern "{shorten(pattern)}".')
    if "%y" in pattern and read.min().year < _CENTURY.year:  # to strptime, 68 is 2068
        read = read.mask(read.dt.year > _CENTURY.year + 50, read - pd.DateOffset(years=100))
    if read.dt.tz:
        read = read.dt.tz_convert(pd.to_datetime(texts.iloc[0], format=pattern).tz)
    has_date = re.search("%[YymdjbBUWVcx]", pattern)
    return (read if has_date else read.dt.time).astype(str).astype(object)


def _with_colons(clock: re.Match[str]) -> str:
    """Write the minutes and seconds of 20240130T0930 as :30:00."""
    return f":{clock[1]}:{clock[2] or '00'}"


def _spans(seconds: pd.Series) -> pd.Series:
    """Return seconds as durations, to the microsecond."""
    if not seconds.abs().max() < _LONGEST_SPAN:
        raise InputError("the times are too large.")
    return (1e6 * seconds).round().astype("int64").astype("timedelta64[us]")
