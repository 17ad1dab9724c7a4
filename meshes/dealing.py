"""A mesh that rank 0 holds whole, dealt out to all ranks with neighbours close in memory.

A mesher leaves its cells in no useful order. DOLFINx would find one from the graph of the cells,
and then find out who owns each node, which together takes as long as a run's KSP solves.
"""

import numpy as np
from dolfinx import common, la
from mpi4py import MPI

from meshes.domain import Cells, Domain, Names, assemble, count_before, straight_mesh
from meshes.ordering import Route
from meshes.partition import along_longest_axis, ranks_by_place
from meshes.reference import Indices, Points


def deal_out(
    comm: MPI.Comm, kind: str, degree: int, cells: Cells, points: Points, names: Names
) -> Domain:
    """Distribute rank 0's cells and points. The other ranks give arrays without rows.

    Nodes are numbered as they first appear, and belong to the first rank that has them.
    """
    places = np.take(points, cells.nodes[:, 0], axis=0) + np.take(points, cells.nodes[:, 1], axis=0)
    order = along_longest_axis(places)
    ranks = ranks_by_place(np.take(places, order, axis=0), comm.size)
    order, ranks = order[np.argsort(ranks, kind="stable")], np.sort(ranks)
    cells = Cells(*(np.take(rows, order, axis=0) for rows in cells))

    first = np.full(len(points), cells.nodes.size)
    np.minimum.at(first, cells.nodes.ravel(), np.arange(cells.nodes.size))
    by_appearance, numbers = np.argsort(first), np.empty_like(first)
    numbers[by_appearance] = np.arange(len(points))
    owners = ranks[first[by_appearance] // cells.nodes.shape[1]]

    cells = Cells(*map(Route(comm, ranks).send, cells._replace(nodes=numbers[cells.nodes])))
    points = Route(comm, owners).send(np.take(points, by_appearance, axis=0))
    if degree > 1:
        return assemble(comm, kind, degree, cells, points, names)
    vertices, corners = _local_numbers(comm, cells.nodes, len(points))
    mesh = straight_mesh(kind, vertices, corners, _with_ghosts(vertices, points), cells.serial)
    return Domain(mesh, cells.serial, cells.region_marks, cells.facet_marks, names)


def _local_numbers(comm: MPI.Comm, nodes: Indices, owned: int) -> tuple[common.IndexMap, Indices]:
    """Return who owns which node, and the cells in this rank's numbers, where ghosts come last."""
    start = count_before(comm, owned)
    local, is_ghost = nodes - start, nodes < start
    ghosts, places = np.unique(nodes[is_ghost], return_inverse=True)
    local[is_ghost] = owned + places
    owners = np.searchsorted(np.cumsum(comm.allgather(owned)), ghosts, side="right")
    return common.IndexMap(comm, owned, ghosts, owners.astype(np.int32), 1), local.astype(np.int32)


def _with_ghosts(vertices: common.IndexMap, points: Points) -> Points:
    """Return this rank's own points, and then those of its ghosts."""
    every = la.vector(vertices, points.shape[1])
    every.array[: points.size] = points.ravel()
    every.scatter_forward()
    return np.array(every.array).reshape(-1, points.shape[1])
