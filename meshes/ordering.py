"""An order of cells and unknowns that does not depend on the number of ranks, for files."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from dolfinx import la
from mpi4py import MPI

from meshes.domain import Domain, count_before
from meshes.reference import Indices

UNSEEN = np.iinfo(np.int64).max


class Route:
    """Sends each row of an array to a chosen rank, and back."""

    def __init__(self, comm: MPI.Comm, destinations: Indices) -> None:
        self.comm, self.order = comm, np.argsort(destinations, kind="stable")
        self.sent = np.bincount(destinations, minlength=comm.size)
        self.received = np.array(comm.alltoall(self.sent.tolist()))

    def send(self, rows: Indices) -> Indices:
        """Send each row to its rank, and return those that arrive, sorted by sender."""
        if self.comm.size == 1:
            return rows
        return self._exchange(rows[self.order], self.sent, self.received)

    def bring_back(self, rows: Indices) -> Indices:
        """Undo `send`: return each row to the rank and the place that it came from."""
        return _unsort(self._exchange(rows, self.received, self.sent), self.order)

    def _exchange(self, rows: Indices, sent: Indices, received: Indices) -> Indices:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self.comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


def _unsort(rows: Indices, order: Indices) -> Indices:
    result = np.empty_like(rows)
    result[order] = rows
    return result


class Order(Protocol):
    """A file holds `total` rows, of which this rank reads and writes one `block`."""

    block: slice
    total: int

    def to_file(self, rows: Indices) -> Indices:
        """Return this rank's block, given its own rows."""

    def from_file(self, block: Indices) -> Indices:
        """Return this rank's own rows, given its block."""


class Ordering:
    """Sorts rows by distinct keys across ranks. Each rank gets one block of the file."""

    def __init__(self, comm: MPI.Comm, keys: Indices) -> None:
        top = comm.allreduce(int(keys.max(initial=0)), MPI.MAX)
        self.route = Route(comm, keys // (top // comm.size + 1))
        self.order = np.argsort(self.route.send(keys))
        start = count_before(comm, len(self.order))
        self.block = slice(start, start + len(self.order))
        self.total: int = comm.allreduce(len(keys))

    def to_file(self, rows: Indices) -> Indices:
        """Return this rank's block of the sorted rows, given the rows of its own keys."""
        return np.take(self.route.send(rows), self.order, axis=0)

    def from_file(self, block: Indices) -> Indices:
        """Return the rows of this rank's own keys, given its block of the sorted rows."""
        return self.route.bring_back(_unsort(block, self.order))


def order_unknowns(domain: Domain, space: Any) -> Ordering:
    """Order the unknowns as they first appear, going through the cells by serial number.

    Scalars beside the field, which one rank holds, come last.
    """
    comm, numbering = domain.mesh.comm, space.dofmap.index_map
    dofs, owned = space.dofmap.list[: len(domain.serial)], numbering.size_local
    keys = np.full(owned + numbering.num_ghosts, UNSEEN)
    for place, column in enumerate(dofs.T):
        np.minimum.at(keys, column, domain.serial * dofs.shape[1] + place)
    arrived = Route(comm, numbering.owners).send(np.column_stack([numbering.ghosts, keys[owned:]]))
    np.minimum.at(keys, arrived[:, 0] - numbering.local_range[0], arrived[:, 1])
    keys, after_all = keys[:owned], comm.allreduce(int(domain.serial.max(initial=0)), MPI.MAX) + 1
    (in_no_cell,) = np.nonzero(keys == UNSEEN)
    keys[in_no_cell] = after_all * dofs.shape[1] + np.arange(len(in_no_cell))
    components = space.dofmap.index_map_bs
    return Ordering(comm, (components * keys[:, None] + np.arange(components)).ravel())


def _unmixed(space: Any) -> Iterator[Any]:
    for place in range(space.num_sub_spaces):
        yield from _unmixed(space.sub(place))
    if not space.num_sub_spaces:
        yield space


class CellwiseOrder:
    """Unknowns on edges and faces, as of Raviart-Thomas, take their signs from the partition.

    So each cell's are stored apart, as coefficients of the reference cell's basis.
    """

    def __init__(self, domain: Domain, space: Any) -> None:
        cells = len(domain.serial)
        parts = list(_unmixed(space))
        self._dofs = np.hstack([part.dofmap.list[:cells] for part in parts])
        self._numbering, self._block = space.dofmap.index_map, space.dofmap.index_map_bs
        self._bounds = np.cumsum([part.dofmap.list.shape[1] for part in parts])[:-1]
        self._elements = [part.element for part in parts]
        domain.mesh.topology.create_entity_permutations()
        self._orientations = domain.mesh.topology.get_cell_permutation_info()[:cells]
        self._cells, width = Ordering(domain.mesh.comm, domain.serial), self._dofs.shape[1]
        self.block = slice(width * self._cells.block.start, width * self._cells.block.stop)
        self.total = width * self._cells.total

    def to_file(self, rows: Indices) -> Indices:
        """Return this rank's block, given the values of its own unknowns."""
        vector = la.vector(self._numbering, self._block)
        vector.array[: len(rows)] = rows
        vector.scatter_forward()
        return self._cells.to_file(self._turned(vector.array[self._dofs], back=False)).ravel()

    def _turned(self, by_cell: Indices, back: bool) -> Indices:
        """Apply the cells' orientations, part by part, as DOLFINx crashes on a mixed element."""
        parts = [part.copy() for part in np.split(by_cell, self._bounds, axis=1)]
        for part, element in zip(parts, self._elements, strict=True):
            if element.needs_dof_transformations and len(part):
                turn = element.Tt_inv_apply if back else element.Tt_apply
                turn(part.reshape(-1), self._orientations, 1)
        return np.hstack(parts)

    def from_file(self, block: Indices) -> Indices:
        """Return the values of this rank's own unknowns, given its block."""
        by_cell = self._cells.from_file(block.reshape(-1, self._dofs.shape[1]))
        by_cell = self._turned(by_cell, back=True)
        # Each unknown has the sum of its values, and the number of cells that gave one.
        sums = la.vector(self._numbering, 2 * self._block)
        sums.array.reshape(-1, 2)[self._dofs] = np.stack([by_cell, np.ones_like(by_cell)], axis=-1)
        sums.scatter_reverse(la.InsertMode.add)
        values, counts = sums.array.reshape(-1, 2)[: self._block * self._numbering.size_local].T
        return np.asarray(values / counts)
