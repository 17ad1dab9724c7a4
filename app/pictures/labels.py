"""What things are called in a picture, and how a time reads."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from app.base.errors import shorten
from app.outputs.kinds import Output
from app.pictures.figures import PLAIN_POWERS

LONGEST = 60  # characters of a label
FEWEST_UNITS = 3  # a longer unit takes over from this many: 48 h, but 3 days
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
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


def readable(number: float, digits: int = 4) -> str:
    """Return a number as 0.25, 1500 or 9.468×10⁸."""
    mantissa, power = f"{number:.{digits - 1}e}".split("e")
    if PLAIN_POWERS[0] <= int(power) < max(PLAIN_POWERS[1], digits):
        return f"{float(f'{mantissa}e{power}'):.15g}"
    factor = "" if float(mantissa) == 1 else f"{float(mantissa):.15g}×"
    return f"{factor}10{str(int(power)).translate(_SUPERSCRIPT)}"


def with_unit(label: str, unit: str) -> str:
    """Return the label with any unit in brackets."""
    return f"{label} ({unit})" if unit else label


class Clock(NamedTuple):
    """A clock has a unit to show times in, and its length in the case's own unit."""

    unit: str
    length: float


@dataclass(frozen=True)
class Labels:
    """Labels give text that is fit to draw, for "u", "t", "x", "y", "z" or a column's name."""

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_in: str | None = None  # a key of SECONDS; without one it suits the time
    own_names: Collection[str] = ()  # of quantities and parameters, which may look like ours
    is_steady: bool = False  # the one frame is then of no time

    def output(self, column: str) -> Output:
        """Return what a column's name means."""
        return Output.named(column, self.own_names)

    def name(self, key: str, default: str | None = None) -> str:
        """Return the user's label, or else the default, or else the key itself."""
        return drawable(self.names.get(key, key if default is None else default))

    def unit(self, key: str) -> str:
        """Return the unit. By default y and z have that of x, and probes and baths that of u."""
        like = "x" if key in ("y", "z") else "u" if self.output(key).kind.value_of_u else key
        return drawable(self.units.get(key, self.units.get(like, "")))

    def axis(self, key: str) -> str:
        """Return the name with its unit."""
        return with_unit(self.name(key), self.unit(key))

    def clock(self, time: float) -> Clock:
        """Return the unit that was asked for, or else the one in which this time reads best."""
        own = time_unit(self.units.get("t", ""))
        if own is None:
            return Clock(self.unit("t"), 1)
        lengths = {unit: seconds / SECONDS[own] for unit, seconds in SECONDS.items()}
        longer = [unit for unit, length in lengths.items() if 1 < length <= time / FEWEST_UNITS]
        unit = self.time_in or (longer[-1] if longer else own)
        return Clock(self.unit("t") if unit == own else unit, lengths[unit])

    def duration(self, time: float) -> str:
        """Return a time as in "30 years"."""
        clock = self.clock(time)
        return f"{readable(time / clock.length)} {clock.unit}".rstrip()

    def moment(self, time: float) -> str:
        """Return a time as in "t = 30 years"."""
        return "steady state" if self.is_steady else f"{self.name('t')} = {self.duration(time)}"


def drawable(text: str) -> str:
    """Return a user's text as a label: short, no mathematics, and not hidden by a leading _."""
    short = shorten(text, LONGEST).replace("$", r"\$")
    return f" {short}" if short.startswith("_") else short


def digits_to_tell_apart(low: float, high: float) -> int:
    """Return three, or more where the numbers of a range begin alike."""
    return 3 + int(math.log10(max(1, max(abs(low), abs(high)) / (high - low))))
