"""What all runs of one job share: the count of KSP solves, the clock, and the look for signals."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from app.runtime import signals

PAUSE = 0.05  # seconds, roughly, from one agreement of the ranks to the next
LONGEST_STRIDE = 32  # steps from one to the next, at most


class Monitor:
    """A monitor is polled before every block of steps, of whichever pass.

    Ranks must agree on a signal and on the time, which takes a message. So between KSP solves,
    quick steps agree only once in a while, and then call any listener.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.ksp_solves = comm, 0
        self._listener: Callable[[], None] | None = None
        self.clock = 0.0  # seconds from the start to the last agreement, the same on all ranks
        self._began = time.monotonic()
        self._steps = 0  # since the last agreement
        self._stride = 0  # steps from it to the next
        self._solves_at_agreement = 0

    def poll(self, steps: int) -> None:
        """Count the latest steps, and raise StoppedError on all ranks if any has had a signal."""
        self._steps += steps
        if self._steps < self._stride and self.ksp_solves == self._solves_at_agreement:
            return
        news = np.array([signals.received, self.seconds])
        self.comm.Allreduce(MPI.IN_PLACE, news, MPI.MAX)
        signal, clock = news.tolist()
        if signal:
            raise signals.StoppedError(int(signal))
        elapsed = clock - self.clock + 1e-9  # never 0, however coarse the clock
        self._stride = min(int(PAUSE * self._steps / elapsed), LONGEST_STRIDE)
        self._steps, self._solves_at_agreement, self.clock = 0, self.ksp_solves, clock
        if self._listener:
            self._listener()

    @contextmanager
    def calling(self, listener: Callable[[], None]) -> Iterator[None]:
        """Call the listener whenever the ranks have agreed on the time."""
        self._listener = listener
        try:
            yield
        finally:
            self._listener = None

    @property
    def seconds(self) -> float:
        """Return how long the job has taken, by this rank's own clock."""
        return time.monotonic() - self._began
