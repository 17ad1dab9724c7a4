"""An evenly divided box: its mesh, and a Lagrange space as shifted copies of one small box.

A rank's nodes form a lattice, so values pass between nodes and boxes as slices of one array.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import common, la

from meshes import reference
from meshes.domain import Cells, Domain, Names, straight_mesh
from meshes.interfaces import with_unknowns
from meshes.partition import Partition, lattice_points, strides_of
from meshes.reference import Indices, Points

PACK_ABOVE = 10_000  # unknowns: a smaller matrix stays in the processor's cache as it is
WHOLE = 1e-13  # a basis function's value or slope this near a whole number is that number

type Window = tuple[slice, ...]
"""Some boxes, by their range along each axis."""


class Rule(NamedTuple):
    """A rule in one box has the points that a compiled form has in each of its simplices."""

    offsets: Points  # (axis, point), from the box's lower corner
    weights: Points
    values: Points  # (point, node)
    slopes: list[Points]  # the same, for each axis


def box_domain(partition: Partition, kind: str, cells: Cells, size: Points, names: Names) -> Domain:
    """Build the mesh from cells that number the nodes of this rank's block.

    Who owns which node is plain here, so DOLFINx is told. Left to find that out, it would take
    as long as five multigrid solves. A node belongs to the block above it.
    """
    nodes, comm = lattice_points(partition.low, partition.high + 1), partition.comm
    shapes = partition.highs - partition.lows + (partition.highs == partition.counts)
    foreign = (nodes - partition.low >= shapes[comm.rank]).any(axis=1)
    ghosts, order = nodes[foreign], np.argsort(foreign, kind="stable")
    places = np.minimum(
        ((ghosts + 1) * partition.blocks - 1) // partition.counts, partition.blocks - 1
    )
    owners, numbers = places @ strides_of(partition.blocks), np.zeros(len(ghosts), dtype=np.int64)
    for along, length in zip((ghosts - partition.lows[owners]).T, shapes[owners].T, strict=True):
        numbers = numbers * length + along
    numbers += np.append(0, np.cumsum(shapes.prod(axis=1)))[owners]
    vertices = common.IndexMap(comm, len(nodes) - len(ghosts), numbers, owners.astype(np.int32), 1)

    renumbered, nodes = np.empty(len(nodes), dtype=np.int32), np.take(nodes, order, axis=0)
    renumbered[order] = np.arange(len(nodes))
    corners = np.take(renumbered, cells.nodes)
    built = straight_mesh(kind, vertices, corners, nodes / partition.counts * size, cells.serial)
    counts = tuple(partition.counts.tolist())
    return Domain(built, cells.serial, cells.region_marks, cells.facet_marks, names, counts)


def windows(whole: Window, most: int) -> Iterator[Window]:
    """Divide these boxes into windows of up to `most`."""
    counts, ranges = shape_of(whole), []
    for axis, part in enumerate(whole):
        step = max(1, most // math.prod(counts[axis + 1 :]))
        lows = range(part.start, part.stop, step)
        ranges.append([slice(low, min(low + step, part.stop)) for low in lows])
    return product(*ranges)


def shape_of(window: Window) -> list[int]:
    """Return the number of boxes along each axis."""
    return [part.stop - part.start for part in window]


class Boxes:
    """These are this rank's boxes. `numbers` holds the unknown at each lattice node, own or not."""

    def __init__(self, domain: Domain, space: Any) -> None:
        assert domain.lattice
        partition = Partition(domain.mesh.comm, np.array(domain.lattice))
        self.counts: list[int] = (partition.high - partition.low).tolist()
        self.all: Window = tuple(slice(0, count) for count in self.counts)
        self.kind, self.degree, axes = domain.kind, space.ufl_element().degree, len(self.counts)
        self._simplices = reference.kuhn(axes)
        places = reference.nodes_of(self._simplices, self.kind, self.degree).reshape(-1, axes)
        self.places, first, inverse = np.unique(
            places, return_index=True, return_inverse=True, axis=0
        )
        """Of a box's nodes on the lattice."""
        self.of_simplices: Indices = inverse.reshape(len(self._simplices), -1)
        self.numbers = np.empty([self.degree * n + 1 for n in self.counts], dtype=np.int32)
        unknowns = space.dofmap.list.reshape(*self.counts, -1)
        for nodes, column in zip(self._nodes(self.all), first, strict=True):
            self.numbers[nodes] = unknowns[..., column]
        geometry = domain.mesh.geometry
        corners = geometry.dofmaps[0].reshape(*self.counts, -1)
        lines = (np.moveaxis(corners[..., 0], a, -1)[(0,) * (axes - 1)] for a in range(axes))
        self.starts = [geometry.x[line, axis] for axis, line in enumerate(lines)]
        """The boxes' lower sides, along each axis."""
        diagonal = geometry.x[corners[(-1,) * axes][axes]] - geometry.x[corners[(0,) * axes][0]]
        self.sides: Points = diagonal[:axes] / self.counts

    def rule(self, degree: int) -> Rule:
        """Return the quadrature rule of this degree, with the basis functions at its points."""
        points, weights = basix.make_quadrature(basix.CellType[self.kind], degree)
        table = reference.lagrange(self.kind, self.degree).basix_element.tabulate(1, points)[..., 0]
        table = np.where(np.abs(table - np.rint(table)) < WHOLE, np.rint(table), table)
        edges = self._simplices[:, 1:]
        tables = np.zeros((len(table), len(edges), len(points), len(self.places)))
        for simplex, nodes in enumerate(self.of_simplices):
            slopes = np.tensordot(np.linalg.inv(edges[simplex]), table[1:], 1)
            tables[:, simplex][..., nodes] = [table[0], *(slopes / self.sides[:, None, None])]
        values, *slopes_by_axis = tables.reshape(len(table), -1, len(self.places))
        offsets = (points @ edges * self.sides).reshape(len(values), -1).T
        return Rule(
            offsets, np.tile(weights, len(edges)) * self.sides.prod(), values, slopes_by_axis
        )

    def coordinates(self, rule: Rule, window: Window) -> list[Points]:
        """Return each coordinate of the rule's points, to broadcast to (point, box along x, ...).

        It varies along its own axis only, and so is a small array.
        """
        starts = np.ix_(*(along[part] for along, part in zip(self.starts, window, strict=True)))
        return list(map(np.add.outer, rule.offsets, starts))

    def gather(self, lattice: Points, window: Window) -> Points:
        """Return values on the lattice as (node, box)."""
        values = np.array([lattice[nodes] for nodes in self._nodes(window)])
        return values.reshape(len(values), -1)

    def scatter(self, rows: Points, lattice: Points, window: Window) -> None:
        """Add (node, box) to values on the lattice."""
        for row, nodes in zip(rows, self._nodes(window), strict=True):
            target = lattice[nodes]
            target += row.reshape(target.shape)

    def _nodes(self, window: Window) -> Iterator[Window]:
        """Yield for each node of a box where the lattice has it in these boxes."""
        p = self.degree
        ends = [(p * part.start, p * (part.stop - 1) + 1) for part in window]
        return product(*([slice(a + i, b + i, p) for i in range(p + 1)] for a, b in ends))


