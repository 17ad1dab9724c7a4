"""Local refinement of a whole mesh, by splitting edges. Marks and curved cells are kept.

A cell is always split at the longest of the edges in question, and equal lengths are ranked by the
vertices' numbers. Two cells therefore divide the face between them alike, and the mesh conforms.
DOLFINx's own refinement takes neither curved cells nor more than one level, cannot put a vertex on
an interface, and lets round-off choose between equal edges.
"""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from meshes import reference
from meshes.files.solids import cones
from meshes.reference import Indices, Points
from meshes.whole import Simplices, WholeMesh

type Level = Callable[[Points], Points]
"""A function of points, given as rows, that changes its sign across a surface."""

KEY_BASE = 2**31  # an edge's key has the numbers of its two vertices as digits
EQUAL_WITHIN = 1e-6  # lengths that agree to this count as equal, so round-off decides nothing
SLIVER = 1e-6  # a surface that crosses an edge this near to its end is taken to pass through it
SAMPLES = 17  # along an edge, to find a surface that crosses it twice
FLAT = 1e-12  # of the coordinates: faces that bulge by less are taken for plane
ZERO = 1e-12  # of a level's typical size: on an edge that lies in the surface, it is round-off


class Refined(NamedTuple):
    """A refined mesh, and how it descends from the coarse one."""

    mesh: WholeMesh
    parents: Indices  # for each cell, the one that it came from


def bisect(mesh: WholeMesh, depths: Indices, at_nodes: Indices | None = None) -> Refined:
    """Halve each cell this many times, and others as conformity asks: Rivara's bisection.

    In d dimensions, d bisections halve a cell's diameter. A depth at a node holds for the pieces
    that touch it, and so grades the mesh towards it.
    """
    pieces, points = mesh.as_simplices(), mesh.points
    at_nodes = np.zeros(len(points), dtype=int) if at_nodes is None else at_nodes
    done = np.zeros(len(mesh), dtype=int)
    halved = np.zeros(0, dtype=np.int64)  # edges, in the order of their midpoints
    while True:
        keys = _edge_keys(pieces.vertices)
        due = np.maximum(depths[pieces.parents], at_nodes[pieces.vertices].max(axis=1))
        (chosen,) = np.nonzero((done < due) | np.isin(keys, halved).any(axis=1))
        if not len(chosen):
            return _in_order(mesh, pieces)
        edges = _longest(keys[chosen], points)
        wanted = keys[chosen, edges]
        new = np.setdiff1d(wanted, halved)
        halved = np.concatenate([halved, new])
        points = np.concatenate([points, points[_ends(new)].mean(axis=-2)])
        middles = len(mesh.points) + _find(wanted, halved)
        pieces = _split(pieces, chosen, edges, middles, np.full(len(chosen), 0.5))
        at_nodes = np.pad(at_nodes, (0, len(new)))
        done[chosen] += 1
        done = np.concatenate([done, done[chosen]])


def cut_along(mesh: WholeMesh, level: Level) -> Refined:
    """Put a vertex wherever the surface first crosses an edge.

    A plane then lies on facets. A curved surface has its chords there.
    """
    pieces = mesh.as_simplices()
    crossed, fractions = _crossings(mesh, level)
    while True:
        keys = _edge_keys(pieces.vertices)
        pending = np.isin(keys, crossed)
        (chosen,) = np.nonzero(pending.any(axis=1))
        if not len(chosen):
            return _in_order(mesh, pieces)
        edges = _longest(np.where(pending, keys, 0)[chosen], mesh.points)
        found = _find(keys[chosen, edges], crossed)
        pieces = _split(pieces, chosen, edges, len(mesh.points) + found, fractions[found])


def into_simplices(mesh: WholeMesh) -> WholeMesh:
    """Cut each quadrilateral into two triangles, and each hexahedron into six tetrahedra."""
    if mesh.kind in reference.SIMPLICES:
        return mesh
    ways, way_of = cones(mesh.kind, mesh.vertices)
    parents = np.repeat(np.arange(len(mesh)), ways.shape[1])
    corners = ways[way_of].reshape(len(parents), -1)
    weights = np.eye(mesh.vertices.shape[1])[corners]
    pieces = Simplices(parents, mesh.vertices[parents[:, None], corners], weights)
    if mesh.points.shape[1] == 2:
        return mesh.divided(pieces, mesh.degree)
    # A face of degree q in each of its two directions has the total degree 2 q.
    curved, straight = (mesh.divided(pieces, degree) for degree in (min(2 * mesh.degree, 4), 1))
    same = straight.divided(straight.as_simplices(), curved.degree)
    gap = np.abs(same.points[same.nodes] - curved.points[curved.nodes]).max()
    return straight if gap <= FLAT * np.abs(mesh.points).max() else curved


