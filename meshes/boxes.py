"""A Lagrange space on an evenly divided box, as shifted copies of one small box.

A rank's nodes form a lattice, so values pass between nodes and boxes as slices of one array.
"""

import math
from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import basix
import numpy as np

from meshes import reference
from meshes.domain import Domain
from meshes.partition import Partition
from meshes.reference import Indices, Points

WHOLE = 1e-13  # a basis function's value or slope this near a whole number is that number

type Window = tuple[slice, ...]
"""Some boxes, by their range along each axis."""


class Rule(NamedTuple):
    """Quadrature in one box: the same points that a compiled form has in each of its simplices."""

    offsets: Points  # (axis, point), from the box's lower corner
    weights: Points
    values: Points  # (point, node)
    slopes: list[Points]  # the same, for each axis


def windows(whole: Window, most: int) -> Iterator[Window]:
    """These boxes, up to so many at a time."""
    counts, ranges = shape_of(whole), []
    for axis, part in enumerate(whole):
        step = max(1, most // math.prod(counts[axis + 1 :]))
        lows = range(part.start, part.stop, step)
        ranges.append([slice(low, min(low + step, part.stop)) for low in lows])
    return product(*ranges)


def shape_of(window: Window) -> list[int]:
    return [part.stop - part.start for part in window]


class Boxes:
    """This rank's block. `numbers` holds the unknown at each node of the lattice, own or not."""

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
        """Of the rule's points. Each varies along its own axis only, and so is a small array that
        broadcasts to (point, box along x, box along y, ...)."""
        starts = np.ix_(*(along[part] for along, part in zip(self.starts, window, strict=True)))
        return list(map(np.add.outer, rule.offsets, starts))

    def gather(self, lattice: Points, window: Window) -> Points:
        """(node, box), from values on the lattice."""
        return np.array([lattice[nodes] for nodes in self._nodes(window)]).reshape(
            len(self.places), -1
        )

    def scatter(self, rows: Points, lattice: Points, window: Window) -> None:
        """Add (node, box) to values on the lattice."""
        for row, nodes in zip(rows, self._nodes(window), strict=True):
            target = lattice[nodes]
            target += row.reshape(target.shape)

    def _nodes(self, window: Window) -> Iterator[Window]:
        """For each node of a box, where the lattice has it in these boxes."""
        p = self.degree
        along = [
            [
                slice(p * part.start + place, p * part.stop + place - p + 1, p)
                for place in range(p + 1)
            ]
            for part in window
        ]
        return product(*along)
