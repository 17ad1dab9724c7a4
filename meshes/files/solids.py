"""Prisms and pyramids, and the hexahedra among them, cut into tetrahedra that conform.

Each quadrilateral is cut along the diagonal from its lowest-numbered vertex, so both cells that
share it agree. A cell is then the cone from its own lowest vertex over the facets opposite.
"""

import numpy as np

from meshes import reference
from meshes.errors import MeshError
from meshes.files.blocks import Block, Contents, Indices, Points, facet_block, gather, set_numbers
from meshes.files.elements import complete, place_of
from meshes.reference import facet_rings


def as_tetrahedra(contents: Contents) -> Contents:
    """Return a mesh of mixed solids as tetrahedra, with its groups and fields. Others stay."""
    solids = contents.of_dimension(3)
    if {block.kind for block in solids} in (set(), {"tetrahedron"}, {"hexahedron"}):
        return contents
    outer = _outer_faces(solids)
    _refuse_unlike_faces(outer, contents.points)
    points, fields, blocks = contents.points, dict(contents.point_fields), []
    for block in solids:
        numeric = {name: values for name, values in fields.items() if values.dtype.kind in "fiub"}
        fields = {name: _completed(block, values) for name, values in numeric.items()}
        block, points = complete(block, points)
        blocks.append(block if block.kind == "tetrahedron" else _cut(block, points))
    # Three corners of a quadrilateral do not put it in a set of nodes, though they span its half.
    named = {label.name for block in contents.of_dimension(2) for label in block.groups}
    facets = [
        facet_block(faces[np.isin(faces, nodes).all(axis=1)], label)
        for label, nodes in contents.node_sets.items()
        for faces in outer.values()
        if label.name not in named
    ]
    lower = [block for block in contents.blocks if block.dimension < 3] + facets
    blocks += [_halved(block) if block.kind == "quadrilateral" else block for block in lower]
    count = sum(len(block.nodes) for block in solids if block.kind != "tetrahedron")
    notice = (
        f"The mesh has prisms or mixed solids, and {count:,} of them were split into tetrahedra."
    )
    return Contents(points, blocks, {}, fields, contents.unsteady, [*contents.notices, notice])


def _completed(block: Block, values: Points) -> Points:
    """Return a field with values at the nodes that `complete` adds to a block."""
    return complete(block, values.reshape(len(values), -1))[1]


def _outer_faces(solids: list[Block]) -> dict[int, Indices]:
    """Return the faces that only one cell has, by their number of corners.

    A cell that is listed once for each of its groups counts once.
    """
    cells = gather((b.kind, b.in_basix_order()[:, : b.corners.shape[1]]) for b in solids)
    cells = {k: v[np.unique(set_numbers(v), return_index=True)[1]] for k, v in cells.items()}
    faces = gather((len(f), own[:, f]) for kind, own in cells.items() for f in facet_rings(kind))
    numbers = {width: set_numbers(own) for width, own in faces.items()}
    return {width: faces[width][np.bincount(own)[own] == 1] for width, own in numbers.items()}


def _refuse_unlike_faces(outer: dict[int, Indices], points: Points) -> None:
    """Refuse two triangles that lie against a quadrilateral: that crack would insulate."""
    if not (3 in outer and 4 in outer):
        return
    halves = np.concatenate([np.delete(outer[4], k, axis=1) for k in range(4)])
    own, triangles = np.split(set_numbers(np.vstack([halves, outer[3]])), [len(halves)])
    if len(shared := halves[np.isin(own, triangles)]):
        raise MeshError(
            f"near {place_of(points[shared[0]])}, a quadrilateral face meets triangles. Put "
            "pyramids between the cells, or mesh with tetrahedra alone."
        )


def cones(kind: str, corners: Indices) -> tuple[Indices, Indices]:
    """Return the ways in which these cells are cut into simplices, and the way of each cell.

    The corners are in Basix's order. The ways pick from them, as (way, simplex, vertex).
    """
    quadrilaterals = (corners[:, facet] for facet in facet_rings(kind) if len(facet) == 4)
    lowest = np.column_stack([own.argmin(axis=1) for own in (corners, *quadrilaterals)])
    choices, way_of = np.unique(lowest, axis=0, return_inverse=True)
    return np.array([_cone(kind, *choice) for choice in choices.tolist()]), way_of


def _cone(kind: str, apex: int, *starts: int) -> list[list[int]]:
    """Return each simplex's vertices, where each quadrilateral's diagonal starts as given."""
    bases, start = [], iter(starts)
    for facet in facet_rings(kind):
        simplices = [facet]
        if len(facet) == 4:
            a, b, c, d = np.roll(facet, -next(start)).tolist()
            simplices = [[a, b, c], [a, c, d]]
        if apex not in facet:
            bases += simplices
    return [[apex, *base] for base in bases]


def _cut(block: Block, points: Points) -> Block:
    """Return the tetrahedra of cells that are complete, and in Basix's order."""
    ways, way_of = cones(block.kind, block.corners)
    vertices = reference.lattice(block.kind, 1)[ways]
    places = reference.nodes_of(np.concatenate(vertices), "tetrahedron", block.degree)
    numbers = reference.node_numbers(places, block.kind, block.degree).reshape(*ways.shape[:2], -1)
    pieces = np.take_along_axis(block.nodes[:, None], numbers[way_of], axis=2)
    _refuse_warped(points[pieces[..., :4]], _volumes(vertices)[way_of])
    return _in_pieces(block, "tetrahedron", pieces)


def _volumes(tetrahedra: Points) -> Points:
    """Return six times the signed volumes."""
    return np.asarray(np.linalg.det(tetrahedra[..., 1:, :] - tetrahedra[..., :1, :]))


def _refuse_warped(pieces: Points, in_reference: Points) -> None:
    """Refuse a cell with only some pieces turned inside out, as those overlap the others."""
    signs = _volumes(pieces) * in_reference
    if len(warped := pieces[(signs.min(axis=1) < 0) & (signs.max(axis=1) > 0)]):
        raise MeshError(
            f"the cell near {place_of(warped[0].reshape(-1, 3))} is too warped to be split into "
            "tetrahedra. Mesh it more finely there, or with tetrahedra alone."
        )


def _halved(block: Block) -> Block:
    """Return the triangles of quadrilateral facets, by their corners."""
    around = block.in_basix_order()[:, [0, 1, 3, 2]]
    turns = np.add.outer(around.argmin(axis=1), [[0, 1, 2], [0, 2, 3]]) % 4
    return _in_pieces(block, "triangle", np.take_along_axis(around[:, None], turns, axis=2))


def _in_pieces(block: Block, kind: str, pieces: Indices) -> Block:
    """Return pieces, given as (cell, piece, node), with the groups and values of their cells."""
    _, each, width = pieces.shape
    groups = {k: np.add.outer(each * rows, range(each)).ravel() for k, rows in block.groups.items()}
    fields = {name: np.repeat(values, each, axis=0) for name, values in block.fields.items()}
    return Block(kind, pieces.reshape(-1, width), groups, fields, "basix")
