"""A mesh as plain arrays, the same on every rank and for any number of ranks.

Adapted meshes are modest, so every rank can hold one whole. It is refined in this form, and stored
in checkpoints.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from meshes import reference
from meshes.domain import INSIDE, Cells, Domain, Names, assemble
from meshes.files.blocks import set_numbers
from meshes.files.cell_types import CORNERS, DIMENSIONS
from meshes.partition import ranks_by_place
from meshes.reference import Indices, Points
from meshes.shapes import from_ball, onto_ball


class Simplices(NamedTuple):
    """Pieces of a mesh's cells. Each of their vertices is a weighted mean of its cell's."""

    parents: Indices
    vertices: Indices  # (piece, vertex): numbers, shared between neighbours
    weights: Points  # (piece, vertex, vertex of the parent)


@dataclass(frozen=True)
class WholeMesh:
    """All cells of a mesh, each in the row of its serial number.

    The built-in disk and ball have `semi_axes`. Their `points` are then those of the cube
    [−1, 1]^d that is mapped onto them, so that they stay round however they are refined.
    """

    kind: str
    degree: int
    nodes: Indices
    points: Points
    region_marks: Indices
    facet_marks: Indices
    semi_axes: Points | None = None

    def __len__(self) -> int:
        return len(self.nodes)

    @property
    def dimension(self) -> int:
        """Return the dimension of the cells, which for a surface is below that of the points."""
        return DIMENSIONS[self.kind]

    @property
    def vertices(self) -> Indices:
        """Return the nodes at each cell's corners."""
        return self.nodes[:, : CORNERS[self.kind]]

    def snapshot(self) -> dict[str, Any]:
        """Return the texts, numbers and arrays from which `WholeMesh(**snapshot)` is this mesh."""
        return dict(vars(self))

    def _unrounded_places(self, cells: Indices, weights: Points) -> Points:
        """Return `places` as they are before the map onto the disk or the ball."""
        element = reference.lagrange(self.kind, self.degree).basix_element
        inside = (weights @ reference.lattice(self.kind, 1)).reshape(-1, self.dimension)
        shapes = element.tabulate(0, inside).reshape(*weights.shape[:2], element.dim)
        shapes[np.abs(shapes) < 1e-15] = 0  # so that a point on the plane x = 0 stays on it
        return np.asarray(shapes @ self.points[self.nodes[cells]])

    def places(self, cells: Indices, weights: Points) -> Points:
        """Return (cell, point, axis) for points given as (cell, point, weight of each vertex)."""
        return self.rounded(self._unrounded_places(cells, weights))

    def rounded(self, points: Points) -> Points:
        """Map points of the cube onto the disk or the ball. Those of other meshes stay."""
        if self.semi_axes is None:
            return points
        return onto_ball(points.reshape(-1, self.dimension)).reshape(points.shape) * self.semi_axes

    def as_simplices(self) -> Simplices:
        """Return each cell of a mesh of simplices as one piece."""
        count, corners = self.vertices.shape
        weights = np.tile(np.eye(corners), (count, 1, 1))
        return Simplices(np.arange(count), self.vertices, weights)

    def divided(self, pieces: Simplices, degree: int) -> "WholeMesh":
        """Return the mesh whose cells are these pieces, with a geometry of this degree."""
        kind = reference.SIMPLICES[self.dimension]
        lattice = reference.lattice(kind, degree)
        shares = np.column_stack([degree - lattice.sum(axis=1), lattice])
        # A node is known by the vertices that it lies between, each as often as its share.
        between = np.array([np.repeat(np.arange(len(share)), share) for share in shares])
        numbers = set_numbers(pieces.vertices[:, between].reshape(-1, degree))
        piece, node = np.divmod(np.unique(numbers, return_index=True)[1], len(shares))
        weights = (shares[node, None] / degree) @ pieces.weights[piece]
        return replace(
            self,
            kind=kind,
            degree=degree,
            nodes=numbers.reshape(-1, len(shares)),
            points=self._unrounded_places(pieces.parents[piece], weights)[:, 0],
            region_marks=self.region_marks[pieces.parents],
            facet_marks=self._facet_marks(pieces, kind),
        )

    def _facet_marks(self, pieces: Simplices, kind: str) -> Indices:
        """Give a facet the mark of its parent's, if no other vertex of the parent weighs in it."""
        weighted = (pieces.weights > 0)[:, reference.facets(kind)].any(axis=2)
        marks = np.full(weighted.shape[:2], INSIDE, dtype=np.int32)
        for number, vertices in enumerate(reference.facets(self.kind)):
            within = ~np.delete(weighted, vertices, axis=2).any(axis=2)
            marks = np.where(within, self.facet_marks[pieces.parents, number, None], marks)
        return marks


def gather(domain: Domain, semi_axes: Points | None = None) -> WholeMesh:
    """Collect the mesh on every rank. Nodes are numbered as they first appear in the cells."""
    geometry, comm = domain.mesh.geometry, domain.mesh.comm
    degree, own = geometry.cmaps[0].degree, geometry.dofmaps[0][: len(domain.serial)]
    if semi_axes is not None:
        degree, own = 1, own[:, : geometry.dim + 1]
    numbering = geometry.index_map()
    numbers = np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])
    order = np.argsort(np.concatenate(comm.allgather(domain.serial)))

    def from_all(rows: Indices) -> Indices:
        return np.concatenate(comm.allgather(rows))[order]

    used, first, nodes = np.unique(from_all(numbers[own]), return_index=True, return_inverse=True)
    points = np.concatenate(comm.allgather(geometry.x[: numbering.size_local, : geometry.dim]))
    by_appearance = np.argsort(first)
    points = points[used[by_appearance]]
    nodes = np.argsort(by_appearance)[nodes].reshape(len(order), -1)
    if degree > 2:
        _make_equispaced(points, nodes, domain)
    return WholeMesh(
        domain.kind,
        degree,
        nodes,
        points if semi_axes is None else from_ball(points / semi_axes),
        from_all(domain.region_marks).astype(np.int32),
        from_all(domain.facet_marks).astype(np.int32),
        semi_axes,
    )


def _make_equispaced(points: Points, nodes: Indices, domain: Domain) -> None:
    """Move the nodes along their cells, if they stand at Basix's default Gauss–Lobatto points."""
    given = domain.geometry_element
    wanted = reference.lagrange(domain.kind, given.degree).basix_element
    if given.lagrange_variant != wanted.lagrange_variant:
        shapes = given.tabulate(0, wanted.points)[0, :, :, 0]
        points[nodes] = shapes.round(15) @ points[nodes]  # rounded, so that x = 0 stays so


def deal(mesh: WholeMesh, comm: MPI.Comm, names: Names, degree: int) -> Domain:
    """Distribute the mesh. The disk and the ball get cells curved to this degree; others stay.

    A cell goes to the same rank whatever the degree.
    """
    ranks = ranks_by_place(mesh.points[mesh.vertices].mean(axis=1), comm.size)
    if mesh.semi_axes is not None:
        mesh = mesh.divided(mesh.as_simplices(), degree)
    own = np.flatnonzero(ranks == comm.rank)
    cells = Cells(mesh.nodes[own], own, mesh.region_marks[own], mesh.facet_marks[own])
    points = np.array_split(mesh.rounded(mesh.points), comm.size)[comm.rank]
    return assemble(comm, mesh.kind, mesh.degree, cells, points, names)
