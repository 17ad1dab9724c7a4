"""Which rank gets which cells, of a lattice of boxes or of any mesh, and in which order."""

import numpy as np
from mpi4py import MPI

from meshes.reference import Indices, Points

CURVE_BITS = 16  # for each axis: cells smaller than this tells apart are few, and any order will do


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
        order = np.argsort(max(places.T, key=np.ptp), kind="stable")
        low, high = np.split(order, [len(places) * (parts // 2) // parts])
        ranks[low] = ranks_by_place(np.take(places, low, axis=0), parts // 2)
        ranks[high] = parts // 2 + ranks_by_place(np.take(places, high, axis=0), parts - parts // 2)
    return ranks


def along_z_curve(places: Points) -> Indices:
    """Return the order of the points along Morton's curve, on which near points mostly stay near.

    A point's place on the curve has the bits of its coordinates in turn.
    """
    keys, axes = np.zeros(len(places), dtype=np.int64), places.shape[1]
    spread = sum((np.arange(2**CURVE_BITS) >> bit & 1) << axes * bit for bit in range(CURVE_BITS))
    offsets = [along - along.min(initial=np.inf) for along in places.T]
    extent = max(along.max(initial=0) for along in offsets) or 1.0
    for axis, along in enumerate(offsets):
        keys |= np.take(spread, (along / extent * (2**CURVE_BITS - 1)).astype(np.int64)) << axis
    return np.argsort(keys)
