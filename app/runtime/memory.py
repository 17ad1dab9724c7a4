"""How much memory there is, how much a mesh will need, and how much was used."""

import resource
import sys
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from app.base.errors import InputError

_BYTES_PER_CELL, _BYTES_PER_UNKNOWN = 100, 800  # a little under what the leanest runs use
_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 6}


def available_per_rank(comm: MPI.Comm) -> float:
    """Bytes, on the rank that has the least. A container's or a scheduler's limit counts."""
    free = float(psutil.virtual_memory().available)
    with suppress(OSError, ValueError):
        group = Path(
            "/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().split(":")[-1].strip()
        )
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):
                used = int((folder / "memory.stat").read_text().split()[1])
                free = min(free, int((folder / "memory.max").read_text()) - used)
    hosts = comm.allgather(MPI.Get_processor_name())
    return float(comm.allreduce(free / hosts.count(hosts[comm.rank]), MPI.MIN))


def refuse_if_too_large(comm: MPI.Comm, kind: str, dimension: int, cells: int, degree: int) -> None:
    unknowns = cells * degree**dimension / _CELLS_PER_VERTEX.get(kind, 1)
    needed = cells * _BYTES_PER_CELL + unknowns * _BYTES_PER_UNKNOWN
    available = available_per_rank(comm) * comm.size
    if needed > available:
        raise InputError(
            f"mesh: {cells:.3g} cells of degree {degree} need at least {needed / 1e9:.3g} GB of "
            f"memory, and {available / 1e9:.3g} GB is free. Lower mesh.divisions or mesh.refine."
        )


def peak_megabytes(comm: MPI.Comm) -> float:
    """Summed over ranks."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return float(comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)) / unit
