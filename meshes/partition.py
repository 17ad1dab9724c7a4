"""A lattice of boxes, cut into one block for each rank."""

import numpy as np
import ufl
from dolfinx import common, cpp, fem, mesh
from mpi4py import MPI

from meshes.domain import Cells, Domain, Names
from meshes.reference import Indices, Points, lagrange


def strides_of(shape: Indices) -> Indices:
    return np.append(np.cumprod(shape[:0:-1])[::-1], 1)


def _lattice(low: Indices, high: Indices) -> Indices:
    return np.asarray(np.indices(tuple(high - low)).reshape(len(low), -1).T + low)


class Partition:
    """The longest axis is cut the most."""

    def __init__(self, comm: MPI.Comm, counts: Indices) -> None:
        self.comm, self.counts, self.blocks = comm, counts, np.empty_like(counts)
        self.blocks[np.argsort(-counts, kind="stable")] = MPI.Compute_dims(comm.size, len(counts))
        places = _lattice(0 * counts, self.blocks)
        self.lows, self.highs = (
            places * counts // self.blocks,
            (places + 1) * counts // self.blocks,
        )
        self.low, self.high = self.lows[comm.rank], self.highs[comm.rank]
        self.all_have_cells = bool((self.blocks <= counts).all())
        self.node_places = self.low, strides_of(self.high - self.low + 1)

    def own_boxes(self) -> Indices:
        """Their lower corners."""
        return _lattice(self.low, self.high)

    def box_domain(self, kind: str, cells: Cells, size: Points, names: Names) -> Domain:
        """A mesh from cells that number the nodes of this rank's block.

        Who owns which node is plain here, so DOLFINx is told. Left to find that out, it would take
        as long as five multigrid solves. A node belongs to the block above it.
        """
        nodes, comm = _lattice(self.low, self.high + 1), self.comm
        shapes = self.highs - self.lows + (self.highs == self.counts)
        foreign = (nodes - self.low >= shapes[comm.rank]).any(axis=1)
        ghosts, order = nodes[foreign], np.argsort(foreign, kind="stable")
        places = np.minimum(((ghosts + 1) * self.blocks - 1) // self.counts, self.blocks - 1)
        owners, numbers = places @ strides_of(self.blocks), np.zeros(len(ghosts), dtype=np.int64)
        for along, length in zip((ghosts - self.lows[owners]).T, shapes[owners].T, strict=True):
            numbers = numbers * length + along
        numbers += np.append(0, np.cumsum(shapes.prod(axis=1)))[owners]
        vertices = common.IndexMap(
            comm, len(nodes) - len(ghosts), numbers, owners.astype(np.int32), 1
        )

        renumbered, nodes = np.empty(len(nodes), dtype=np.int32), np.take(nodes, order, axis=0)
        renumbered[order] = np.arange(len(nodes))
        corners = np.take(renumbered, cells.nodes)
        own, links = common.IndexMap(comm, len(corners)), cpp.graph.AdjacencyList_int32(corners)
        topology = cpp.mesh.Topology(mesh.CellType[kind], vertices, own, links, cells.serial)
        element = lagrange(kind, 1, shape=(len(size),))
        geometry = cpp.mesh.Geometry_float64(
            vertices,
            corners,
            fem.coordinate_element(element.basix_element)._cpp_object,
            nodes / self.counts * size,
            nodes @ strides_of(self.counts + 1),
        )
        built = mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
        return Domain(
            built,
            cells.serial,
            cells.region_marks,
            cells.facet_marks,
            names,
            tuple(self.counts.tolist()),
        )


def ranks_by_place(places: Points, parts: int) -> Indices:
    """A rank for each place, by halving along the longest axis again and again."""
    ranks = np.zeros(len(places), dtype=np.int64)
    if parts > 1 and len(places) > 1:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(places) * (parts // 2) // parts])
        ranks[low] = ranks_by_place(places[low], parts // 2)
        ranks[high] = parts // 2 + ranks_by_place(places[high], parts - parts // 2)
    return ranks
