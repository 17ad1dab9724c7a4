"""The greatest and the least value of u, and where they lie."""

import numpy as np

from app.base.arrays import Array
from app.fem.unknowns import Unknowns
from meshes import reference

# Above degree 1 an extreme may lie between the nodes. It is sought in the cells with the best
# samples, on a lattice that shrinks around the best point.
CELLS = {1: 4, 2: 16, 3: 64}  # by dimension: more than meet at a vertex
STEPS, SHRINKING, ROUNDS = 6, 3.0, 7  # along the lattice, which then spans two of its last steps


class Extremes:
    """This finds the maximum and the minimum of u, and keeps the `places` of the latest."""

    def __init__(self, nodes: Unknowns) -> None:
        self._nodes, self._element = nodes, nodes.space.element.basix_element
        self._dimension = dimension = nodes.mesh.topology.dim
        self._box = np.indices([STEPS + 1] * dimension).reshape(dimension, -1).T / STEPS - 0.5
        self._map = nodes.domain.geometry_element
        parts = 2 * nodes.degree if nodes.degree > 1 else 1
        self._lattice = reference.lattice(nodes.domain.kind, parts) / parts
        self._shapes = self._element.tabulate(0, self._lattice)[0, :, :, 0]
        # On the lattice, u exceeds its nodal values by at most half this share of their range.
        self._overshoot = np.abs(self._shapes).sum(axis=1).max() - 1
        self.places: list[list[float]] = []

    def __call__(self, u: Array) -> Array:
        """Return the maximum and the minimum, for u at the nodes of this rank's cells."""
        nodal = u[self._nodes.of_cells]
        own = [self._greatest(nodal), self._greatest(-nodal)]
        highest, lowest = map(max, zip(*self._nodes.comm.allgather(own), strict=True))
        self.places = [highest[2], lowest[2]]
        return np.array([highest[0], 0.0 - lowest[0]])

    def _greatest(self, nodal: Array) -> tuple[float, int, list[float]]:
        """Return this rank's maximum, its cell's key for breaking ties, and its place."""
        domain, count = self._nodes.domain, min(CELLS[self._dimension], len(nodal))
        if not count:
            return -np.inf, 0, []
        tops = np.nan_to_num(nodal.max(axis=1))
        bounds = tops + self._overshoot * np.nan_to_num(np.ptp(nodal, axis=1))
        (cells,) = np.nonzero(bounds >= tops.max())
        below = np.nan_to_num(nodal[cells] - tops[cells, None])  # a plateau then has no round-off
        sampled = tops[cells, None] + below @ self._shapes.T
        chosen = np.lexsort((domain.serial[cells], -sampled.max(axis=1)))[:count]
        cells, starts = cells[chosen], self._lattice[sampled[chosen].argmax(axis=1)]
        values, points = self._climb(nodal[cells], starts, sampled[chosen].max(axis=1))
        best, geometry = int(values.argmax()), domain.mesh.geometry
        shapes = self._map.tabulate(0, points[[best]])[0, 0, :, 0]
        place = shapes @ geometry.x[geometry.dofmaps[0][cells[best]], : geometry.dim]
        return float(values[best]), -int(domain.serial[cells[best]]), place.tolist()

    def _climb(self, nodal: Array, points: Array, tops: Array) -> tuple[Array, Array]:
        """From a point of each cell and its value, find the greatest value and its point."""
        below, rise, rows = nodal - tops[:, None], np.zeros(len(nodal)), np.arange(len(nodal))
        for turn in range(ROUNDS if self._nodes.degree > 1 else 0):
            tried = (points[:, None] + self._box / self._nodes.degree / SHRINKING**turn).clip(0, 1)
            if self._nodes.domain.kind in reference.SIMPLICES:
                tried /= np.maximum(tried.sum(axis=2, keepdims=True), 1)
            shapes = self._element.tabulate(0, tried.reshape(-1, self._dimension))[0, :, :, 0]
            values = np.vecdot(shapes.reshape(*tried.shape[:2], -1), below[:, None])
            best = values.argmax(axis=1)
            gains = values[rows, best] > rise + np.spacing(np.abs(nodal).max(axis=1)) * len(nodal.T)
            points = np.where(gains[:, None], tried[rows, best], points)
            rise = np.where(gains, values[rows, best], rise)
        return tops + rise, points
