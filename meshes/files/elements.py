"""A file's cells, brought to one kind of Lagrange cell in Basix's order, and checked."""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from meshes import reference
from meshes.errors import MeshError, damaged
from meshes.files.blocks import (
    Block,
    Contents,
    Label,
    gather,
    in_space,
    set_keys,
    set_numbers,
    used_nodes,
)
from meshes.reference import Indices, Points

CELLS_AT_ONCE = 5_000  # keeps the check's arrays in the processor's cache
LEAST_VOLUME = 1e-13  # of a cell, relative to that of a cube of its size
LARGEST_COORDINATE = 1e100  # a volume, its cube, must still be a finite number
ROUND_OFF = 1e-12  # of coordinates that two processes computed, relative to the largest
# Of coordinates stored in single precision, or printed with seven digits.
STORED_ROUND_OFF = 1e-6
SAME_MIDSIDE = 1e-3  # of a cell's size: two midside nodes of one edge that are so near are one


class Elements(NamedTuple):
    """The cells of the domain, all of one type and with their nodes in Basix's order."""

    kind: str
    degree: int
    nodes: Indices
    points: Points
    groups: dict[Label, Indices]
    notices: tuple[str, ...]


def top_elements(contents: Contents) -> Elements:
    """Merge the cells of the highest dimension. Quadrilaterals among triangles are split."""
    if contents.dimension == 0:
        raise MeshError("the mesh is empty: it has no cells.")
    blocks, points = contents.of_dimension(contents.dimension), contents.points
    kinds, degree = sorted({block.kind for block in blocks}), blocks[0].degree
    if len({block.degree for block in blocks}) > 1:
        raise MeshError("it mixes cells of several orders. Mesh with one of them.")
    merged = []
    for kind in kinds:
        alike = [block for block in blocks if block.kind == kind]
        if len({block.nodes.shape[1] for block in alike}) > 1:
            raise MeshError(f"it mixes {kind} cells with and without middle nodes.")
        block, points = complete(_merge(alike), points)
        merged.append(block)
    notices = []
    if len(kinds) > 1:
        quadrilaterals, triangles = merged
        notices.append(
            f"The mesh is mixed: {len(quadrilaterals.nodes):,} quadrilaterals were split."
        )
        merged = [_split(quadrilaterals, points), triangles]
    whole = _merge(merged)
    nodes = _with_shared_midsides(whole, points)
    return Elements(whole.kind, degree, nodes, points, whole.groups, tuple(notices))


