"""Uniform refinement in parallel, for every kind of cell. Curves and names are kept."""

import numpy as np
from dolfinx import fem

from meshes import reference
from meshes.domain import INSIDE, Cells, Domain, assemble, node_points


def refine(domain: Domain) -> Domain:
    """Halve every edge. The new nodes are those of the space of twice the geometry's degree."""
    mesh, kind, degree = domain.mesh, domain.kind, domain.mesh.geometry.cmaps[0].degree
    space = fem.functionspace(mesh, reference.lagrange(kind, 2 * degree))
    numbering = space.dofmap.index_map
    points = node_points(space)[: numbering.size_local, : mesh.geometry.dim]
    numbers = np.concatenate([np.arange(*numbering.local_range), numbering.ghosts])

    pieces = reference.nodes_of(reference.children(kind, 2), kind, degree)
    pattern = reference.node_numbers(pieces, kind, 2 * degree)
    nodes = numbers[space.dofmap.list[: len(domain.serial)][:, pattern]]
    parents = reference.parent_facets(kind)
    marks = np.where(parents < 0, INSIDE, domain.facet_marks[:, parents])
    cells = Cells(
        nodes.reshape(-1, pattern.shape[1]),
        (len(pieces) * domain.serial[:, None] + np.arange(len(pieces))).ravel(),
        np.repeat(domain.region_marks, len(pieces)),
        marks.reshape(-1, parents.shape[1]),
    )
    return assemble(mesh.comm, kind, degree, cells, points, domain.names)
