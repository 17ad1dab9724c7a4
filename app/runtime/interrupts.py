"""When to look up from stepping: for signals, for progress and for checkpoints."""

import time
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from app.runtime import signals

LONGEST_STRIDE = 32


class News(NamedTuple):
    signal: int
    clock: float  # seconds since the start, the same on all ranks


class Pacer:
    """Ranks must agree, which takes a message. So quick steps look up only once in a while."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.began, self.ticks = comm, time.monotonic(), 0
        self._next, self._solves, self._last = 1, 0, (0, 0.0)

    def tick(self, ksp_solves: int, steps: int = 1) -> News | None:
        self.ticks += steps
        if self.ticks < self._next and ksp_solves == self._solves:
            return None
        news = np.array([signals.received, time.monotonic() - self.began])
        self.comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        pace = (self.ticks - self._last[0]) / (news[1] - self._last[1] + 1e-9)
        self._next = self.ticks + min(int(0.05 * pace), LONGEST_STRIDE)
        self._solves, self._last = ksp_solves, (self.ticks, news[1])
        return News(int(news[0]), news[1])
