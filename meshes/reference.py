"""Reference cells on integer lattices, where subdividing is exact arithmetic."""

from itertools import permutations, product
from typing import Any

import basix
import basix.ufl
import numpy as np

from meshes.files.blocks import Indices as Indices
from meshes.files.blocks import Points as Points
from meshes.files.cell_types import DIMENSIONS

SIMPLICES = ("point", "interval", "triangle", "tetrahedron")


def lagrange(
    kind: str, degree: int, shape: tuple[int, ...] | None = None, discontinuous: bool = False
) -> Any:
    """Return the Lagrange element with equispaced nodes, as mesh files have them."""
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element(
        "Lagrange", kind, degree, lagrange_variant=variant, discontinuous=discontinuous, shape=shape
    )


def entities(kind: str) -> list[list[list[int]]]:
    """Return the vertices of each sub-entity of the reference cell, by dimension."""
    return list(basix.topology(basix.CellType[kind]))


def facets(kind: str) -> list[list[int]]:
    """Return the vertices of each facet of the reference cell."""
    return entities(kind)[-2]


def facet_rings(kind: str) -> list[list[int]]:
    """Return the same, with the vertices in turn around each facet."""
    return [[own[k] for k in (0, 1, 3, 2)] if len(own) == 4 else own for own in facets(kind)]


def axis_ends(kind: str) -> list[int]:
    """Return the vertices that lie at 1 on each axis of the reference cell."""
    return [1, 2, 3 if kind in SIMPLICES else 4][: DIMENSIONS[kind]]


def lattice(kind: str, degree: int) -> Indices:
    """Return the Lagrange nodes in Basix's order, times the degree."""
    return np.asarray(np.rint(degree * lagrange(kind, degree).basix_element.points), dtype=int)


def kuhn(dimension: int) -> Indices:
    """Return the simplices around the unit cube's main diagonal, as (simplex, vertex, axis)."""
    steps = np.eye(dimension, dtype=int)[list(permutations(range(dimension)))]
    return np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))


def children(kind: str, parts: int) -> Indices:
    """Return the vertices of a cell's pieces, on the lattice with `parts` steps along each edge.

    Simplices are cut by Freudenthal's rule, whose pieces do not degenerate when cut again.
    """
    corners = lattice(kind, 1)
    dimension = corners.shape[1]
    origins = np.array(list(product(range(parts), repeat=dimension)))
    if kind not in SIMPLICES:
        return np.asarray(origins[:, None] + corners)
    pieces = (origins[:, None, None] + kuhn(dimension)).reshape(-1, dimension + 1, dimension)
    pieces = -np.diff(pieces, append=0)
    return np.asarray(pieces[(pieces >= 0).all(axis=(1, 2))])


def nodes_of(vertices: Indices, kind: str, degree: int) -> Indices:
    """Return the Lagrange nodes of cells with these vertices, on a lattice `degree` times finer."""
    origin, ends = vertices[:, :1], vertices[:, axis_ends(kind)]
    return np.asarray(degree * origin + lattice(kind, degree) @ (ends - origin))


def node_numbers(points: Indices, kind: str, degree: int) -> Indices:
    """Return which node of the element of this degree stands at each lattice point."""
    return np.asarray((points[..., None, :] == lattice(kind, degree)).all(axis=-1).argmax(axis=-1))


def parent_facets(kind: str) -> Indices:
    """Return the parent's facet that holds each facet of each child of a halved cell, or −1."""
    sides, element = facets(kind), lagrange(kind, 2).basix_element
    vertices = node_numbers(children(kind, 2), kind, 2)
    parents = np.full((len(vertices), len(sides)), -1)
    for number, closure in enumerate(element.entity_closure_dofs[-2]):
        parents[np.isin(vertices[:, sides], closure).all(axis=-1)] = number
    return parents
