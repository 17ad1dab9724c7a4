"""How much memory there is, how much a mesh will need, and how much was used."""

import resource
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from mpi4py import MPI

from app.base.errors import InputError

_BYTES_PER_CELL, _BYTES_PER_UNKNOWN = 100, 800  # a little under what the leanest runs use
_CELLS_PER_VERTEX = {"triangle": 2, "tetrahedron": 6}
# For control groups of version 1 and 2: the tree, the file of the limit, and the line of
# memory.stat that counts what cannot be given back.
_GROUPS_V1 = ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss")
_GROUPS_V2 = ("sys/fs/cgroup", "memory.max", "anon")


def available_per_rank(comm: MPI.Comm) -> float:
    """Return the free bytes of the rank that has least, within any container's or job's limit."""
    shared = min([psutil.virtual_memory().available, *room_in_groups(Path("/"))])
    hosts = comm.allgather(MPI.Get_processor_name())
    own = min([shared / hosts.count(hosts[comm.rank]), *_room_in_process()])
    return float(comm.allreduce(max(own, 0), MPI.MIN))


def room_in_groups(root: Path) -> Iterator[int]:
    """Yield the bytes left under the limit of this process's control group, and of each above."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            tree, limit, used = _GROUPS_V1 if controllers else _GROUPS_V2
            group = Path(name.lstrip("/"))
            for folder in (root / tree / part for part in (group, *group.parents)):
                with suppress(OSError, ValueError, KeyError):  # not mounted, or no limit
                    counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    yield int((folder / limit).read_text()) - int(counts[used])


def _room_in_process() -> Iterator[int]:
    """Yield the bytes left under `ulimit -v` and `ulimit -d`, where these are set."""
    usage = psutil.Process().memory_info()
    data = getattr(usage, "data", 0)  # known on Linux only
    for kind, used in ((resource.RLIMIT_AS, usage.vms), (resource.RLIMIT_DATA, data)):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - used


def refuse_if_too_large(comm: MPI.Comm, kind: str, dimension: int, cells: int, degree: int) -> None:
    """Raise on all ranks if even the leanest run on such a mesh would not fit into memory."""
    unknowns = cells * degree**dimension / _CELLS_PER_VERTEX.get(kind, 1)
    needed = cells * _BYTES_PER_CELL + unknowns * _BYTES_PER_UNKNOWN
    available = available_per_rank(comm) * comm.size
    if needed > available:
        raise InputError(
            f"mesh: {cells:.3g} cells of degree {degree} need at least {needed / 1e9:.3g} GB of "
            f"memory, and {available / 1e9:.3g} GB is free. Lower mesh.divisions or mesh.refine."
        )


def peak_megabytes(comm: MPI.Comm) -> float:
    """Return the greatest resident memory so far, summed over ranks."""
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return float(comm.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)) / unit
