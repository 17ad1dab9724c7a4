"""Keeping ranks in step."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from mpi4py import MPI

from app.base.arrays import Array
from app.base.errors import Error, SolveError


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Make all ranks raise if the enclosed work fails on any. It must send no messages."""
    failure: Exception | None = None
    report: Error | None = None
    try:
        yield
    except Error as error:
        report = error
    except OSError as error:
        report = SolveError(str(error))
    except Exception as error:
        if comm.size == 1:
            raise
        failure, report = error, SolveError(f"rank {comm.rank} raised {error!r}")
    if first := next(filter(None, comm.allgather(report)), None):
        raise first from failure


def total(comm: MPI.Comm, values: Array) -> Array:
    """Return the sum over ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def dot(comm: MPI.Comm, first: Array, second: Array) -> float:
    """Return the inner product of two vectors that are spread over the ranks."""
    return float(total(comm, np.array(first @ second)))


def greatest(comm: MPI.Comm, values: Array) -> float:
    """Return the greatest value on any rank, and at least 0."""
    return float(comm.allreduce(values.max(initial=0), MPI.MAX))
