"""A finished run's matrices hang in reference cycles, which Python is slow to look for."""

import gc
import time

import psutil
from mpi4py import MPI
from petsc4py import PETSc

TIME_SHARE = 0.02  # for searches that no growth has called for
GROWTH = 0.15  # of the process's memory since the last search


class Collector:
    """Freed memory is reused before the process grows again, so growth alone is no sure sign."""

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._process = comm, psutil.Process()
        self._due, self._size = time.process_time() + 1, self._process.memory_info().rss

    def collect_if_due(self, after_a_basis: bool = False) -> None:
        began = time.process_time()
        grown = self._process.memory_info().rss > (1 + GROWTH) * self._size
        if began > self._due or grown or after_a_basis:
            gc.collect()
            self._due = began + (time.process_time() - began) / TIME_SHARE
            self._size = self._process.memory_info().rss
        else:
            gc.collect(generation=1)  # what the last run made: this takes next to no time
        PETSc.garbage_cleanup(self._comm)
