"""Where regions meet."""

import numpy as np
from dolfinx import la

from meshes import reference
from meshes.domain import Domain
from meshes.reference import Indices

OUTSIDE = -1  # what lies beyond an outer facet

type Pair = tuple[int, int]
"""The marks of two regions."""


class Interfaces:
    """`beyond` holds the region's mark on the other side of each facet of each cell."""

    def __init__(self, domain: Domain) -> None:
        self.domain, topology = domain, domain.mesh.topology
        topology.create_connectivity(topology.dim, topology.dim - 1)
        per_cell = len(reference.entities(domain.kind)[-2])
        links = topology.connectivity(topology.dim, topology.dim - 1)
        facets = links.array.reshape(-1, per_cell)[: len(domain.serial)]
        own = np.broadcast_to(domain.region_marks[:, None].astype(np.int64), facets.shape)
        # Each cell adds its mark + 1 to its facets, so the sum less its own is its neighbour's.
        sums = la.vector(topology.index_map(topology.dim - 1))
        np.add.at(sums.array, facets, own + 1)
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        self.beyond = sums.array[facets].astype(np.int64) - (own + 1) - 1
        self._facets = np.argwhere((self.beyond != OUTSIDE) & (self.beyond != own))
        cells, sides = self._facets.T
        self._pairs = np.column_stack([own[cells, sides], self.beyond[cells, sides]])
        seen = {(a, b) for a, b in np.unique(self._pairs, axis=0).tolist()}
        self.touching: frozenset[Pair] = frozenset().union(*domain.mesh.comm.allgather(seen))

    def facets(self, pair: Pair) -> Indices:
        """Rows of (cell, facet of that cell), on the side of the first region."""
        return np.asarray(self._facets[(self._pairs == pair).all(axis=1)], dtype=np.int32)
