"""The shape of a mesh in a picture: which axes it spans, and where its regions end."""

import numpy as np
from scipy.spatial import KDTree

from app.base.arrays import Array

MOST_NAMES = 12  # more names of regions would hide the field
FLAT = 1e-9  # of the longest side: a side that is shorter is no side
THIN, STRETCHED = 0.1, 0.3  # a side under the first share of the longest is drawn as the second
_TRIED = 2000  # cells of a region that are tried as the place for its name


def spanned_axes(points: Array) -> list[int]:
    """Return the axes along which the points are spread."""
    sides = np.ptp(points, axis=0)
    return [axis for axis, side in enumerate(sides) if side > FLAT * sides.max()]


def drawn(points: Array) -> Array:
    """Return the points in a box from 0 whose longest side is 1. A very thin side is stretched."""
    sides = np.ptp(points, axis=0)
    thin = (sides > FLAT * sides.max()) & (sides < THIN * sides.max())
    scales = np.where(thin, sides / STRETCHED, sides.max())
    return np.asarray((points - points.min(axis=0)) / scales)


def outline(polygons: Array, regions: Array) -> Array:
    """Return the edges that only one polygon of a region has, as pairs of points."""
    edges = np.sort(np.stack([polygons, np.roll(polygons, 1, axis=1)], axis=-1), axis=-1)
    edges = edges.reshape(-1, 2).astype(np.int64)
    keys = edges[:, 0] * (edges.max(initial=0) + 1) + edges[:, 1]
    owners = np.repeat(regions, polygons.shape[1])
    order = np.lexsort((owners, keys))
    twin = (np.diff(keys[order]) == 0) & (np.diff(owners[order]) == 0)
    alone = np.ones(len(keys), dtype=bool)
    alone[1:] &= ~twin
    alone[:-1] &= ~twin
    return np.unique(edges[order[alone]], axis=0)


def inmost_cells(points: Array, polygons: Array, regions: Array, edges: Array) -> dict[int, int]:
    """Return for each region a cell that lies far from all outlines."""
    rims, found = KDTree(points[edges].mean(axis=1)), {}
    for region in np.unique(regions):
        cells = np.flatnonzero(regions == region)
        cells = cells[:: 1 + len(cells) // _TRIED]
        distances, _ = rims.query(points[polygons[cells]].mean(axis=1))
        found[int(region)] = int(cells[distances.argmax()])
    return found
