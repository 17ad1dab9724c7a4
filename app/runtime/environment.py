"""Settings that must be made before MPI and the numerical libraries load."""

import ctypes
import os
from contextlib import AbstractContextManager, nullcontext, suppress
from importlib.util import find_spec
from typing import Any

from app.base.errors import Error

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LAUNCHED = ("PMIX_RANK", "PMI_RANK", "SLURM_PROCID")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES, KEPT_BLOCK = 2**30, 2**25


def prepare() -> None:
    if find_spec("dolfinx") is None:
        raise Error(
            "DOLFINx is not installed, and pip cannot install it. Get it from conda-forge: "
            '"conda env create -f environment.yml", or "./run setup" in a checkout.'
        )
    # On one host Open MPI needs no network. Probing for one takes a second and prints noise.
    ranks = os.environ.get("OMPI_COMM_WORLD_SIZE")
    alone = ranks is None and not any(name in os.environ for name in _LAUNCHED)
    one_host = alone or (ranks and ranks == os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE"))
    if one_host and not {"OMPI_MCA_pml", "OMPI_MCA_btl"} & os.environ.keys():
        os.environ.update(OMPI_MCA_pml="ob1", OMPI_MCA_btl="self,sm")


def _threads_chosen() -> bool:
    return any(name in os.environ for name in _THREADS)


def use_one_thread() -> None:
    """For a process of our own: one thread a rank, unless the user says otherwise."""
    if not _threads_chosen():
        os.environ.update(dict.fromkeys(_THREADS, "1"))


def keep_freed_memory() -> None:
    """For a process of our own. glibc would hand each freed vector back to the system, and fault
    the next one in page by page, which can take a sixth of a run."""
    with suppress(AttributeError, OSError):
        for parameter, value in ((_M_TRIM_THRESHOLD, KEPT_BYTES), (_M_MMAP_THRESHOLD, KEPT_BLOCK)):
            ctypes.CDLL("libc.so.6").mallopt(parameter, value)


def one_thread() -> AbstractContextManager[Any]:
    """The same inside a caller's process, for a while."""
    if _threads_chosen():
        return nullcontext()
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1)
    return limits
