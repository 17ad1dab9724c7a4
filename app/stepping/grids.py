"""Time grids: one segment of offsets between each two breakpoints of the data."""

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Mask, Record
from app.base.instant import Instant

SMALLEST = 1e-250  # the shortest step: its reciprocal, times any time, must not overflow
# A length is rounded by at most so many units in the last place: of its segment's end, and its own.
_ULPS_OF_THE_END, _ULPS_OF_THE_LENGTH = 16, 2**22
_LEAST_STIFFNESS = 1e-12  # below it, the resolved grid is uniform in ξ to round-off
OPENING = 1e-3  # of its segment: a first step this short only opens it
SAME_TIME = 1e-12  # relative: times that differ by less differ by round-off


class Interval(NamedTuple):
    """A step goes from origin + start to origin + stop, in a segment that lasts until `end`."""

    origin: float
    start: float
    stop: float
    end: float
    at_a_corner: bool = False  # the data only bend at the origin, and do not jump

    @property
    def length(self) -> float:
        """τ_n is a difference of offsets, so it keeps its digits just after a breakpoint."""
        return self.stop - self.start

    @property
    def fresh(self) -> bool:
        """A step is fresh if it is the first after t = 0 or after a breakpoint."""
        return self.start == 0

    @property
    def rounded_length(self) -> float:
        """This is τ_n, rounded if the step ends a later segment.

        The steps between a table's even rows differ only by round-off, and so can share weights.
        """
        if not (self.origin and self.stop == self.end - self.origin):
            return self.length
        unit = min(
            _ULPS_OF_THE_END * math.ulp(self.end), _ULPS_OF_THE_LENGTH * math.ulp(self.length)
        )
        return round(self.length / unit) * unit

    @property
    def is_opening(self) -> bool:
        """An opening takes up the singularity after a jump, so u is no polynomial within it."""
        follows_a_jump = self.fresh and not self.at_a_corner
        return follows_a_jump and self.stop <= OPENING * (self.end - self.origin)

    def share_until(self, time: float) -> float:
        """Return the θ at which the step reaches this time, kept within [0, 1]."""
        if time >= self.time:
            return 1.0
        return min(max(time - self.origin - self.start, 0.0) / self.length, 1.0)

    def shares_until(self, times: Array) -> Array:
        """Return `share_until` of each of these times."""
        return np.array(list(map(self.share_until, times.tolist())))

    def instant_of(self, time: float) -> Instant:
        """Return the step's own instant at this time, which at a jump tells the side."""
        return self.at(self.share_until(time))

    @property
    def time(self) -> float:
        """This is t_n. For a segment's last step it is the breakpoint, with no round-off."""
        return self.end if self.stop == self.end - self.origin else self.origin + self.stop

    def at(self, theta: float) -> Instant:
        """Return the instant t_{n−1} + θ τ_n, which is t_{n−σ} for θ = 1 − σ."""
        offset = self.stop if theta == 1 else self.start + theta * self.length
        return Instant.within(self.origin, offset, self.end)

    def at_each(self, thetas: Array) -> Instant:
        """Return the instants t_{n−1} + θ τ_n, held as one `Instant` of arrays."""
        offsets = self.stop - (1 - thetas) * self.length
        return Instant.all_within(self.origin, offsets, self.end)


class Intervals:
    """A block of successive steps is like one `Interval`, with an array for each number."""

    def __init__(self, each: Sequence[Interval], table: Array | None = None) -> None:
        if table is None:
            table = np.fromiter(chain.from_iterable(each), float).reshape(len(each), -1).T
        self.each, self._table = list(each), table
        self.origin, self.start, self.stop, self.end, _ = table
        self.length: Array = self.stop - self.start
        self.fresh: Mask = self.start == 0
        self._instants: dict[float, Instant] = {}

    def __len__(self) -> int:
        return len(self.each)

    def part(self, first: int, stop: int) -> "Intervals":
        """Return the steps [first:stop] as a block."""
        if stop - first == len(self.each):
            return self
        return Intervals(self.each[first:stop], self._table[:, first:stop])

    @property
    def first(self) -> Mask:
        """This mask picks out the step that starts at t = 0."""
        return np.asarray(self.fresh & (self.origin == 0))

    @property
    def time(self) -> Array:
        """These are the t_n. For a segment's last step it is the breakpoint, with no round-off."""
        is_last = self.stop == self.end - self.origin
        return np.asarray(np.where(is_last, self.end, self.origin + self.stop))

    def at(self, theta: float) -> Instant:
        """Return the instants t_{n−1} + θ τ_n, held as one `Instant` of arrays."""
        if theta not in self._instants:
            offset = self.stop if theta == 1 else self.start + theta * self.length
            self._instants[theta] = Instant.all_within(self.origin, offset, self.end)
        return self._instants[theta]


def first_to_reach(intervals: Sequence[Interval], time: float) -> int:
    """Return the place of the first step that ends at this time or later, or else their number."""
    return bisect_left(intervals, time, key=lambda interval: interval.time * (1 + SAME_TIME))


