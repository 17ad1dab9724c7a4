"""A file's cells, brought to one kind of Lagrange cell in Basix's order, and checked."""

import re
from typing import NamedTuple

import numpy as np
from dolfinx import cpp, mesh

from meshes import reference
from meshes.blocks import Block, Contents, Label, set_numbers
from meshes.domain import MeshError
from meshes.reference import Indices, Points

# meshio's name: ours, the dimension, and the degree for each number of nodes.
_KINDS = {
    "vertex": ("point", 0, {1: 1}),
    "line": ("interval", 1, {2: 1, 3: 2, 4: 3}),
    "triangle": ("triangle", 2, {3: 1, 6: 2, 10: 3}),
    "quad": ("quadrilateral", 2, {4: 1, 8: 2, 9: 2, 16: 3}),
    "tetra": ("tetrahedron", 3, {4: 1, 10: 2, 20: 3}),
    "hexahedron": ("hexahedron", 3, {8: 1, 20: 2, 27: 2}),
}


class Elements(NamedTuple):
    kind: str
    degree: int
    nodes: Indices
    points: Points
    groups: dict[Label, Indices]
    notices: tuple[str, ...]


def describe(block: Block) -> tuple[str, int, int]:
    """The kind of cell, its dimension and its degree."""
    name = re.sub(r"\d+$|^VTK_LAGRANGE_", "", block.type).lower()
    name = {"curve": "line", "quadrilateral": "quad", "tetrahedron": "tetra"}.get(name, name)
    kind, dimension, degrees = _KINDS.get(name, ("", 0, {}))
    if np.ndim(block.nodes) != 2 or block.nodes.shape[1] not in degrees:
        raise MeshError(
            f'cells of type "{block.type}" are not supported. Use lines, triangles, '
            "quadrilaterals, tetrahedra or hexahedra."
        )
    return kind, dimension, degrees[block.nodes.shape[1]]


def top_elements(contents: Contents) -> Elements:
    """The cells of the highest dimension. Mixed triangles and quadrilaterals become triangles."""
    blocks = [block for block in contents.blocks if len(block.nodes)]
    dimension = max((describe(block)[1] for block in blocks), default=0)
    if dimension == 0:
        raise MeshError("the mesh is empty: it has no cells.")
    blocks = [block for block in blocks if describe(block)[1] == dimension]
    kinds, _, degrees = (sorted(set(column)) for column in zip(*map(describe, blocks), strict=True))
    if len(degrees) > 1 or (len(kinds) > 1 and dimension == 3):
        raise MeshError(f"it mixes cell types: {', '.join(sorted({b.type for b in blocks}))}.")
    points = np.asarray(contents.points, dtype=float).reshape(len(contents.points), -1)
    if any(block.nodes.min() < 0 or block.nodes.max() >= len(points) for block in blocks):
        raise MeshError("it is damaged: a cell refers to a node that is not there.")
    merged = [_merge([b for b in blocks if describe(b)[0] == kind]) for kind in kinds]
    for block in merged:
        block.nodes, points = _complete(block, points)
    notices = []
    if len(kinds) > 1:
        notices.append(f"The mesh is mixed: {len(merged[0].nodes):,} quadrilaterals were split.")
        merged[0] = _split(merged[0], points, degrees[0])
    whole = _merge(merged)
    return Elements(kinds[-1], degrees[0], whole.nodes, points, whole.groups, tuple(notices))


def _merge(blocks: list[Block]) -> Block:
    """One block, in which a cell that the file lists once for each of its groups stands once."""
    nodes = np.concatenate([block.nodes for block in blocks]).astype(np.int64)
    _, first, copy_of = np.unique(set_numbers(nodes), return_index=True, return_inverse=True)
    kept = np.sort(first)
    row = np.searchsorted(kept, first)[copy_of]
    groups: dict[Label, list[Indices]] = {}
    start = 0
    for block in blocks:
        for label, rows in block.groups.items():
            groups.setdefault(label, []).append(row[start + rows])
        start += len(block.nodes)
    return Block(blocks[0].type, nodes[kept], {k: np.concatenate(v) for k, v in groups.items()})