def _crossings(mesh: WholeMesh, level: Level) -> tuple[Indices, Points]:
    """Return the edges that the surface crosses, and how far from their lower-numbered vertex."""
    keys, first = np.unique(_edge_keys(mesh.vertices), return_index=True)
    cells = first // len(_pairs(mesh.vertices))
    start, end = (mesh.vertices[cells] == vertex[:, None] for vertex in _ends(keys).T)

    def values(edges: Indices, fractions: Points | float) -> Points:
        along = np.reshape(fractions, (-1, 1))
        weights = (1 - along) * start[edges] + along * end[edges]
        return level(mesh.places(cells[edges], weights[:, None])[:, 0])

    samples = np.linspace(SLIVER, 1 - SLIVER, SAMPLES)
    sampled = np.column_stack([values(np.arange(len(keys)), sample) for sample in samples])
    signs = clear_signs(sampled)
    begins = signs[np.arange(len(keys)), np.abs(signs).argmax(axis=1)]
    beyond = signs * begins[:, None] < 0
    (crossed,) = np.nonzero(beyond.any(axis=1))
    after = beyond[crossed].argmax(axis=1)
    low, high = samples[after - 1], samples[after]
    for _ in range(np.finfo(float).nmant if len(crossed) else 0):
        middle = (low + high) / 2
        before = values(crossed, middle) * begins[crossed] > 0
        low, high = np.where(before, middle, low), np.where(before, high, middle)
    return keys[crossed], high


def clear_signs(values: Points) -> Points:
    """Return the signs of the values, with 0 for what is round-off or undefined."""
    sizes = np.nan_to_num(np.abs(values))
    typical = np.median(sizes) if sizes.size else 0.0
    return np.where(sizes > ZERO * typical, np.sign(values), 0.0)


def _pairs(vertices: Indices) -> Indices:
    """Return the two corners of each edge, for simplices with these vertices."""
    return np.array(list(combinations(range(vertices.shape[1]), 2)))


def _edge_keys(vertices: Indices) -> Indices:
    """Return a key for each edge of each simplex, which is the same in all that share the edge."""
    ends = vertices[:, _pairs(vertices)].astype(np.int64)
    return np.asarray(ends.min(axis=2) * KEY_BASE + ends.max(axis=2))


def _ends(keys: Indices) -> Indices:
    return np.stack(np.divmod(keys, KEY_BASE), axis=-1)


def _find(keys: Indices, among: Indices) -> Indices:
    """Return the place of each key among others, which hold it."""
    order = np.argsort(among)
    return order[np.searchsorted(among, keys, sorter=order)]


def _longest(keys: Indices, points: Points) -> Indices:
    """Return the place of the longest edge in each row. The key 0 stands for no edge."""
    lengths = np.linalg.norm(np.diff(points[_ends(keys)], axis=2)[:, :, 0], axis=2)
    with np.errstate(divide="ignore"):
        grades = np.rint(np.log2(lengths) / EQUAL_WITHIN)
    return np.asarray(np.where(grades == grades.max(axis=1, keepdims=True), keys, 0).argmax(axis=1))


def _split(
    pieces: Simplices, chosen: Indices, edges: Indices, numbers: Indices, fractions: Points
) -> Simplices:
    """Give an edge of each chosen piece a new vertex. One half stays, and the other is appended."""
    ends = _pairs(pieces.vertices)[edges]
    rising = np.argsort(pieces.vertices[chosen[:, None], ends], axis=1)
    start, end = np.take_along_axis(ends, rising, axis=1).T
    along = fractions[:, None]
    between = (1 - along) * pieces.weights[chosen, start] + along * pieces.weights[chosen, end]
    appended = len(pieces.parents) + np.arange(len(chosen))
    result = Simplices(*(np.concatenate([rows, rows[chosen]]) for rows in pieces))
    for half, replaced in ((chosen, end), (appended, start)):
        result.vertices[half, replaced] = numbers
        result.weights[half, replaced] = between
    return result


def _in_order(mesh: WholeMesh, pieces: Simplices) -> Refined:
    """Return the mesh of these pieces, sorted by their parents."""
    order = np.argsort(pieces.parents, kind="stable")
    pieces = Simplices(*(rows[order] for rows in pieces))
    return Refined(mesh.divided(pieces, mesh.degree), pieces.parents)
