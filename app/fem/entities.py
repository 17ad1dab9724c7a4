"""Cells or facets as maps from a reference cell, and bounds of a formula over parts of them."""

from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property

import basix
import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.bounds import Bounds, enclose
from app.formulas.symbols import Expr, T
from meshes import reference
from meshes.domain import Domain
from meshes.reference import Indices

CHUNK = 20_000  # hulls that are bounded at once, so that their arrays stay in the cache
ROUND_OFF = 16 * np.finfo(float).eps  # of a coordinate: a jump this near to a face lies on it

type Chunk = tuple[Array, Array]  # some hulls, and the round-off in each


class Entities:
    """These are some of this rank's cells, or the facet of one number in each of them.

    Points in them have the coordinates of the entity's own reference cell, of the kind `kind`.
    """

    def __init__(self, domain: Domain, cells: Indices | None, facet: int | None = None) -> None:
        self.domain, self.comm, self.facet = domain, domain.mesh.comm, facet
        self.cells = np.arange(len(domain.serial)) if cells is None else cells
        self.dimension = domain.mesh.topology.dim - (facet is not None)
        kinds = basix.cell.subentity_types(domain.mesh.basix_cell())[self.dimension]
        self.kind, self._map = str(kinds[0].name), domain.geometry_element
        vertices = reference.entities(domain.kind)[self.dimension][facet or 0]
        corners = reference.lattice(domain.kind, 1)[vertices]
        self._origin, self._axes = corners[0], corners[reference.axis_ends(self.kind)] - corners[0]
        self._is_affine = self._map.degree == 1 and domain.kind in reference.SIMPLICES

    @cached_property
    def key(self) -> Hashable:
        """This is the same on all ranks, and tells these entities from others of the mesh."""
        return self.facet, *self.comm.allgather(hash(self.cells.tobytes()))

    def in_cell(self, points: Array) -> Array:
        """Return the coordinates that these points have in the reference cell, as rows."""
        rows = points.reshape(-1, self.dimension)
        return rows if self.facet is None else np.asarray(self._origin + rows @ self._axes)

    def places(self, owners: Indices, points: Array) -> Array:
        """Return (entity, point, axis), for points of each of these entities or of all alike."""
        geometry = self.domain.mesh.geometry
        nodes = geometry.x[geometry.dofmaps[0][self.cells[owners]]]
        if self._is_affine:
            inside = self.in_cell(points).reshape(*points.shape[:-1], len(self._origin))
            return np.asarray(nodes[:, :1] + inside @ (nodes[:, 1:] - nodes[:, :1]))
        shapes = self._map.tabulate(0, self.in_cell(points))
        shapes = shapes.reshape(*points.shape[:-1], self._map.dim)
        return np.asarray(nodes[:, :1] + shapes @ (nodes - nodes[:, :1]))  # a plane stays one

    @cached_property
    def corners(self) -> Array:
        """These are the vertices of the entities' reference cell."""
        return reference.lattice(self.kind, 1).astype(float)

    @cached_property
    def sizes(self) -> Array:
        """Each entity is about so many times as large as its reference cell."""
        ends = np.vstack([np.zeros(self.dimension), np.eye(self.dimension)])
        edges = np.diff(self.places(np.arange(len(self.cells)), ends), axis=1)
        return np.asarray(np.sqrt(np.abs(np.linalg.det(edges @ edges.mT))))

    @cached_property
    def extents(self) -> Array:
        """This is each entity's greatest coordinate, to which its round-off is proportional."""
        corners = self.places(np.arange(len(self.cells)), self.corners)
        return np.asarray(np.abs(corners).max(axis=(1, 2), initial=0))

    def enclose(
        self, expr: Expr, owners: Indices, corners: Array, instant: Instant, zoom: float
    ) -> Bounds:
        """Bound a formula over parts of these entities, with corners as (part, corner, axis)."""
        return _enclosed(expr, self._chunks(owners, corners), instant, zoom)

    def enclose_each(self, expr: Expr, instant: Instant, zoom: float) -> Bounds:
        """Bound a formula over each whole entity. One that moves finds their hulls kept."""
        return _enclosed(expr, self._kept_wholes if expr.has(T) else self._wholes(), instant, zoom)

    @cached_property
    def _kept_wholes(self) -> list[Chunk]:
        return list(self._wholes())

    def _wholes(self) -> Iterator[Chunk]:
        every = np.arange(len(self.cells))
        return self._chunks(every, np.broadcast_to(self.corners, (len(every), *self.corners.shape)))

    def _chunks(self, owners: Indices, corners: Array) -> Iterator[Chunk]:
        noise = ROUND_OFF * self.extents[owners]
        for some in chunked(len(owners), CHUNK):
            yield self._hulls(owners[some], corners[some]), noise[some]

    def _hulls(self, owners: Indices, corners: Array) -> Array:
        """Return points around each part, as (axis, point, part)."""
        points = self.places(owners, corners)
        if not self._is_affine:  # a parabola lies within its ends and twice its bulge
            first, second = np.triu_indices(corners.shape[1], 1)
            middles = self.places(owners, (corners[:, first] + corners[:, second]) / 2)
            bulges = 2 * middles - (points[:, first] + points[:, second]) / 2
            points = np.concatenate([points, bulges], axis=1)
        return np.ascontiguousarray(points.T)


def _enclosed(expr: Expr, chunks: Iterable[Chunk], instant: Instant, zoom: float) -> Bounds:
    found = [enclose(expr, hulls, instant, zoom, noise) for hulls, noise in chunks]
    return Bounds(*np.concatenate([np.zeros((len(Bounds._fields), 0)), *found], axis=1))


def chunked(count: int, length: int) -> Iterator[slice]:
    """Yield slices of at most this length, that cover so many items."""
    return (slice(start, start + length) for start in range(0, count, length))


def entities_of(domain: Domain, given: Indices | None) -> Iterator[Entities]:
    """Yield cells as they are, and rows of (cell, facet) by the facet's number. Points are none."""
    if given is None or given.ndim == 1:
        yield Entities(domain, given)
    elif domain.mesh.topology.dim > 1:
        for facet in range(len(reference.facets(domain.kind))):
            yield Entities(domain, given[given[:, 1] == facet, 0], facet)