def _complete(block: Block, points: Points) -> tuple[Indices, Points]:
    """The nodes in Basix's order, with the middle nodes that serendipity cells lack."""
    kind, dimension, degree = describe(block)
    element = reference.lagrange(kind, degree).basix_element
    from_gmsh = degree == 3 and not block.type.startswith("VTK")  # meshio leaves those as they are
    order = (cpp.io.perm_gmsh if from_gmsh else cpp.io.perm_vtk)(mesh.CellType[kind], element.dim)
    nodes = block.nodes[:, order[: block.nodes.shape[1]]]
    for level in range(2, dimension + 1) if nodes.shape[1] < element.dim else ():
        corners, edges = (4, 4) if level == 2 else (8, 12)
        rims = nodes[:, np.array(element.entity_closure_dofs[level])[:, : corners + edges]]
        rims = rims.reshape(-1, corners + edges)
        shared = set_numbers(rims[:, :corners])
        weights = np.repeat([-1 / 4, 3 / edges if level == 3 else 1 / 2], [corners, edges])
        middles = weights @ points[rims[np.unique(shared, return_index=True)[1]]]
        nodes = np.hstack([nodes, len(points) + shared.reshape(len(nodes), -1)])
        points = np.vstack([points, middles])
    return nodes, points


def _split(block: Block, points: Points, degree: int) -> Block:
    """Two triangles for each quadrilateral, across its shorter diagonal."""
    rising = reference.kuhn(2)
    cuts = [reference.nodes_of(v, "triangle", degree) for v in (rising, abs(rising - [1, 0]))]
    first, second = (
        block.nodes[:, reference.node_numbers(c, "quadrilateral", degree)] for c in cuts
    )
    lengths = np.linalg.norm(points[block.nodes[:, :2]] - points[block.nodes[:, [3, 2]]], axis=2)
    nodes = np.where((lengths[:, 0] <= lengths[:, 1])[:, None, None], first, second)
    groups = {
        label: np.concatenate([2 * rows, 2 * rows + 1]) for label, rows in block.groups.items()
    }
    return Block("triangle", nodes.reshape(-1, nodes.shape[2]), groups)


def check_volumes(kind: str, degree: int, nodes: Indices, points: Points) -> None:
    """Refuse a cell that is flat, or whose map folds over, at points near its corners."""
    element, corners = reference.lagrange(kind, degree).basix_element, reference.lattice(kind, 1)
    near = 0.7 * corners + 0.3 * corners.mean(axis=0)
    near = near[:1] if degree == 1 and kind in reference.SIMPLICES else near
    slopes = element.tabulate(1, near)[1:, :, :, 0].transpose(1, 0, 2)
    for start in range(0, len(nodes), 100_000):
        x = points[nodes[start : start + 100_000]]
        size = np.ptp(x, axis=1).max(axis=1)[:, None, None]
        tangents = slopes @ ((x - x[:, :1]) / np.maximum(size, 1e-300))[:, None]
        normals = _spans(np.pad(tangents, [(0, 0)] * 3 + [(0, 3 - x.shape[2])]))
        flat = ~(np.linalg.norm(normals, axis=-1).min(axis=1) > 1e-13)
        folded = ((normals * normals[:, :1]).sum(axis=-1) < 0).any(axis=1)
        for bad, fault in ((flat, "has no volume"), (folded, "is folded over")):
            if bad.any():
                place = ", ".join(f"{c:.6g}" for c in x[bad.argmax()].mean(axis=0))
                raise MeshError(f"cell {start + bad.argmax() + 1}, near ({place}), {fault}.")


def _spans(tangents: Points) -> Points:
    """The signed length, area or volume that the tangents span, as a vector."""
    first, *others = np.moveaxis(tangents, 2, 0)
    span = np.cross(first, others[0]) if others else first
    return np.asarray((span * others[1]).sum(axis=-1, keepdims=True) if len(others) == 2 else span)
