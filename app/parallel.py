"""Keeping ranks in step."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from app.arrays import Array
from app.errors import Error, SolveError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Around work that sends no messages: if it fails on any rank, all ranks raise."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    if isinstance(failure, OSError):
        failure = SolveError(str(failure))
    foreign = failure is not None and not isinstance(failure, Error)
    reports = comm.allgather(SolveError(f"rank {comm.rank}: {failure!r}") if foreign else failure)
    if first := failure if foreign else next(filter(None, reports), None):
        raise first


def total(comm: MPI.Comm, values: Array) -> Array:
    """The sum over ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result
