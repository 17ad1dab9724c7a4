"""The units in which times are shown, and the dates that they may stand for."""

from datetime import datetime, timedelta
from typing import NamedTuple

FEWEST_UNITS = 3  # a longer unit takes over from this many: 48 h, but 3 days
SECONDS = {"s": 1, "min": 60, "h": 3600, "days": 86_400, "years": 365.25 * 86_400}
_SPELLINGS = {
    "s": ("sec", "second", "seconds"),
    "min": ("minute", "minutes"),
    "h": ("hr", "hour", "hours"),
    "days": ("d", "day"),
    "years": ("a", "y", "yr", "year"),
}


def time_unit(text: str) -> str | None:
    """Return the key of SECONDS that this text means, if any."""
    return next((unit for unit, others in _SPELLINGS.items() if text in (unit, *others)), None)


def best_unit(own: str, time: float) -> str:
    """Return the unit in which a time reads best, given the one that it is in."""
    longest = SECONDS[own] * time / FEWEST_UNITS
    longer = [unit for unit, length in SECONDS.items() if SECONDS[own] < length <= longest]
    return longer[-1] if longer else own


class Calendar(NamedTuple):
    """t = 0 is at the `origin`, in ISO's form, and a unit of t lasts so many `seconds`."""

    origin: str
    seconds: float

    def date(self, time: float) -> datetime | None:
        """Return the date of a time, unless it lies beyond the year 9999."""
        try:
            return datetime.fromisoformat(self.origin) + timedelta(seconds=time * self.seconds)
        except OverflowError:
            return None
