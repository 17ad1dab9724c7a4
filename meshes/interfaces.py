"""Where regions meet, and a Lagrange space that may jump there, with some scalars beside it.

A node on a cut gets a copy for each side. Copies belong to the rank that has the node, and follow
its other unknowns. The scalars come last, on the last rank. The mesh itself stays whole.
"""

from functools import cache
from itertools import groupby
from typing import Any

import numpy as np
from dolfinx import common, cpp, fem, la

from meshes import reference
from meshes.domain import Domain
from meshes.reference import Indices

OUTSIDE = -1  # what lies beyond an outer facet

type Pair = tuple[int, int]
"""The marks of two regions."""
type Side = tuple[int, int]
"""A node's global number in the uncut space, and which of its copies is meant. 0 is the node."""


class Interfaces:
    """The facets between regions. `beyond` holds the region's mark across each cell's facets."""

    def __init__(self, domain: Domain) -> None:
        self.domain, topology = domain, domain.mesh.topology
        topology.create_connectivity(topology.dim, topology.dim - 1)
        per_cell = len(reference.facets(domain.kind))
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
        """Return rows of (cell, facet of that cell) where a pair meets, on the first one's side."""
        return np.asarray(self._facets[(self._pairs == pair).all(axis=1)], dtype=np.int32)


def with_unknowns(space: Any, index_map: Any, cells: Indices) -> Any:
    """Return a space of the same scalar element, with a row of other unknowns for each cell."""
    links = cpp.graph.AdjacencyList_int32(cells.astype(np.int32))
    dofmap = cpp.fem.DofMap(space.dofmap.dof_layout, index_map, 1, links, 1)
    built = cpp.fem.FunctionSpace_float64(space.mesh._cpp_object, space.element._cpp_object, dofmap)
    return fem.FunctionSpace(space.mesh, space.ufl_element(), built)


class CutSpace:
    """A copy of the space `whole` that may jump across `cuts`, with `scalars` more unknowns."""

    def __init__(
        self, whole: Any, interfaces: Interfaces, cuts: frozenset[Pair], scalars: int
    ) -> None:
        """`cuts` holds each pair of regions in both orders."""
        self._whole, self._domain = whole, interfaces.domain
        comm, numbering = whole.mesh.comm, whole.dofmap.index_map
        self._numbers = np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])
        self._sides = self._find_sides(interfaces, cuts)
        copies = sorted({(node, side) for (node, _), side in self._sides.items() if side})
        own_scalars = scalars if comm.rank == comm.size - 1 else 0
        index_map = self._number(copies, own_scalars)
        self.scalars = np.arange(index_map.size_local - own_scalars, index_map.size_local)
        self.space = with_unknowns(whole, index_map, self._cell_unknowns())

    def _find_sides(self, interfaces: Interfaces, cuts: frozenset[Pair]) -> dict[Pair, int]:
        """Return for each node on a cut and each region around it the copy that the region uses."""
        comm, cells = self._whole.mesh.comm, self._whole.dofmap.list[: len(self._domain.serial)]
        facets = np.concatenate([np.zeros((0, 2), dtype=int), *map(interfaces.facets, cuts)])
        closures = np.array(self._whole.element.basix_element.entity_closure_dofs[-2])
        found = self._numbers[cells[facets[:, :1], closures[facets[:, 1]]]]
        on_cut = np.isin(self._numbers, np.concatenate(comm.allgather(np.unique(found))))
        self._entries = rows, places = np.nonzero(on_cut[cells])
        self._users = np.column_stack(
            [self._numbers[cells[rows, places]], self._domain.region_marks[rows]]
        )
        users = np.unique(np.concatenate(comm.allgather(np.unique(self._users, axis=0))), axis=0)
        sides = {}
        for node, group in groupby(users.tolist(), key=lambda user: user[0]):
            marks = tuple(mark for _, mark in group)
            for mark, side in _connected(marks, interfaces.touching, cuts).items():
                sides[node, mark] = side
        return sides

    def _number(self, copies: list[Side], scalars: int) -> Any:
        """Return the new index map, and set `origins`, the uncut node of each own unknown."""
        comm, old = self._whole.mesh.comm, self._whole.dofmap.index_map
        first, stop = old.local_range
        stops, nodes = np.array(comm.allgather(stop)), np.array([n for n, _ in copies], dtype=int)
        copies_before = np.searchsorted(nodes, np.append(0, stops[:-1]))
        (own,) = np.nonzero((first <= nodes) & (nodes < stop))
        (ghost,) = np.nonzero(np.isin(nodes, old.ghosts))
        self._added = len(own) + scalars
        size = old.size_local + self._added
        self.origins = np.concatenate(
            [np.arange(old.size_local), nodes[own] - first, np.full(scalars, -1)]
        )
        self._local = {copies[c]: old.size_local + place for place, c in enumerate(own)}
        self._local |= {copies[c]: size + old.num_ghosts + place for place, c in enumerate(ghost)}
        keepers = np.searchsorted(stops, nodes[ghost], side="right")
        ghosts = np.concatenate([old.ghosts + copies_before[old.owners], stops[keepers] + ghost])
        owners = np.concatenate([old.owners, keepers]).astype(np.int32)
        return common.IndexMap(comm, size, ghosts.astype(np.int64), owners, 1)

    def _cell_unknowns(self) -> Indices:
        cells = np.array(self._whole.dofmap.list)
        cells[cells >= self._whole.dofmap.index_map.size_local] += self._added
        for row, place, (node, mark) in zip(*self._entries, self._users.tolist(), strict=True):
            if side := self._sides[node, mark]:
                cells[row, place] = self._local[node, side]
        return cells

    def across(self, pair: Pair) -> Indices:
        """Return this rank's unknowns that face each other across a cut, as two rows."""
        first, stop = self._whole.dofmap.index_map.local_range
        facing = [
            [self._local[node, side] if side else node - first for side in (near, far)]
            for (node, mark), near in self._sides.items()
            if mark == pair[0] and first <= node < stop
            if (far := self._sides.get((node, pair[1]), near)) != near
        ]
        return np.array(facing, dtype=np.int32).reshape(-1, 2).T


@cache
def _connected(
    marks: tuple[int, ...], touching: frozenset[Pair], cuts: frozenset[Pair]
) -> dict[int, int]:
    """Number the regions around a node, alike where no cut parts them."""
    joined = touching - cuts
    sides: list[set[int]] = []
    for mark in marks:
        near = [side for side in sides if any((mark, other) in joined for other in side)]
        sides = [side for side in sides if side not in near] + [{mark}.union(*near)]
    return {mark: number for number, side in enumerate(sorted(sides, key=min)) for mark in side}
