"""Time as a breakpoint and an offset, so that steps of 1e-100 after a jump stay distinct."""

from typing import Any, NamedTuple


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
        hair = 1e-11
        side = min(max(origin + offset, origin * (1 + hair), 1e-300), end * (1 - hair))
        return cls(origin, offset, side)

    @classmethod
    def plain(cls, time: Any) -> "Instant":
        """An ordinary time, or an array of them."""
        return cls(0.0, time, time)

    @property
    def time(self) -> float:
        return self.origin + self.offset


START = Instant(0.0, 0.0, 1e-300)
