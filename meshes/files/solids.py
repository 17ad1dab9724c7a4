"""Prisms and pyramids, and the hexahedra among them, cut into tetrahedra that conform.

Each quadrilateral is cut along the diagonal from its lowest-numbered vertex, so both cells that
share it agree. A cell is then the cone from its own lowest vertex over the faces opposite.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from meshes import reference
from meshes.errors import MeshError
from meshes.files.blocks import Block, Contents, Indices, Points, facet_block, gather, set_numbers
from meshes.files.elements import complete, place_of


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
    return complete(block, values.reshape(len(values), -1))[1]


def _faces(kind: str) -> Iterator[list[int]]:
    """Basix's faces of the reference cell, with their vertices in turn around each."""
    for face in reference.entities(kind)[2]:
        yield face if len(face) == 3 else [face[0], face[1], face[3], face[2]]


def _outer_faces(solids: list[Block]) -> dict[int, Indices]:
    """By their number of corners. A cell that is listed once for each of its groups counts once."""
    cells = gather((b.kind, b.in_basix_order()[:, : b.corners.shape[1]]) for b in solids)
    cells = {k: v[np.unique(set_numbers(v), return_index=True)[1]] for k, v in cells.items()}
    faces = gather(
        (len(face), own[:, face]) for kind, own in cells.items() for face in _faces(kind)
    )
    numbers = {width: set_numbers(own) for width, own in faces.items()}
    return {width: faces[width][np.bincount(own)[own] == 1] for width, own in numbers.items()}


def _refuse_unlike_faces(outer: dict[int, Indices], points: Points) -> None:
    """Two triangles that lie against a quadrilateral would leave a crack, which insulates."""
    halves = np.concatenate(
        [np.delete(outer.get(4, np.zeros((0, 4), int)), k, 1) for k in range(4)]
    )
    own, triangles = np.split(
        set_numbers(np.vstack([halves, outer.get(3, halves[:0])])), [len(halves)]
    )
    for half in halves[np.isin(own, triangles)][:1]:
        raise MeshError(
            f"near {place_of(points[half])}, a quadrilateral face meets triangles. Put pyramids "
            "between the cells, or mesh with tetrahedra alone."
        )


def _cut(block: Block, points: Points) -> Block:
    """The tetrahedra of complete cells in Basix's order."""
    kind, corners = block.kind, block.corners
    quadrilaterals = [face for face in _faces(kind) if len(face) == 4]
    lowest = np.column_stack(
        [own.argmin(axis=1) for own in (corners, *(corners[:, q] for q in quadrilaterals))]
    )
    ways, way_of = np.unique(lowest, axis=0, return_inverse=True)
    parents, pieces = [], []
    for way, choice in enumerate(ways.tolist()):
        (rows,) = np.nonzero(way_of == way)
        vertices = reference.lattice(kind, 1)[_cone(kind, *choice)]
        places = reference.nodes_of(vertices, "tetrahedron", block.degree)
        own = block.nodes[rows][:, reference.node_numbers(places, kind, block.degree)]
        _refuse_warped(points[own[..., :4]], vertices)
        parents.append(np.repeat(rows, len(vertices)))
        pieces.append(own.reshape(-1, own.shape[2]))
    return _of_parents(block, "tetrahedron", np.concatenate(pieces), np.concatenate(parents))


@cache
def _cone(kind: str, apex: int, *starts: int) -> Indices:
    """The vertices of each tetrahedron, where each quadrilateral's diagonal starts as given."""
    triangles, start = [], iter(starts)
    for face in _faces(kind):
        turned = np.roll(face, -next(start) if len(face) == 4 else 0).tolist()
        if apex not in face:
            triangles += [[turned[0], *turned[k : k + 2]] for k in range(1, len(face) - 1)]
    return np.array([[apex, *triangle] for triangle in triangles])


def _refuse_warped(pieces: Points, in_reference: Indices) -> None:
    """Pieces that are turned inside out would overlap the others."""
    volumes, signs = (np.linalg.det(v[..., 1:, :] - v[..., :1, :]) for v in (pieces, in_reference))
    is_mixed = ((volumes * signs).min(axis=1) < 0) & ((volumes * signs).max(axis=1) > 0)
    for cell in pieces[is_mixed][:1]:
        raise MeshError(
            f"the cell near {place_of(cell.reshape(-1, 3))} is too warped to be split into "
            "tetrahedra. Mesh it more finely there, or with tetrahedra alone."
        )


def _halved(block: Block) -> Block:
    """The triangles of quadrilateral facets, by their corners."""
    around = block.in_basix_order()[:, [0, 1, 3, 2]]
    turns = np.add.outer(around.argmin(axis=1), [0, 1, 2, 0, 2, 3]) % 4
    halves = np.take_along_axis(around, turns, axis=1).reshape(-1, 3)
    return _of_parents(block, "triangle", halves, np.arange(len(halves)) // 2)


def _of_parents(block: Block, kind: str, nodes: Indices, parents: Indices) -> Block:
    """Pieces have the groups and the values of the cells that they are cut from."""
    order = np.argsort(parents, kind="stable")
    each = len(nodes) // max(len(block.nodes), 1)
    return replace(
        block,
        kind=kind,
        nodes=nodes[order],
        groups={
            k: (each * rows[:, None] + np.arange(each)).ravel() for k, rows in block.groups.items()
        },
        fields={name: np.repeat(values, each, axis=0) for name, values in block.fields.items()},
        order="basix",
    )
