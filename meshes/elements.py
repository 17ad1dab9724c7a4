"""A file's cells, brought to one kind of Lagrange cell in Basix's order, and checked."""

from typing import NamedTuple

import numpy as np

from meshes import reference
from meshes.blocks import Block, Contents, Indices, Label, Points, gather, set_numbers
from meshes.errors import MeshError
from meshes.node_order import in_basix_order

CELLS_AT_ONCE = 100_000  # bounds the memory of the check
LEAST_VOLUME = 1e-13  # of a cell, relative to that of a cube of its size


class Elements(NamedTuple):
    kind: str
    degree: int
    nodes: Indices
    points: Points
    groups: dict[Label, Indices]
    notices: tuple[str, ...]


def top_elements(contents: Contents) -> Elements:
    """The cells of the highest dimension. Mixed triangles and quadrilaterals become triangles."""
    if contents.dimension == 0:
        raise MeshError("the mesh is empty: it has no cells.")
    blocks, points = contents.of_dimension(contents.dimension), contents.points
    kinds, degree = sorted({block.kind for block in blocks}), blocks[0].degree
    if len({b.degree for b in blocks}) > 1 or (len(kinds) > 1 and contents.dimension == 3):
        types = sorted({f"{block.kind} of {block.nodes.shape[1]} nodes" for block in blocks})
        raise MeshError(f"it mixes cell types: {', '.join(types)}. Mesh with one of them.")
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
    return Elements(whole.kind, degree, whole.nodes, points, whole.groups, tuple(notices))


def _merge(blocks: list[Block]) -> Block:
    """One block, in which a cell that the file lists once for each of its groups stands once."""
    nodes = np.concatenate([in_basix_order(block) for block in blocks])
    _, first, copy_of = np.unique(set_numbers(nodes), return_index=True, return_inverse=True)
    kept = np.sort(first)
    row = np.searchsorted(kept, first)[copy_of]
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    groups = gather(
        (label, row[start + rows])
        for block, start in zip(blocks, starts, strict=False)
        for label, rows in block.groups.items()
    )
    return Block(blocks[0].kind, nodes[kept], groups, order="basix")


def complete(block: Block, points: Points) -> tuple[Block, Points]:
    """The cells in Basix's order, with the middle nodes that serendipity cells lack.

    Rows for the new nodes are added to `points`, which may hold any values at the nodes.
    """
    element = reference.lagrange(block.kind, block.degree).basix_element
    nodes = in_basix_order(block)
    for level in range(2, block.dimension + 1) if nodes.shape[1] < element.dim else ():
        corners, edges, edge_weight = (4, 4, 1 / 2) if level == 2 else (8, 12, 1 / 4)
        rims = nodes[:, np.array(element.entity_closure_dofs[level])[:, : corners + edges]]
        rims = rims.reshape(-1, corners + edges)
        shared = set_numbers(rims[:, :corners])
        # The serendipity shape functions, at the middle of a face or of the cell.
        weights = np.repeat([-1 / 4, edge_weight], [corners, edges])
        middles = weights @ points[rims[np.unique(shared, return_index=True)[1]]]
        nodes = np.hstack([nodes, len(points) + shared.reshape(len(nodes), -1)])
        points = np.vstack([points, middles])
    return Block(block.kind, nodes, block.groups, block.fields, "basix"), points


def _split(block: Block, points: Points) -> Block:
    """Two triangles for each quadrilateral, across its shorter diagonal."""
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
    slopes = element.tabulate(1, near)[1:, :, :, 0].transpose(1, 0, 2)
    for start in range(0, len(nodes), CELLS_AT_ONCE):
        cells = nodes[start : start + CELLS_AT_ONCE]
        x = points[cells]
        size = np.ptp(x, axis=1).max(axis=1)[:, None, None]
        tangents = slopes @ ((x - x[:, :1]) / np.maximum(size, 1e-300))[:, None]
        normals = _spans(np.pad(tangents, [(0, 0)] * 3 + [(0, 3 - x.shape[2])]))
        faults = {
            "has no volume": ~(np.linalg.norm(normals, axis=-1).min(axis=1) > LEAST_VOLUME),
            "is folded over": ((normals * normals[:, :1]).sum(axis=-1) < 0).any(axis=1),
            "is collapsed: it has a node twice": (np.diff(np.sort(cells)) == 0).any(axis=1),
        }
        for fault, bad in faults.items():
            if bad.any():
                centre = ", ".join(f"{c:.6g}" for c in x[bad.argmax()].mean(axis=0))
                raise MeshError(f"cell {start + bad.argmax() + 1}, near ({centre}), {fault}.")


def _spans(tangents: Points) -> Points:
    """The signed length, area or volume that the tangents span, as a vector."""
    first, *others = np.moveaxis(tangents, 2, 0)
    span = np.cross(first, others[0]) if others else first
    return np.asarray((span * others[1]).sum(axis=-1, keepdims=True) if len(others) == 2 else span)
