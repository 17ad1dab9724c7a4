"""Which rank gets which cells, of a lattice of boxes or of any mesh, and in which order."""

import numpy as np
from mpi4py import MPI

from meshes.reference import Indices, Points


def strides_of(shape: Indices) -> Indices:
    """Return how far a step along each axis moves in a C-ordered array of this shape."""
    return np.append(np.cumprod(shape[:0:-1])[::-1], 1)


def lattice_points(low: Indices, high: Indices) -> Indices:
    """Return the integer points with low ≤ p < high as rows, in C order."""
    return np.asarray(np.indices(tuple(high - low)).reshape(len(low), -1).T + low)


class Partition:
    """Gives each rank the boxes from `low` up to `high`. The longest axis is cut the most."""

    def __init__(self, comm: MPI.Comm, counts: Indices) -> None:
        self.comm, self.counts, self.blocks = comm, counts, np.empty_like(counts)
        self.blocks[np.argsort(-counts, kind="stable")] = MPI.Compute_dims(comm.size, len(counts))
        places = lattice_points(0 * counts, self.blocks)
        self.lows = places * counts // self.blocks
        self.highs = (places + 1) * counts // self.blocks
        self.low, self.high = self.lows[comm.rank], self.highs[comm.rank]


def ranks_by_place(places: Points, parts: int) -> Indices:
    """Return a rank for each point, by recursive bisection along the longest axis."""
    ranks = np.zeros(len(places), dtype=np.int64)
    if parts > 1 and len(places) > 1:
        order = along_longest_axis(places)
        low, high = np.split(order, [len(places) * (parts // 2) // parts])
        ranks[low] = ranks_by_place(np.take(places, low, axis=0), parts // 2)
        ranks[high] = parts // 2 + ranks_by_place(np.take(places, high, axis=0), parts - parts // 2)
    return ranks


def along_longest_axis(places: Points) -> Indices:
    """Return the order in which a plane meets the points, as it sweeps along their longest axis."""
    if not len(places):
        return np.empty(0, dtype=np.int64)
    return np.argsort(max(places.T, key=np.ptp), kind="stable")
