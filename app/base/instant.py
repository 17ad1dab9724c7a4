"""Time as a breakpoint and an offset, so that steps of 1e-100 after a jump stay distinct."""

from collections.abc import Callable
from typing import Any, NamedTuple

HAIR = 1e-11  # relative to the time: well above the round-off in a breakpoint
JUST_AFTER_ZERO = 1e-300


class Instant(NamedTuple):
    """The time origin + offset.

    Switches in the data are read at `side`, a hair inside the stretch between two breakpoints.
    That gives the limit from the right at its start, and from the left at its end.
    """

    origin: float
    offset: float
    side: float

    @classmethod
    def within(cls, origin: float, offset: float, end: float) -> "Instant":
        side = min(max(origin + offset, origin * (1 + HAIR), JUST_AFTER_ZERO), end * (1 - HAIR))
        return cls(origin, offset, side)

    @classmethod
    def plain(cls, time: Any) -> "Instant":
        """An ordinary time, or an array of them."""
        return cls(0.0, time, time)

    @property
    def time(self) -> float:
        return self.origin + self.offset


START = Instant(0.0, 0.0, JUST_AFTER_ZERO)

type Course = Callable[[Instant], float]
"""A scalar function of time."""
