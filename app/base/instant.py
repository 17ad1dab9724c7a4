"""Time as a breakpoint and an offset, so that steps of 1e-100 after a jump stay distinct."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

HAIR = 1e-11  # how far `side` is from a breakpoint, relative to it: well above its round-off
JUST_AFTER_ZERO = 1e-300


class Instant(NamedTuple):
    """The time origin + offset.

    Switches in the data are read at `side`, a hair inside the segment between two breakpoints.
    That gives the limit from the right at its start, and from the left at its end.
    """

    origin: float
    offset: float
    side: float

    @classmethod
    def within(cls, origin: float, offset: float, end: float) -> "Instant":
        """Make the instant origin + offset, in the segment from `origin` to `end`."""
        side = min(max(origin + offset, origin * (1 + HAIR), JUST_AFTER_ZERO), end * (1 - HAIR))
        return cls(origin, offset, side)

    @classmethod
    def all_within(cls, origin: Any, offset: Any, end: Any) -> "Instant":
        """Make instants as `within` does, of arrays. For single numbers, that is far quicker."""
        earliest = np.maximum(origin * (1 + HAIR), JUST_AFTER_ZERO)
        side = np.minimum(np.maximum(origin + offset, earliest), end * (1 - HAIR))
        return cls(origin, offset, side)

    @classmethod
    def plain(cls, time: Any) -> "Instant":
        """Make an instant of an ordinary time, or of an array of them."""
        return cls(0.0, time, time)

    def each(self) -> list["Instant"]:
        """Return the single instants that this one holds."""
        if not self.many:
            return [self]
        return list(map(Instant._make, np.array(np.broadcast_arrays(*self)).T.tolist()))

    @property
    def many(self) -> bool:
        """Tell whether this holds an array of instants."""
        return isinstance(self.offset, np.ndarray)

    @property
    def time(self) -> float:
        """Return the time as one float, in which a tiny offset is lost."""
        return self.origin + self.offset


START = Instant(0.0, 0.0, JUST_AFTER_ZERO)

type TimeFactor = Callable[[Instant], Any]
"""A scalar function of time. For many instants it gives an array, or a number if it is constant."""


def one_by_one(function: Callable[[Instant], float]) -> TimeFactor:
    """Make a time factor of a function that can take only one instant."""

    def time_factor(now: Instant) -> Any:
        return np.array(list(map(function, now.each()))) if now.many else function(now)

    return time_factor


def tabulated(time_factors: Sequence[TimeFactor], now: Instant) -> Any:
    """Evaluate the time factors. For many instants, there is a row for each."""
    table = np.empty((*np.shape(now.offset), len(time_factors)))
    for place, time_factor in enumerate(time_factors):
        table[..., place] = time_factor(now)
    return table
