"""The units of time, as they are typed and shown, and the dates that times may stand for."""

from datetime import datetime, timedelta
from typing import NamedTuple

DAY = 86_400.0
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
_SPELLINGS = {
    **{spelling: unit for unit in SECONDS_IN for spelling in (unit, f"{unit}s")},
    **dict.fromkeys(("ms", "msec"), "millisecond"),
    **dict.fromkeys(("s", "sec"), "second"),
    "min": "minute",
    **dict.fromkeys(("h", "hr"), "hour"),
    "d": "day",
    "wk": "week",
    **dict.fromkeys(("a", "y", "yr"), "year"),
}
_CASUAL_SPELLINGS = {"secs": "second", "mins": "minute", "hrs": "hour", "yrs": "year"}

SECONDS = {label: SECONDS_IN[_SPELLINGS[label]] for label in ("s", "min", "h", "days", "years")}
"""The length of each unit in which times are shown, by its label."""
FEWEST_UNITS = 3  # a longer unit takes over from this many: 48 h, but 3 days


def unit_named(word: str) -> str | None:
    """Return the key of SECONDS_IN that a word such as "Hrs" stands for, if it stands for one."""
    word = word.strip().casefold()
    return _SPELLINGS.get(word) or _CASUAL_SPELLINGS.get(word)


def time_unit(text: str) -> str | None:
    """Return the key of SECONDS that this text is a proper spelling of, if any."""
    return next((label for label in SECONDS if _SPELLINGS[label] == _SPELLINGS.get(text)), None)


def best_unit(own: str, time: float) -> str:
    """Return the unit in which a time reads best, given the one that it is in."""
    longest = SECONDS[own] * time / FEWEST_UNITS
    longer = [unit for unit, length in SECONDS.items() if SECONDS[own] < length <= longest]
    return longer[-1] if longer else own


class Calendar(NamedTuple):
    """Times as dates: t = 0 is at the `origin`, in ISO's form, and a unit of t lasts `seconds`."""

    origin: str
    seconds: float

    def date(self, time: float) -> datetime | None:
        """Return the date of a time, unless it lies beyond the year 9999."""
        try:
            return datetime.fromisoformat(self.origin) + timedelta(seconds=time * self.seconds)
        except OverflowError:
            return None