class TimeSegment(NamedTuple):
    """A segment holds the times from one breakpoint to the next, as offsets from the first."""

    origin: float
    end: float
    offsets: Array  # from 0 to end − origin
    at_a_corner: bool = False


@dataclass(frozen=True)
class Grid:
    """A grid is 0 = t_0 < … < t_N in segments. Its length is N, and it yields its steps."""

    segments: tuple[TimeSegment, ...]

    def __len__(self) -> int:
        return sum(len(segment.offsets) - 1 for segment in self.segments)

    def __iter__(self) -> Iterator[Interval]:
        for origin, end, offsets, at_a_corner in self.segments:
            for start, stop in pairwise(offsets.tolist()):
                yield Interval(origin, start, stop, end, at_a_corner)

    def snapshot(self) -> Record:
        """Return each segment's origin, end and number of times, and all offsets in one array."""
        edges = np.array([(s.origin, s.end, len(s.offsets)) for s in self.segments])
        return {
            "stretches": edges,
            "offsets": np.concatenate([s.offsets for s in self.segments]),
            "corners": np.array([s.at_a_corner for s in self.segments], dtype=float),
        }

    @classmethod
    def restored(cls, record: Record) -> "Grid":
        """Return the grid of a snapshot. Formats 1 and 2 mark no corners."""
        origins, ends, counts = record["stretches"].T.tolist()
        offsets = np.split(record["offsets"], np.cumsum(counts, dtype=int)[:-1])
        corners = record.get("corners", np.zeros(len(origins))).astype(bool).tolist()
        return cls(tuple(map(TimeSegment, origins, ends, offsets, corners)))

    def with_end_of(self, interval: Interval) -> "Grid":
        """Return the grid with one more time, where this part of one of its steps ends."""
        return Grid(
            tuple(
                s._replace(offsets=np.union1d(s.offsets, interval.stop))
                if s.origin == interval.origin
                else s
                for s in self.segments
            )
        )

    def subdivided(self, parts: int, alpha: float) -> "Grid":
        """Divide each step equally in offset^(α/2), so that the first one shrinks the most."""

        def divide(offsets: Array) -> Array:
            power = safe_grading(2 / alpha, offsets[1], 1 / parts)
            fine = np.arange(parts * (len(offsets) - 1) + 1) / parts
            result = np.interp(fine, fine[::parts], offsets ** (1 / power)) ** power
            result[::parts] = offsets
            return result

        return Grid(tuple(s._replace(offsets=divide(s.offsets)) for s in self.segments))

    def continued(self, steps: int, later: "Grid", shortest: float) -> "Grid":
        """Return the first steps of this grid, and then the times of another beyond them.

        A step of which less than the share `shortest` is left is joined to the next.
        """
        done = []
        for segment in self.segments:
            if steps > 0:
                done.append(segment._replace(offsets=segment.offsets[: steps + 1]))
            steps -= len(segment.offsets) - 1
        last = done[-1]
        reached = last.origin + last.offsets[-1]
        first, *rest = [s for s in later.segments if s.end > reached * (1 + SAME_TIME)]
        if first.origin >= reached * (1 - SAME_TIME):
            return Grid((*done, first, *rest))
        beyond = first.offsets + (first.origin - last.origin)
        clear = beyond[1:] - shortest * np.diff(beyond) > last.offsets[-1]
        offsets = [last.offsets, beyond[1:-1][clear[:-1]], [first.end - last.origin]]
        joint = last._replace(end=first.end, offsets=np.concatenate(offsets))
        return Grid((*done[:-1], joint, *rest))


def safe_grading(grading: float, length: float, first: float) -> float:
    """Return the grading, lowered if need be so that length · first^grading does not underflow."""
    if first >= 1:
        return grading
    return max(1.0, min(grading, math.log(SMALLEST / length) / math.log(first)))


def graded(end: float, steps: int, grading: float) -> Array:
    """Return t_n = T (n/N)^r: short steps near t = 0, where u behaves like t^α."""
    return end * (np.arange(steps + 1) / steps) ** grading


def resolved(steps: int, stiffness: float) -> Array:
    """Return ξ_n = sinh((n/N) asinh √R) / √R. Then t = T ξ^(2/α) resolves R = κ λ T^α."""
    root = math.sqrt(max(stiffness, _LEAST_STIFFNESS))
    rise = np.sinh(np.arange(steps + 1) / steps * math.asinh(root))
    return np.asarray(rise / rise[-1])


def two_part(end: float, steps: int, split: float, graded_steps: int, grading: float) -> Array:
    """Return times that are graded on [0, T₀] with N₀ steps, and uniform after."""
    uniform = np.linspace(split, end, steps - graded_steps + 1)
    return np.concatenate([graded(split, graded_steps, grading)[:-1], uniform])


def paper_split(steps: int, r: float) -> tuple[float, int]:
    """Return T₀ / T and N₀ of the two-part grid, as in the paper's section 4."""
    share = min(r / (2**r - 1 + r), r * (r - 1) / (1 + r * (r - 1)))
    return min(2**-r, 1 - 1 / r), math.ceil(share * steps)
