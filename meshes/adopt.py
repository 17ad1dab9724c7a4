"""A caller's own DOLFINx mesh, with its tags, as a Domain."""

from typing import Any

import numpy as np
from dolfinx import mesh as dmesh
from mpi4py import MPI

from meshes import reference
from meshes.domain import INSIDE, Domain, Group, Names, bounding_box, on_any_rank
from meshes.files.groups import sides
from meshes.shapes import SIDES

PER_TAG = 8  # a facet's mark is this times its tag's place, plus its side's. Places count from 1


def adopt(mesh: Any, cell_tags: Any = None, facet_tags: Any = None) -> Domain:
    """Wrap a mesh: tags become numbered groups, and the bounding box's sides xmin … zmax."""
    comm, topology, dimension = mesh.comm, mesh.topology, mesh.topology.dim
    owned = topology.index_map(dimension).size_local
    topology.create_connectivity(dimension - 1, dimension)
    pattern = reference.facets(mesh.basix_cell().name)
    facets = topology.connectivity(dimension, dimension - 1).array.reshape(-1, len(pattern))[:owned]
    cells, local = np.nonzero(np.isin(facets, dmesh.exterior_facet_indices(topology)))

    regions, region_marks = _numbers(comm, cell_tags, np.arange(owned))
    numbers, marks = _numbers(comm, facet_tags, facets[cells, local])
    x, (low, high) = mesh.geometry.x, bounding_box(mesh)
    corners = x[mesh.geometry.dofmaps[0][cells[:, None], np.array(pattern)[local]]]
    marks *= PER_TAG
    for label, rows in sides(corners, low, high).items():
        marks[rows] = marks[rows] // PER_TAG * PER_TAG + SIDES.index(label.name) + 1
    present = on_any_rank(comm, marks)
    boundaries = [
        Group(str(number), number, frozenset(m for m in present if m // PER_TAG == place))
        for place, number in enumerate(numbers, 1)
    ] + [
        Group(side, None, frozenset(m for m in present if m % PER_TAG == place), listed=not numbers)
        for place, side in enumerate(SIDES, 1)
    ]
    facet_marks = np.full(facets.shape, INSIDE, dtype=np.int32)
    facet_marks[cells, local] = marks
    names = Names(
        tuple(Group(str(n), n, frozenset({place})) for place, n in enumerate(regions, 1)),
        tuple(group for group in boundaries if group.marks),
    )
    return Domain(mesh, topology.original_cell_index[:owned], region_marks, facet_marks, names)


def adopt_without_names(mesh: Any) -> Domain:
    """Wrap a mesh whose parts nothing asks for by name. That saves finding its facets."""
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    serial, marks = mesh.topology.original_cell_index[:owned], np.zeros(owned, dtype=np.int32)
    return Domain(mesh, serial, marks, marks[:, None], Names((), ()))


def _numbers(
    comm: MPI.Comm, tags: Any, entities: reference.Indices
) -> tuple[list[int], reference.Indices]:
    """Return the tag values on any rank, and each entity's place among them, or 0 if untagged."""
    places = np.zeros(len(entities), dtype=np.int32)
    if tags is None:
        return [], places
    numbers = on_any_rank(comm, tags.values)
    for place, number in enumerate(numbers, 1):
        places[np.isin(entities, tags.find(number))] = place
    return numbers, places
