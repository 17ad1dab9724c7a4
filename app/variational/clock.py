"""A caller's time and update(t): which of the data they change, and how.

No formula describes what update does, so it is sampled, and the steps follow the samples.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import START, Instant
from app.formulas.signals import Signal, find_jumps
from app.runtime.parallel import together, total

REMEMBERED = 2**14  # times at which the constants are known
# Data are sampled at the most times, unless that would come to more than so many values in all.
FEWEST_SAMPLES, MOST_SAMPLES, MOST_VALUES = 200, 2000, 2e7
EARLY = np.geomspace(1e-9, 1e-2, 15)  # shares of the run, at which they are sampled too
IN_EACH_SEGMENT = np.array([0.01, 0.382, 0.99])  # and shares of the time between two jumps
# Of a signal's range. A front makes many lower jumps, as it passes the points of a quadrature.
LEAST_JUMP = 0.02


def values_of(datum: Any) -> Array:
    """Return a view of the numbers in a DOLFINx constant or function."""
    values: Array = datum.x.array if hasattr(datum, "x") else datum.value
    return values


class Clock:
    """A clock brings the data to an instant. Those that it was never seen to change are steady.

    Data are the DOLFINx constants and functions of the forms and of the boundary conditions.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        time: fem.Constant | None,
        update: Callable[[float], object] | None,
        data: Sequence[Any],
    ) -> None:
        self.comm, self.time, self._update = comm, time, update
        self._now: float | None = None
        self._steady: list[tuple[Any, Array]] = []  # with their values
        self._changing = [each for each in data if self._is_the_time(each)]
        self._others = [each for each in data if not self._is_the_time(each)]
        self._constant_at = lru_cache(REMEMBERED)(self._read)

    def _is_the_time(self, datum: Any) -> bool:
        return self.time is not None and np.shares_memory(values_of(datum), self.time.value)

    def changes(self, datum: Any) -> bool:
        """Return whether this constant or function depends on the time."""
        return any(datum is each for each in self._changing)

    def set(self, instant: Instant) -> None:
        """Bring the data to this instant. At a jump they take the value of its own segment."""
        if instant.side != self._now:
            self.move_to(float(instant.side))
            if self._update and self._newly_changed():
                raise InputError(
                    f"update: at t = {instant.time:.6g} it changes data that it left alone at all "
                    "the times that were tried before the run. Give that pulse's times in jumps."
                )

    def move_to(self, time: float) -> None:
        """Set the caller's time, and call update with it."""
        self._now = None
        if self.time is not None:
            self.time.value = time
        if self._update:
            with together(self.comm):
                self._update(time)
        self._now = time

    def _newly_changed(self) -> list[Any]:
        """Return those of the data that were taken for steady, and have now changed on any rank."""
        own = [not np.array_equal(values_of(d), kept, equal_nan=True) for d, kept in self._steady]
        counts = total(self.comm, np.array(own, dtype=float))
        return [datum for (datum, _), count in zip(self._steady, counts, strict=True) if count]

    def _read(self, constant: fem.Constant, side: float) -> Array:
        self.set(Instant.plain(side))
        return np.array(constant.value)

    def reader(self, constant: fem.Constant, index: tuple[int, ...]) -> Callable[[Instant], Any]:
        """Return one entry of a constant that update sets, as a function of one instant or many."""

        def read(instant: Instant) -> Any:
            values = [self._constant_at(constant, float(now.side))[index] for now in instant.each()]
            return np.array(values) if instant.many else values[0]

        return read

    @property
    def changing(self) -> list[bool]:
        """This tells for each of the data but the time whether update changes it."""
        return list(map(self.changes, self._others))

    def watch(self, times: Array, u: fem.Function) -> None:
        """Call update at these times, to learn what it changes."""
        self.move_to(START.side)
        if not self._update:
            return
        self._steady = [(each, values_of(each).copy()) for each in self._others]
        for time in times.tolist():
            self.move_to(time)
            self._changing += self._newly_changed()
            self._steady = [pair for pair in self._steady if not self.changes(pair[0])]
        self._refuse_a_memory(float(times[len(times) // 2]), u)
        self.move_to(START.side)

    def _refuse_a_memory(self, time: float, u: fem.Function) -> None:
        """Refuse an update that depends on more than t: call it twice, with another t and u."""
        self.move_to(time)
        first, start = [values_of(each).copy() for each in self._others], u.x.array.copy()
        u.x.array[:] = start + 1 + np.abs(start)
        self.move_to(time / 2)
        self.move_to(time)
        u.x.array[:] = start
        pairs = zip(first, map(values_of, self._others), strict=True)
        if self.comm.allreduce(sum(not np.array_equal(*pair, equal_nan=True) for pair in pairs)):
            raise InputError(
                "update: called twice for one time, it set different data. It must depend on t "
                "alone, as it is called at times in any order. Write terms in u into F."
            )


def times_to_sample(end: float, jumps: Sequence[float], size: int) -> Array:
    """Return the times after 0 at which to sample data of this size."""
    count = int(np.clip(MOST_VALUES / size, FEWEST_SAMPLES, MOST_SAMPLES))
    inside = [a + IN_EACH_SEGMENT * (b - a) for a, b in pairwise([0.0, *jumps, end])]
    return np.unique(np.concatenate([np.linspace(0, end, count + 1)[1:], end * EARLY, *inside]))


def signals_of(readers: Sequence[Callable[[Instant], Array]], times: Array) -> Iterator[Signal]:
    """Yield a signal for each of the readers' numbers that changes. All ranks must read alike."""
    if not readers:
        return

    @lru_cache(maxsize=MOST_SAMPLES)  # signals that jump together are bisected at the same times
    def read(time: float) -> Array:
        with np.errstate(all="ignore"):
            values = np.hstack([reader(Instant.plain(time)) for reader in readers])
        return np.where(np.isfinite(values), values, 0.0)

    table = np.array(list(map(read, times.tolist())))
    times, table = np.append(0, times), np.vstack([table[0], table])

    def signal(place: int) -> Signal:
        least = LEAST_JUMP * np.ptp(table[:, place])
        jumps = find_jumps(lambda time: read(time)[[place]], times, table[:, [place]], least)
        return Signal(times, table[:, place], tuple(jumps))

    yield from map(signal, np.flatnonzero(np.ptp(table, axis=0)).tolist())
