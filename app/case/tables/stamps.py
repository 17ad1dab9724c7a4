"""Dates and clock times as they are written. pandas reads them, by patterns that allow no guess."""

import re

import numpy as np
import pandas as pd

from app.base.clock import DAY
from app.case.tables.cells import ANY_CASE, CLOCK, DATE, THEN, ZONE, by_pattern, refuse

_STAMP = rf"^(?:{DATE}(?:{THEN}|$))?(?:{CLOCK}{ZONE})?$"
HOURS_AHEAD = {
    **{"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1},
    **{"CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
}
_PLAIN_PATTERNS = [
    "%Y %m %d",
    "%Y%m%d",
    "%Y %m",
    "%m %Y",
    "%d %b %Y",
    "%b %d %Y",
    "%Y %b %d",
    "%Y %b",
    "%b %Y",
]
_SHORT_YEAR = r"^((?:\d\d?|[a-z]+) (?:\d\d?|[a-z]+) )(\d\d)$"
PATTERN_ADVICE = 'Give its pattern, with the year, as in format = "%d %b %y".'


def fields_of(texts: pd.Series) -> pd.DataFrame:
    """Part each text into its date, the fields of its clock time, and its zone."""
    fields = texts.str.extract(_STAMP, flags=ANY_CASE).astype(object)
    refuse(texts, fields.date.isna() & fields.hours.isna(), f'"{{}}" is no time. {PATTERN_ADVICE}')
    return fields


def days_in(dates: pd.Series, day_first: bool, near_year: int) -> pd.Series:
    """Read dates, with NaT for any that cannot be. Years of two digits lie near `near_year`."""
    codes, distinct = pd.factorize(dates)
    plain = pd.Series([_plain(date) for date in distinct], dtype=object)
    front, short = (part for _, part in plain.str.extract(_SHORT_YEAR).dropna().items())
    if len(short):
        plain[short.index] = front + _full_years(short.astype(int), near_year).astype(str)
    days = by_pattern(plain, "%d %m %Y" if day_first else "%m %d %Y")
    for pattern in _PLAIN_PATTERNS:
        if days.hasnans:
            days = days.fillna(by_pattern(plain[days.isna()], pattern))
    return days.take(codes).set_axis(dates.index)


def _full_years(short: pd.Series, near_year: int) -> pd.Series:
    """Give years of two digits their centuries. The earliest is the one after the widest gap."""
    years = np.unique(short)
    earliest = np.roll(years, -1)[np.diff(years, append=years[0] + 100).argmax()]
    earliest += 100 * round((near_year - earliest) / 100)
    return earliest + (short - earliest) % 100


def _plain(date: str) -> str:
    """Write "1st February, 2024" as "1 feb 2024"."""
    parts = re.findall(r"\d+|[a-z]{3,}", date.lower())
    return " ".join(part if part.isdigit() else part[:3] for part in parts)


def seconds_in(texts: pd.Series, fields: pd.DataFrame, minutes_first: bool = False) -> pd.Series:
    """Read h:mm or h:mm:ss, with any number of hours. 1:30.5 is minutes and seconds."""
    hours, minutes, seconds = (
        fields[part].astype(float) for part in ("hours", "minutes", "seconds")
    )
    fraction, half = ("0." + fields.fraction.fillna("0")).astype(float), fields.half.fillna("")
    no_hours = seconds.isna() & (minutes_first | fields.fraction.notna()) & (half == "")
    wrong = (minutes >= 60) | (seconds >= 60) | (fields.date.notna() & ((hours > 24) | no_hours))
    refuse(texts, wrong | (half.isin(["a", "A"]) & (hours > 12)), '"{}" is no clock time.')
    hours = hours.mask(half != "", hours % 12 + 12 * half.isin(["p", "P"]))
    whole = (3600 * hours + 60 * minutes + seconds.fillna(0)).mask(no_hours, 60 * hours + minutes)
    return whole.fillna(0) + fraction


def seconds_ahead(texts: pd.Series, fields: pd.DataFrame) -> pd.Series:
    """Return how far each time's zone is ahead of UTC, or NaN. An offset outranks a name."""
    offsets = {text: _offset(text) for text in fields.offset.dropna().unique()}
    named = 3600 * fields.zone.fillna("").str.upper().map(HOURS_AHEAD).astype(float)
    ahead = fields.offset.map(offsets).astype(float).fillna(named)
    fault = "write the zone {} as an offset, such as +01:00, or remove it."
    refuse(fields.zone, fields.zone.notna() & ahead.isna(), fault)
    refuse(texts, ahead.abs() >= DAY, "its zone is over a day away.")
    refuse(texts, ahead.isna() != ahead.isna().iloc[0], "some times have a zone, and some none.")
    return ahead


def _offset(text: str) -> int:
    """Return the seconds of an offset such as +01, -0330 or +05:45."""
    minutes = 60 * int(text[1:3]) + int(text[3:].lstrip(":") or 0)
    return 60 * minutes * (-1 if text[0] == "-" else 1)
