"""Find the cell that holds each of many points, without DOLFINx, whose import would start MPI."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from meshes import reference
from meshes.files.blocks import Block, Indices, Points

ON = 1e-9  # in cell sizes: a point this near to a cell is in it
POINTS_AT_ONCE = 20_000  # bounds the memory of a search
NEWTON_STEPS, CONVERGED = 12, 1e-13


class Places(NamedTuple):
    """The cell of each point, its place in the reference cell, and its gap in cell sizes."""

    cells: Indices
    reference: Points
    gaps: Points


class Locator:
    """Finds the cells that hold points. Most lie in the cell with the nearest centre. The rest go
    down a tree of boxes, which finds them however long or uneven the cells are."""

    def __init__(self, block: Block, points: Points, reach: float) -> None:
        """The block's nodes are complete and in Basix's order. A point counts as near to a cell
        within `reach` cell sizes."""
        self.block, self.points, self.reach = block, points, reach
        self.element = reference.lagrange(block.kind, block.degree).basix_element
        self.middle = reference.lattice(block.kind, 1).mean(axis=0)
        nodes = points[block.nodes]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        self.sizes = (high - low).max(axis=1, keepdims=True)
        self.centres = KDTree(nodes.mean(axis=1), leafsize=2)
        order = self.centres.indices  # neighbours in this order are neighbours in space
        self.boxes = _Boxes(low[order], high[order])
        margins = reach * self.sizes
        self.wide_boxes = _Boxes((low - margins)[order], (high + margins)[order])

    def locate(self, points: Points) -> Places:
        """Return the place of each point. The gap is infinite for one that is near to no cell."""
        batches = np.array_split(points, len(points) // POINTS_AT_ONCE + 1)
        return Places(*map(np.concatenate, zip(*map(self._locate, batches), strict=True)))

    def interpolate(self, values: Points, places: Places) -> Points:
        """Evaluate at these places a field that has a row of values for each node."""
        weights = self.element.tabulate(0, places.reference)[0, :, :, 0]
        nodes = self.block.nodes[places.cells]
        return np.asarray(np.einsum("pn,pnc->pc", weights, values[nodes]))

    def _locate(self, points: Points) -> Places:
        best = self._pull_back(points, self.centres.query(points)[1])
        for boxes in (self.boxes, self.wide_boxes):
            (lost,) = np.nonzero(~(best.gaps <= ON))
            rows, leaves = boxes.holding(points[lost])
            rows = lost[rows]
            tried = self._pull_back(points[rows], self.centres.indices[leaves])
            distances = tried.gaps * self.sizes[tried.cells, 0]
            order = np.lexsort((distances, tried.gaps > self.reach, rows))
            nearest = order[np.unique(rows[order], return_index=True)[1]]
            for kept, found in zip(best, tried, strict=True):
                kept[rows[nearest]] = found[nearest]
        best.gaps[~(best.gaps <= self.reach)] = np.inf
        return best

    def _pull_back(self, points: Points, cells: Indices) -> Places:
        """Invert the cells' maps by Gauss-Newton steps, which also serve for a surface in space."""
        nodes = self.points[self.block.nodes[cells]]
        size = self.sizes[cells]
        shape, target = (nodes - nodes[:, :1]) / size[:, None], (points - nodes[:, 0]) / size
        affine = self.block.degree == 1 and self.block.kind in reference.SIMPLICES
        place = np.tile(self.middle, (len(cells), 1))
        for _ in range(1 if affine else NEWTON_STEPS):
            image, *tangents = self._map(place, shape, derivatives=1)
            step = _least_squares(np.stack(tangents, axis=1), target - image)
            # A curved cell's map may fold far outside it.
            place = place + step if affine else np.clip(place + step, -0.5, 1.5)
            if np.abs(step).max(initial=0) < CONVERGED:
                break
        place = self._clip(place)
        (image,) = self._map(place, shape, derivatives=0)
        return Places(cells, place, np.linalg.norm(image - target, axis=1))

    def _clip(self, place: Points) -> Points:
        place = place.clip(0, None)
        if self.block.kind not in reference.SIMPLICES:
            return place.clip(None, 1)
        return np.asarray(place / np.maximum(1, place.sum(axis=1, keepdims=True)))

    def _map(self, place: Points, shape: Points, derivatives: int) -> Points:
        """Return the images of the reference points, and then the tangents there."""
        table = self.element.tabulate(derivatives, place)[..., 0]
        return np.asarray(np.einsum("dpn,pnx->dpx", table, shape, optimize=True))


def _least_squares(tangents: Points, residuals: Points) -> Points:
    """Return for each point the combination of its tangents that is nearest to its residual."""
    count = tangents.shape[1]
    if count == 1:
        along = tangents[:, 0]
        duals = [along / (along * along).sum(axis=1, keepdims=True)]
    else:
        a, b, *third = tangents.transpose(1, 0, 2)
        c = third[0] if third else np.cross(a, b)
        volume = (a * np.cross(b, c)).sum(axis=1, keepdims=True)
        duals = [np.cross(*pair) / volume for pair in ((b, c), (c, a), (a, b))[:count]]
    return np.nan_to_num(np.column_stack([(dual * residuals).sum(axis=1) for dual in duals]))


class _Boxes:
    """A binary tree, in which each box holds two that follow each other on the level below."""

    def __init__(self, low: Points, high: Points) -> None:
        self.levels = [(low, high)]
        while len(low) > 1:
            pairs = np.arange(0, len(low), 2)
            low, high = np.minimum.reduceat(low, pairs), np.maximum.reduceat(high, pairs)
            self.levels.insert(0, (low, high))

    def holding(self, points: Points) -> tuple[Indices, Indices]:
        """Return all pairs of a point's row and a lowest box that holds it."""
        rows: Indices = np.arange(len(points))
        boxes: Indices = np.zeros_like(rows)
        for low, high in self.levels:
            rows, boxes = np.repeat(rows, 2), (2 * boxes[:, None] + [0, 1]).ravel()
            rows, boxes = rows[boxes < len(low)], boxes[boxes < len(low)]
            inside = ((low[boxes] <= points[rows]) & (points[rows] <= high[boxes])).all(axis=1)
            rows, boxes = rows[inside], boxes[inside]
        return rows, boxes
