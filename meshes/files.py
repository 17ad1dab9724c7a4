"""A mesh file, read on rank 0 and dealt out to all ranks."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy import sparse
from scipy.sparse import csgraph

from meshes.blocks import flatten
from meshes.domain import Cells, Domain, Names, assemble
from meshes.elements import check_volumes, top_elements
from meshes.errors import MeshError
from meshes.facet_file import with_facets
from meshes.formats import read_contents
from meshes.groups import mark, mark_facets
from meshes.ordering import Route
from meshes.partition import ranks_by_place
from meshes.reference import Indices, Points
from meshes.tags import with_regions


def read_mesh(
    comm: MPI.Comm,
    path: Path,
    scale: float = 1.0,
    approve: Callable[[str, int], None] = lambda kind, cells: None,
    *,
    facets: Path | None = None,
    regions: str | None = None,
) -> Domain:
    """`approve` learns the kind and number of cells on all ranks, before anything is built.

    `facets` is a second file, with boundary tags. `regions` names the cell field of the regions.
    """
    head: object = None
    if comm.rank == 0:
        try:
            kind, degree, cells, points, names = _read(path, facets, regions)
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
    route = Route(
        comm, ranks_by_place(points[cells.nodes[:, 0]] + points[cells.nodes[:, 1]], comm.size)
    )
    return assemble(comm, kind, degree, Cells(*map(route.send, cells)), scale * points, names)


def _read(
    path: Path, facets: Path | None, region_field: str | None
) -> tuple[str, int, Cells, Points, Names]:
    contents = read_contents(path, with_fields=region_field is not None)
    contents, source = with_regions(contents, region_field)
    if facets is not None:
        contents = with_facets(contents, facets)
    elements = top_elements(contents)
    kind, degree, nodes, points, groups, notices = elements
    used, numbers = np.unique(nodes, return_inverse=True)
    check_volumes(kind, degree, nodes, points)
    region_marks, regions = mark(len(nodes), groups)
    facet_marks, boundaries, more = mark_facets(contents, elements)
    cells = Cells(numbers.reshape(nodes.shape), np.arange(len(nodes)), region_marks, facet_marks)
    notices = (*contents.notices, *notices, *more, *_pieces(cells.nodes))
    names = Names(tuple(regions), tuple(boundaries), notices, source)
    return kind, degree, cells, flatten(points[used]), names


def _pieces(nodes: Indices) -> Iterator[str]:
    """Regions that were meshed apart look joined in every viewer."""
    ends = np.repeat(nodes[:, 0], nodes.shape[1]), nodes.ravel()
    links = sparse.coo_array((np.ones(nodes.size, dtype=bool), ends), [nodes.max() + 1] * 2)
    if (count := csgraph.connected_components(links, directed=False)[0]) > 1:
        yield (
            f"The mesh has {count:,} separate pieces, and nothing flows between them. Pieces that "
            "touch must share their nodes: in Gmsh, use BooleanFragments or Coherence; in "
            "Abaqus, merge the instances."
        )
