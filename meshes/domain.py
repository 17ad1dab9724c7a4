"""A distributed mesh with its named parts.

Groups may overlap, so each cell and each outer facet bears one mark, and a group is a set of marks.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, mesh
from mpi4py import MPI

from meshes.errors import MeshError as MeshError
from meshes.reference import Indices, Points, lagrange

INSIDE = -1  # the mark of a facet between two cells


class Group(NamedTuple):
    """A named region or boundary, as the set of marks that its cells or facets bear."""

    name: str
    number: int | None
    marks: frozenset[int]
    listed: bool = True  # if not, it is reported only when the case names it


@dataclass(frozen=True)
class Names:
    """A mesh's regions and boundaries, and what the user is to be told about it."""

    regions: tuple[Group, ...] = ()
    boundaries: tuple[Group, ...] = ()
    notices: tuple[str, ...] = ()
    source: str = ""  # where in the file the regions were found, if it had a choice
    missed: float = 0.0  # the share of the measure that straight cells miss of a curved body


class Cells(NamedTuple):
    """A rank's cells, whose serial numbers do not depend on the number of ranks."""

    nodes: Indices
    serial: Indices
    region_marks: Indices
    facet_marks: Indices


@dataclass(frozen=True)
class Domain:
    """A DOLFINx mesh with its marks. The arrays have a row for each cell that this rank owns."""

    mesh: Any
    serial: Indices
    region_marks: Indices
    facet_marks: Indices
    names: Names
    lattice: tuple[int, ...] | None = None  # the cells along each axis of an evenly divided box
    is_fitted: bool = False  # it has been cut along the jumps of the data

    @property
    def kind(self) -> str:
        """Return Basix's name for the type of cell, such as "triangle"."""
        return str(self.mesh.basix_cell().name)

    @property
    def cell_count(self) -> int:
        """Return the number of cells on all ranks together."""
        return int(self.mesh.topology.index_map(self.mesh.topology.dim).size_global)

    @property
    def geometry_element(self) -> Any:
        """Return the Basix element of the cells' map. In a caller's mesh it may be warped."""
        cmap = self.mesh.geometry.cmaps[0]
        variant = basix.LagrangeVariant(cmap.variant)
        return basix.ufl.element("Lagrange", self.kind, cmap.degree, variant).basix_element

    def cells(self, marks: frozenset[int]) -> Indices:
        """Return this rank's cells that bear one of these region marks."""
        return np.flatnonzero(np.isin(self.region_marks, list(marks))).astype(np.int32)

    @cached_property
    def present_regions(self) -> list[int]:
        """Return the region marks that occur on any rank, sorted."""
        return on_any_rank(self.mesh.comm, self.region_marks)

    @cached_property
    def outer_facets(self) -> dict[int, Indices]:
        """Return this rank's rows of (cell, facet of that cell), for every mark on any rank."""
        facets = np.argwhere(self.facet_marks != INSIDE).astype(np.int32)
        marks = self.facet_marks[facets[:, 0], facets[:, 1]]
        return {mark: facets[marks == mark] for mark in on_any_rank(self.mesh.comm, marks)}

    @cached_property
    def outer_places(self) -> list[tuple[int, int]]:
        """Return the pairs of a region's mark and a boundary's that meet on any rank."""
        own = {
            (region, mark)
            for mark, facets in self.outer_facets.items()
            for region in np.unique(self.region_marks[facets[:, 0]]).tolist()
        }
        return sorted(set().union(*self.mesh.comm.allgather(own)))


def on_any_rank(comm: MPI.Comm, values: Indices) -> list[int]:
    """Return the distinct values that any rank has, sorted."""
    return sorted(set().union(*comm.allgather(np.unique(values).tolist())))


def count_before(comm: MPI.Comm, own: int) -> int:
    """Return how many items the lower ranks have, given this rank's count."""
    return sum(comm.allgather(own)[: comm.rank])


def assemble(
    comm: MPI.Comm, kind: str, degree: int, cells: Cells, points: Points, names: Names
) -> Domain:
    """Build a Domain in which each rank keeps its cells. Points are numbered rank after rank."""
    element = lagrange(kind, degree, shape=(points.shape[1],))
    geometry = fem.coordinate_element(element.basix_element)._cpp_object
    nodes = np.ascontiguousarray(cells.nodes, dtype=np.int64)
    # The Python wrapper would partition the cells again.
    built = cpp.mesh.create_mesh(comm, nodes, geometry, np.ascontiguousarray(points), None, 2)
    order = built.topology.original_cell_index - count_before(comm, len(nodes))
    marks = cells.region_marks[order], cells.facet_marks[order]
    return Domain(mesh.Mesh(built, ufl.Mesh(element)), cells.serial[order], *marks, names)


def straight_mesh(
    kind: str, vertices: common.IndexMap, corners: Indices, points: Points, serial: Indices
) -> Any:
    """Build a DOLFINx mesh of degree 1 as it is given, with no search for neighbours or owners.

    `corners` has each own cell's local vertices, and `points` has a row for the ghosts too.
    """
    comm, links = vertices.comm, cpp.graph.AdjacencyList_int32(corners)
    cells = common.IndexMap(comm, len(corners))
    topology = cpp.mesh.Topology(mesh.CellType[kind], vertices, cells, links, serial)
    element = lagrange(kind, 1, shape=(points.shape[1],))
    mapping = fem.coordinate_element(element.basix_element)._cpp_object
    numbers = np.concatenate([np.arange(*vertices.local_range), vertices.ghosts])
    geometry = cpp.mesh.Geometry_float64(vertices, corners, mapping, points, numbers)
    return mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))


def node_points(space: Any) -> Points:
    """Return the coordinates of the unknowns. Round-off is taken off zero and off the sides of the
    bounding box, where it would make sqrt(x) undefined."""
    points, (low, high) = _unknowns_places(space), bounding_box(space.mesh)
    for axis, coordinates in enumerate(points.T[: space.mesh.geometry.dim]):
        for plane in (0, low[axis], high[axis]):
            coordinates[np.abs(coordinates - plane) < 1e-14 * max(-low[axis], high[axis])] = plane
    return np.asarray(points)


def _unknowns_places(space: Any) -> Points:
    """Return where the unknowns lie. On straight cells of degree 1, those are the mesh's nodes."""
    geometry, unknowns = space.mesh.geometry, space.dofmap
    if space.ufl_element().degree != 1 or geometry.cmaps[0].degree != 1:
        return np.asarray(space.tabulate_dof_coordinates())
    nodes = np.zeros(unknowns.index_map.size_local + unknowns.index_map.num_ghosts, dtype=np.int32)
    nodes[unknowns.list.ravel()] = geometry.dofmaps[0].ravel()
    return np.asarray(np.take(geometry.x, nodes, axis=0))


def bounding_box(mesh: Any) -> tuple[Points, Points]:
    """Return the lowest and the highest corner of the box around the nodes of all ranks."""
    x = mesh.geometry.x.T
    own = [[axis.min(initial=np.inf) for axis in x], [axis.max(initial=-np.inf) for axis in x]]
    lows, highs = zip(*mesh.comm.allgather(own), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)