def _with_shared_midsides(block: Block, points: Points) -> Indices:
    """Return the nodes, with twins on a shared edge or face made one. Refuse any other mismatch.

    DOLFINx would crash on either.
    """
    nodes, element = block.nodes.copy(), reference.lagrange(block.kind, block.degree).basix_element
    vertices, count = reference.entities(block.kind), len(used_nodes(block.corners))
    for level in range(1, block.dimension + 1) if block.degree > 1 else ():
        inner = np.array(element.entity_dofs[level], dtype=int)
        shared = set_numbers(nodes[:, vertices[level]].reshape(-1, len(vertices[level][0])))
        own = nodes[:, inner].reshape(len(shared), inner.shape[1])
        first = own[np.unique(shared, return_index=True)[1]]
        count += first.size
        (rows,) = np.nonzero((np.sort(own) != np.sort(first[shared])).any(axis=1))
        if len(rows):
            theirs = first[shared[rows]]
            gaps = np.abs(points[own[rows]][:, :, None] - points[theirs][:, None]).max(axis=3)
            sizes = np.ptp(points[nodes[rows // len(inner)]], axis=1).max(axis=1)
            for row in rows[gaps.min(axis=2).max(axis=1) > SAME_MIDSIDE * sizes][:1]:
                raise MeshError(
                    f"near {place_of(points[own[row]])}, cells that share an edge have different "
                    "midside nodes. Merge its nodes, or mesh with linear cells."
                )
            own[rows] = np.take_along_axis(theirs, gaps.argmin(axis=2), axis=1)
            nodes[:, inner] = own.reshape(len(nodes), *inner.shape)
    if block.degree > 1 and len(used_nodes(nodes)) != count:
        raise MeshError(
            "a midside node is also a corner, or lies on two edges. The mesh has hanging nodes, or "
            "its cells list their nodes in another order than its format does."
        )
    return nodes


def place_of(points: Points) -> str:
    """Return the middle of some points, for a message."""
    return f"({', '.join(f'{c:.6g}' for c in points.mean(axis=0))})"


def _merge(blocks: list[Block]) -> Block:
    """Join the blocks. A cell that the file lists once for each of its groups then stands once."""
    nodes = np.concatenate([block.in_basix_order() for block in blocks])
    keys, row = set_keys(nodes), np.arange(len(nodes))
    if not np.diff(np.sort(keys)).all():
        _, first, copy_of = np.unique(keys, return_index=True, return_inverse=True)
        kept = np.sort(first)
        nodes, row = nodes[kept], np.searchsorted(kept, first)[copy_of]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    groups = gather(
        (label, row[start + rows])
        for block, start in zip(blocks, starts, strict=False)
        for label, rows in block.groups.items()
    )
    return Block(blocks[0].kind, nodes, groups, order="basix")


def complete(block: Block, points: Points) -> tuple[Block, Points]:
    """Return the cells in Basix's order, with the middle nodes that serendipity cells lack.

    Rows for the new nodes are added to `points`, which may hold any values at the nodes.
    """
    element = reference.lagrange(block.kind, block.degree).basix_element
    nodes = block.in_basix_order()
    for level in range(2, block.dimension + 1) if nodes.shape[1] < element.dim else ():
        corners, edges, edge_weight = (4, 4, 1 / 2) if level == 2 else (8, 12, 1 / 4)
        closures = element.entity_closure_dofs[level]
        lacking = [own[:-1] for own in closures if own[-1] >= nodes.shape[1]]
        if not lacking:  # prisms and pyramids have no node inside
            break
        rims = nodes[:, np.array(lacking)[:, : corners + edges]].reshape(-1, corners + edges)
        shared = set_numbers(rims[:, :corners])
        # The serendipity shape functions, at the middle of a face or of the cell.
        weights = np.repeat([-1 / 4, edge_weight], [corners, edges])
        middles = weights @ points[rims[np.unique(shared, return_index=True)[1]]]
        nodes = np.hstack([nodes, len(points) + shared.reshape(len(nodes), -1)])
        points = np.vstack([points, middles])
    return Block(block.kind, nodes, block.groups, block.fields, "basix"), points


def _split(block: Block, points: Points) -> Block:
    """Cut each quadrilateral into two triangles, along its shorter diagonal."""
    rising, degree = reference.kuhn(2), block.degree
    cuts = [reference.nodes_of(v, "triangle", degree) for v in (rising, abs(rising - [1, 0]))]
    first, second = (
        block.nodes[:, reference.node_numbers(c, "quadrilateral", degree)] for c in cuts
    )
    lengths = np.linalg.norm(points[block.nodes[:, :2]] - points[block.nodes[:, [3, 2]]], axis=2)
    nodes = np.where((lengths[:, 0] <= lengths[:, 1])[:, None, None], first, second)
    groups = {
        label: np.concatenate([2 * rows, 2 * rows + 1]) for label, rows in block.groups.items()
    }
    return Block("triangle", nodes.reshape(-1, nodes.shape[2]), groups, order="basix")


def check_volumes(kind: str, degree: int, nodes: Indices, points: Points) -> None:
    """Refuse a cell that is flat, or whose map folds over, at points near its corners."""
    element, corners = reference.lagrange(kind, degree).basix_element, reference.lattice(kind, 1)
    near = 0.7 * corners + 0.3 * corners.mean(axis=0)
    near = near[:1] if degree == 1 and kind in reference.SIMPLICES else near
    slopes = element.tabulate(1, near)[1:, :, :, 0]
    coordinates = np.ascontiguousarray(in_space(points).T)
    for start in range(0, len(nodes), CELLS_AT_ONCE):
        cells = np.ascontiguousarray(nodes[start : start + CELLS_AT_ONCE].T)
        x = np.take(coordinates, cells, axis=1)  # (axis, node, cell)
        size = np.ptp(x, axis=1).max(axis=0)
        normals = _spans(slopes[:, None] @ ((x - x[:, :1]) / np.maximum(size, 1e-300)))
        repeats = [first == second for first, second in combinations(cells, 2)]
        faults = {
            "has no volume": ~(np.linalg.norm(normals, axis=0).min(axis=0) > LEAST_VOLUME),
            "is folded over": ((normals * normals[:, :1]).sum(axis=0) < 0).any(axis=0),
            "is collapsed: it has a node twice": np.any(repeats, axis=0),
        }
        for fault, bad in faults.items():
            if bad.any():
                cell = start + bad.argmax()
                raise MeshError(f"cell {cell + 1}, near {place_of(points[nodes[cell]])}, {fault}.")


def _spans(tangents: Points) -> Points:
    """Return the signed length, area or volume that the tangents span, as a vector.

    The tangents are given as (tangent, axis, point, cell).
    """
    first, *others = tangents
    span = np.cross(first, others[0], axis=0) if others else first
    return np.asarray((span * others[1]).sum(axis=0, keepdims=True) if len(others) == 2 else span)


def join(pieces: list[Contents]) -> Contents:
    """Join the pieces into one mesh, in which nodes at the same place are one node."""
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    placed = list(zip(pieces, starts, strict=False))
    for piece in pieces:
        check_nodes(piece)
    shared = [n for n in pieces[0].point_fields if all(n in p.point_fields for p in pieces)]
    whole = Contents(
        np.concatenate([in_space(piece.points) for piece in pieces]),
        [replace(b, nodes=b.nodes + start) for piece, start in placed for b in piece.blocks],
        gather((k, nodes + start) for p, start in placed for k, nodes in p.node_sets.items()),
        {name: np.concatenate([piece.point_fields[name] for piece in pieces]) for name in shared},
        set().union(*(piece.unsteady for piece in pieces)),
        list(dict.fromkeys(notice for piece in pieces for notice in piece.notices)),
    )
    return weld(whole)


def weld(contents: Contents) -> Contents:
    """Make one node of all that are at the same place, up to round-off."""
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    reach = ROUND_OFF * np.abs(contents.points).max(initial=0)
    return identify(contents, KDTree(contents.points).query_pairs(reach, output_type="ndarray"))


def identify(contents: Contents, pairs: Indices) -> Contents:
    """Make one node of each pair. Cells and sets then refer to the first of those joined."""
    from scipy.sparse import coo_array, csgraph

    links = coo_array((np.ones(len(pairs)), pairs.T), [len(contents.points)] * 2)
    _, component = csgraph.connected_components(links, directed=False)
    first = np.unique(component, return_index=True)[1][component]
    return replace(
        contents,
        blocks=[replace(block, nodes=first[block.nodes]) for block in contents.blocks],
        node_sets={label: first[nodes] for label, nodes in contents.node_sets.items()},
    )


def twins(points: Points, among: Points) -> Indices:
    """Return for each point the row of `among` that is at the same place, or −1."""
    from scipy.spatial import KDTree

    distances, rows = KDTree(among).query(points, k=2)
    (nearest, second), slack = distances.T, STORED_ROUND_OFF * np.abs(among).max(initial=0)
    # Far from the origin the slack can exceed a cell, so a twin must also stand out as the nearest.
    return np.where((nearest <= slack) & (nearest <= 0.01 * second), rows[:, 0], -1)


def check_nodes(contents: Contents) -> None:
    """Refuse a cell or a set that refers to a node that is missing, or at no finite place."""
    usable = (np.abs(in_space(contents.points)) < LARGEST_COORDINATE).all(axis=1)
    for nodes in (*(block.nodes for block in contents.blocks), *contents.node_sets.values()):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(contents.points):
            raise damaged("a cell or a set refers to a node that is not there")
        if not usable[nodes].all():
            raise MeshError("a node's coordinates are not finite, or are beyond 1e100.")
