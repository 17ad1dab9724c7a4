"""Boxes whose opposite sides are one. The mesh stays whole, and the unknowns on them are joined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import common, la

from meshes import reference
from meshes.adapt import bisect
from meshes.domain import INSIDE, Domain, MeshError, bounding_box, count_before, node_points
from meshes.interfaces import with_unknowns
from meshes.reference import Indices, Points
from meshes.shapes import SIDES
from meshes.whole import WholeMesh

SAME_PLACE = 1e-12  # of the box's size
AS_WIDE = 0.99  # bisection halves facets, so those that are this near in size are alike
MOST_ROUNDS = 200  # of bisections, each of the widest facets that have no twin


def without_sides(box: Domain, axes: Sequence[int]) -> Domain:
    """Return the box with no boundary across these axes."""
    sides = {SIDES[2 * axis + end] for axis in axes for end in range(2)}
    groups = box.names.boundaries
    marks = [mark for group in groups if group.name in sides for mark in group.marks]
    return replace(
        box,
        facet_marks=np.where(np.isin(box.facet_marks, marks), INSIDE, box.facet_marks),
        names=replace(box.names, boundaries=tuple(g for g in groups if g.name not in sides)),
        lattice=None,
    )


def _twins(points: Points, among: Points) -> Indices:
    """Return for each point of the unit box the row of `among` at the same place, or −1."""
    from scipy.spatial import KDTree  # slow to import

    distances, rows = KDTree(among).query(points)
    return np.where(distances <= SAME_PLACE, rows, -1)


def joined_space(space: Any, axes: Sequence[int]) -> tuple[Any, Points]:
    """Return the space without the nodes on the upper sides, and the places of its own nodes.

    Their twins on the lower sides stand in for them, on whichever rank those are.
    """
    comm, old, points = space.mesh.comm, space.dofmap.index_map, node_points(space)
    low, high = bounding_box(space.mesh)
    places = (points[:, : len(low)] - low) / np.where(high > low, high - low, 1)
    is_upper = places[:, axes] > 1 - SAME_PLACE
    places[:, axes] = np.where(is_upper, 0, places[:, axes])
    is_own = np.arange(len(points)) < old.size_local
    is_kept = is_own & ~is_upper.any(axis=1)
    first = count_before(comm, size := int(is_kept.sum()))
    numbers = la.vector(old, dtype=np.int64)
    numbers.array[is_kept] = first + np.arange(size)
    is_lower = is_kept & (places[:, axes] < SAME_PLACE).any(axis=1)
    lower = np.concatenate(comm.allgather(places[is_lower]))
    lower_numbers = np.concatenate(comm.allgather(numbers.array[is_lower]))
    twins = _twins(places[is_own & ~is_kept], lower)
    if comm.allreduce(int((twins < 0).sum())):
        raise MeshError("the cells on opposite sides of the box do not match.")
    numbers.array[is_own & ~is_kept] = lower_numbers[twins]
    numbers.scatter_forward()
    local = numbers.array - first
    is_ghost = (local < 0) | (local >= size)
    ghosts, rows = np.unique(numbers.array[is_ghost], return_inverse=True)
    local[is_ghost] = size + rows
    owners = np.searchsorted(np.cumsum(comm.allgather(size)), ghosts, side="right")
    index_map = common.IndexMap(comm, size, ghosts, owners.astype(np.int32), 1)
    return with_unknowns(space, index_map, local[space.dofmap.list]), points[is_kept]


def unmatched(mesh: WholeMesh, axes: Sequence[int]) -> Points:
    """Return for each cell the measure of its widest facet that lacks a twin, or 0."""
    found = np.zeros(len(mesh))
    if mesh.dimension == 1 or not axes:
        return found
    places = (mesh.points - mesh.points.min(axis=0)) / np.ptp(mesh.points, axis=0)
    facets = mesh.vertices[:, reference.facets(mesh.kind)]
    for axis in axes:
        sides = [
            np.nonzero((np.abs(places[:, axis] - end) < SAME_PLACE)[facets].all(axis=2))
            for end in (0, 1)
        ]
        corners = [np.delete(places, axis, axis=1)[facets[side]] for side in sides]
        for (cells, _), own, other in zip(sides, corners, corners[::-1], strict=True):
            is_alone = _twins(own.mean(axis=1), other.mean(axis=1)) < 0
            np.maximum.at(found, cells, is_alone * np.abs(np.linalg.det(own[:, 1:] - own[:, :1])))
    return found


def matched(mesh: WholeMesh, axes: Sequence[int]) -> WholeMesh:
    """Bisect cells until opposite sides have the same facets."""
    for _ in range(MOST_ROUNDS):
        if not (sizes := unmatched(mesh, axes)).any():
            break
        mesh = bisect(mesh, (sizes > AS_WIDE * sizes.max()).astype(int)).mesh
    return mesh
