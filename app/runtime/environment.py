"""Settings that must be made before MPI and the numerical libraries load."""

import ctypes
import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from importlib import import_module
from typing import Any, cast

from app.runtime.packages import require_dolfinx

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
RANK_VARIABLES = ("PMIX_RANK", "PMI_RANK")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in glibc's malloc.h
KEPT_BYTES, KEPT_BLOCK = 2**30, 2**25  # of freed memory that malloc keeps: in all, and in one block


def prepare() -> None:
    """Check the version of DOLFINx, and choose MPI's transports if it has not started yet."""
    require_dolfinx()
    if "mpi4py.MPI" not in sys.modules:
        os.environ.update(_transports())


@cache
def start_mpi() -> None:
    """Start MPI with our settings. They suit this process only, so its children inherit none."""
    given = set(os.environ)
    prepare()
    ours = os.environ.keys() - given
    import_module("mpi4py.MPI")
    for name in ours:
        del os.environ[name]


def _transports() -> dict[str, str]:
    """Return the settings that keep Open MPI off the network, if all ranks are on one host.

    Probing for a network takes a second and prints noise.
    """
    if {"OMPI_MCA_pml", "OMPI_MCA_btl"} & os.environ.keys():
        return {}
    if not _launched():  # with no mpirun to remove it, a segment would stay in /dev/shm
        return {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self"}
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    if ranks and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        # Open MPI 4 knows shared memory only as "vader". Version 5 takes that name for its "sm".
        return {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader"}
    return {}


def _launched() -> bool:
    """Tell whether mpirun or srun has started this process.

    A batch script has Slurm's variables too, but not those of a step.
    """
    by_mpirun = {*RANK_VARIABLES, "OMPI_COMM_WORLD_SIZE"} & os.environ.keys()
    return bool(by_mpirun) or os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"


def is_first_rank() -> bool:
    """Tell whether this is rank 0, as far as can be told before MPI has started."""
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def _threads_chosen() -> bool:
    return any(name in os.environ for name in _THREADS)


def use_one_thread() -> None:
    """Give a process of our own one thread a rank, unless the user says otherwise."""
    if not _threads_chosen():
        os.environ.update(dict.fromkeys(_THREADS, "1"))


def keep_freed_memory() -> None:
    """Make glibc keep freed vectors, in a process of our own.

    Else it faults each new one in page by page, which can take a sixth of a run.
    """
    with suppress(AttributeError, OSError):
        for parameter, value in ((_M_TRIM_THRESHOLD, KEPT_BYTES), (_M_MMAP_THRESHOLD, KEPT_BLOCK)):
            ctypes.CDLL("libc.so.6").mallopt(parameter, value)


def one_thread() -> AbstractContextManager[Any]:
    """Limit a caller's process to one thread for a while, unless the user says otherwise."""
    if _threads_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    return cast(AbstractContextManager[Any], threadpool_limits(1))
