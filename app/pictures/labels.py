"""What things are called in a picture, and how a time reads."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from matplotlib import dates

from app.base.clock import SECONDS, Calendar, best_unit, time_unit
from app.base.errors import shorten
from app.case.calendar import calendar_of
from app.case.schema import Case
from app.case.tables.table import Table
from app.files.frames import Frames
from app.outputs.kinds import Output
from app.pictures.figures import PLAIN_POWERS

LONGEST = 60  # characters of a label
DAYS_ALONE = 30  # beyond so many days, a date needs no time of day
_SUPERSCRIPT = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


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


class TimeAxis(NamedTuple):
    """A time axis shows t in some unit. With an `origin` in Matplotlib's days, it shows dates."""

    title: str
    length: float  # of the unit, in the case's own
    origin: float | None = None

    @property
    def has_dates(self) -> bool:
        """Tell whether the axis shows dates, and so cannot be logarithmic."""
        return self.origin is not None

    def __call__(self, time: Any) -> Any:
        """Return where times lie on the axis."""
        return time / self.length + (self.origin or 0)

    def label(self, axes: Any) -> None:
        """Label the horizontal axis."""
        axes.set_xlabel(self.title)
        if self.has_dates:
            ticks = dates.AutoDateLocator(minticks=3, maxticks=7)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(ticks)
            axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks))  # type: ignore[no-untyped-call]


@dataclass(frozen=True)
class Labels:
    """Labels give text that is fit to draw, for "u", "t", "x", "y", "z" or a column's name."""

    names: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    time_in: str | None = None  # a key of SECONDS; without one it suits the time
    own_names: Collection[str] = ()  # of quantities and parameters, which may look like ours
    is_steady: bool = False  # the one frame is then of no time
    calendar: Calendar | None = None  # where the data had dates
    place: str = ""  # of a profile along a line

    @classmethod
    def of(cls, case: Case, measured: Iterable[Table] = ()) -> "Labels":
        """Return the labels that a case gives, beside any measured tables."""
        output, radius = case.output, {"x": "r"} if case.mesh.symmetry else {}
        own, calendar = [*output.own_names, *case.parameters], calendar_of(case, measured)
        return cls(radius | output.labels, output.units, own_names=own, calendar=calendar)

    def for_field(self, frames: Frames, is_steady: bool) -> "Labels":
        """Return labels in which the frames' field stands for u. A flux has not the unit of u."""
        name, names, units = frames.field, dict(self.names), dict(self.units)
        if name == "flux" or (name != "u" and "u" not in names):
            names["u"] = names.get(name, f"|{name}|" if frames.shows_a_length else name)
        if name == "flux":
            units["u"] = units.get(name, "")
        return replace(self, names=names, units=units, is_steady=is_steady)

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
        unit = self.time_in or best_unit(own, time)
        return Clock(self.unit("t") if unit == own else unit, SECONDS[unit] / SECONDS[own])

    def time_axis(self, end: float) -> TimeAxis:
        """Return the axis for times up to this one."""
        if self.calendar and not self.time_in and self.calendar.date(2 * end):
            origin = dates.date2num(self.calendar.date(0))  # type: ignore[no-untyped-call]
            return TimeAxis("date", SECONDS["days"] / self.calendar.seconds, float(origin))
        clock = self.clock(end)
        return TimeAxis(with_unit(self.name("t"), clock.unit), clock.length)

    def duration(self, time: float) -> str:
        """Return a time as in "30 years"."""
        clock = self.clock(time)
        return f"{readable(time / clock.length)} {clock.unit}".rstrip()

    def when(self, time: float) -> str:
        """Return a time as a date if the data had dates, and else as a duration."""
        if self.time_in or not (self.calendar and (date := self.calendar.date(time))):
            return self.duration(time)
        is_late = time * self.calendar.seconds > DAYS_ALONE * SECONDS["days"]
        return f"{date:%Y-%m-%d}" if is_late else f"{date:%Y-%m-%d %H:%M}".removesuffix(" 00:00")

    def moment(self, time: float) -> str:
        """Return a title as in "t = 30 years"."""
        when = self.when(time)
        title = f"{self.name('t')} = {when}" if when == self.duration(time) else when
        return ", ".join(filter(None, ["steady state" if self.is_steady else title, self.place]))


def drawable(text: str) -> str:
    """Return a user's text as a label: short, no mathematics, and not hidden by a leading _."""
    short = shorten(text, LONGEST).replace("$", r"\$")
    return f" {short}" if short.startswith("_") else short


def digits_to_tell_apart(low: float, high: float) -> int:
    """Return three, or more where the numbers of a range begin alike."""
    return 3 + int(math.log10(max(1, max(abs(low), abs(high)) / (high - low))))
