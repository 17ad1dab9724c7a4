"""A mesh file, read on rank 0 and dealt out to all ranks."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse import csgraph

from meshes.domain import Cells, Domain, MeshError, Names, assemble
from meshes.elements import check_volumes, top_elements
from meshes.formats import read_contents
from meshes.groups import mark, mark_facets
from meshes.ordering import Route
from meshes.reference import Indices, Points


def read_mesh(
    comm: MPI.Comm,
    path: Path,
    scale: float = 1.0,
    approve: Callable[[str, int], None] = lambda kind, cells: None,
) -> Domain:
    """`approve` learns the kind and number of cells on all ranks, before anything is built."""
    head: object = None
    if comm.rank == 0:
        try:
            kind, degree, cells, points, names = _read(path)
            head = kind, degree, names, len(cells.nodes), Cells(*(a[:0] for a in cells)), points[:0]
        except MeshError as error:
            head = f"{path.name}: {error}"
    shared = comm.bcast(head)
    if isinstance(shared, str):
        raise MeshError(shared)
    kind, degree, names, count, no_cells, no_points = shared
    approve(kind, count)
    if comm.rank > 0:
        cells, points = no_cells, no_points
    route = Route(comm, _bisect(points[cells.nodes[:, 0]] + points[cells.nodes[:, 1]], comm.size))
    return assemble(comm, kind, degree, Cells(*map(route.send, cells)), scale * points, names)


def _read(path: Path) -> tuple[str, int, Cells, Points, Names]:
    contents = read_contents(path)
    elements = top_elements(contents)
    kind, degree, nodes, points, groups, notices = elements
    used, numbers = np.unique(nodes, return_inverse=True)
    if not np.isfinite(points[used]).all():
        raise MeshError("a node's coordinates are not finite.")
    check_volumes(kind, degree, nodes, points)
    region_marks, regions = mark(len(nodes), groups)
    facet_marks, boundaries, more = mark_facets(contents, elements)
    cells = Cells(numbers.reshape(nodes.shape), np.arange(len(nodes)), region_marks, facet_marks)
    names = Names(tuple(regions), tuple(boundaries), (*notices, *more, *_pieces(cells.nodes)))
    return kind, degree, cells, _flatten(points[used]), names


def _pieces(nodes: Indices) -> Iterator[str]:
    """Regions that were meshed apart look joined in every viewer."""
    ends = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
    links = sparse.coo_array((np.ones(nodes.size, dtype=bool), ends), [nodes.max() + 1] * 2)
    if (count := csgraph.connected_components(links, directed=False)[0]) > 1:
        yield (
            f"The mesh has {count:,} separate pieces, and nothing flows between them. Pieces that "
            "touch must share their nodes: in Gmsh, use BooleanFragments or Coherence."
        )


def _flatten(points: Points) -> Points:
    """Drop the last axes where they are all zero: a mesh with z = 0 is plane."""
    reach = np.abs(points).max(axis=0)
    return points[:, : np.flatnonzero(reach > 1e-14 * reach.max())[-1] + 1]


def _bisect(places: Points, parts: int) -> Indices:
    """A rank for each place, by halving along the longest axis again and again."""
    ranks = np.zeros(len(places), dtype=np.int64)
    if parts > 1 and len(places) > 1:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        low, high = np.split(order, [len(places) * (parts // 2) // parts])
        ranks[low] = _bisect(places[low], parts // 2)
        ranks[high] = parts // 2 + _bisect(places[high], parts - parts // 2)
    return ranks
