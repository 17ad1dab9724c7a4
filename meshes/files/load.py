"""A mesh file, and perhaps a file of boundary tags, read on rank 0 and dealt out to all ranks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from mpi4py import MPI
from scipy.sparse import csgraph, csr_array

from meshes.dealing import deal_out
from meshes.domain import Cells, Domain, Names
from meshes.errors import MeshError
from meshes.files.blocks import Block, Contents, Label, flatten, used_nodes
from meshes.files.elements import check_volumes, top_elements, twins
from meshes.files.formats import read_contents, read_tags
from meshes.files.groups import mark, mark_facets
from meshes.files.solids import as_tetrahedra
from meshes.files.tags import tagged, with_regions
from meshes.reference import Indices, Points


def read_mesh(
    comm: MPI.Comm,
    path: Path,
    scale: float = 1.0,
    approve: Callable[[str, int], None] = lambda kind, cells: None,
    *,
    facets: Path | None = None,
    regions: str | None = None,
) -> Domain:
    """Read a file on rank 0, and deal out its cells. If it is unusable, all ranks raise.

    `approve` learns the kind and number of cells on all ranks, before anything is built.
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
    return deal_out(comm, kind, degree, cells, scale * points, names)


def _read(
    path: Path, facets: Path | None, region_field: str | None
) -> tuple[str, int, Cells, Points, Names]:
    contents = read_contents(path, with_fields=region_field is not None)
    contents, source = with_regions(contents, region_field)
    if facets is not None:
        contents = _with_facets(contents, facets)
    contents = as_tetrahedra(contents)
    elements = top_elements(contents)
    kind, degree, nodes, points, groups, notices = elements
    used, numbers = used_nodes(nodes), np.empty(len(points), dtype=np.int64)
    numbers[used] = np.arange(len(used))
    check_volumes(kind, degree, nodes, points)
    region_marks, regions = mark(len(nodes), groups)
    facet_marks, boundaries, more = mark_facets(contents, elements)
    cells = Cells(numbers[nodes], np.arange(len(nodes)), region_marks, facet_marks)
    notices = (*contents.notices, *notices, *more, *_pieces(cells.nodes))
    names = Names(tuple(regions), tuple(boundaries), notices, source)
    return kind, degree, cells, flatten(points[used]), names


def _pieces(nodes: Indices) -> Iterator[str]:
    """Yield a notice if the mesh is in pieces, as regions meshed apart look joined in a viewer."""
    count, (cells, width) = nodes.max() + 1, nodes.shape
    # The graph has the nodes, and after them the cells, each with a link to its nodes.
    starts = np.concatenate([np.zeros(count, dtype=int), width * np.arange(cells + 1)])
    links = csr_array((np.ones(nodes.size), nodes.ravel(), starts), [count + cells] * 2)
    if (pieces := csgraph.connected_components(links, directed=False)[0]) > 1:
        yield (
            f"The mesh has {pieces:,} separate pieces, and nothing flows between them. Pieces that "
            "touch must share their nodes: in Gmsh, use BooleanFragments or Coherence; in "
            "Abaqus, merge the instances."
        )


def _with_facets(contents: Contents, path: Path) -> Contents:
    try:
        other = read_tags(path, contents)
        blocks = [tagged(block) for block in other.of_dimension(contents.dimension - 1)]
        if not blocks:
            raise MeshError(
                f"it has no facets, which for this mesh are {contents.dimension - 1}D cells."
            )
        if not any(block.groups for block in blocks):  # then the file is one boundary
            blocks = [
                replace(b, groups={Label(path.stem): np.arange(len(b.nodes))}) for b in blocks
            ]
        blocks = [_renumbered(block, other, contents) for block in blocks]
    except MeshError as error:
        raise MeshError(f"its mesh.facets, {path.name}: {error}") from None
    return replace(contents, blocks=contents.blocks + blocks)


def _renumbered(facets: Block, own: Contents, mesh: Contents) -> Block:
    """Return the facets in the mesh's own numbers for the nodes, which are matched by place."""
    corners = facets.corners
    if not np.array_equal(own.points, mesh.points):
        used = used_nodes(
            np.concatenate([b.corners.ravel() for b in mesh.of_dimension(mesh.dimension)])
        )
        rows = twins(own.points[corners.ravel()], mesh.points[used])
        if (rows < 0).any():
            place = ", ".join(f"{c:.6g}" for c in own.points[corners.ravel()[rows.argmin()]])
            raise MeshError(f"it belongs to another mesh: this one has no node at ({place}).")
        corners = used[rows].reshape(corners.shape)
    return Block(facets.kind, corners, facets.groups, order=facets.order)
