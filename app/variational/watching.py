"""Data in time that no formula describes, sampled so that the steps can follow them."""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.signals import Signal, find_jumps

# They are read at so many times: the most, unless that would come to more values in all.
FEWEST_LOOKS, MOST_LOOKS, MOST_VALUES = 200, 2000, 2e7
EARLY = np.geomspace(1e-9, 1e-2, 15)  # shares of the run, at which they are read too
IN_EACH_SEGMENT = np.array([0.01, 0.382, 0.99])  # and shares of the time between two jumps
# Of a signal's range. A front makes many lower jumps, as it passes the points of a quadrature.
LEAST_JUMP = 0.02


def times_to_look(end: float, jumps: Sequence[float], size: int) -> Array:
    """Return the times after 0 at which to read data of this size."""
    count = int(np.clip(MOST_VALUES / size, FEWEST_LOOKS, MOST_LOOKS))
    inside = [a + IN_EACH_SEGMENT * (b - a) for a, b in pairwise([0.0, *jumps, end])]
    return np.unique(np.concatenate([np.linspace(0, end, count + 1)[1:], end * EARLY, *inside]))


def watched(readers: Sequence[Callable[[Instant], Array]], times: Array) -> Iterator[Signal]:
    """Yield a signal for each number that the readers give, which is the same on all ranks."""
    if not readers:
        return

    @lru_cache(maxsize=MOST_LOOKS)  # signals that jump together are bisected at the same times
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