def suits_packing(domain: Domain, space: Any) -> bool:
    """Return whether the space's matrices repeat their rows, and are large enough to gain."""
    return bool(domain.lattice and space.dofmap.index_map.size_global > PACK_ABOVE)


def numbered_by_lines(domain: Domain, space: Any) -> Any:
    """Return the same space, numbered for packing if that pays. Unknowns stay with their rank.

    Within a line of the lattice, the nodes that lie alike in their boxes come one after another. So
    do their neighbours, and consecutive rows of a matrix then repeat one stencil. The lines that
    cross a box are taken last first, for then multigrid needs a fifth fewer cycles.
    """
    if not suits_packing(domain, space) or space.ufl_element().degree == 1:
        return space
    boxes, old = Boxes(domain, space), space.dofmap.index_map
    lattice, degree = boxes.numbers, boxes.degree
    for axis, length in enumerate(lattice.shape[:-1]):
        lines = np.arange(length)
        lattice = lattice.take(np.lexsort((-lines, lines // degree)), axis)
    alike = [lattice[..., place::degree] for place in range(degree)]
    in_order = np.concatenate(alike, axis=-1).ravel()
    size, first = old.size_local, old.local_range[0]
    local = np.arange(size + old.num_ghosts, dtype=np.int32)
    local[in_order[in_order < size]] = np.arange(size)
    numbers = la.vector(old, dtype=np.int64)
    numbers.array[:size] = first + local[:size].astype(np.int64)
    numbers.scatter_forward()
    new = common.IndexMap(space.mesh.comm, size, numbers.array[size:], old.owners, 1)
    return with_unknowns(space, new, np.take(local, space.dofmap.list))
