"""Boundary tags that are kept in a file of their own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from meshes.blocks import Block, Contents
from meshes.errors import MeshError
from meshes.formats import read_tags
from meshes.joining import twins
from meshes.tags import tagged


def with_facets(contents: Contents, path: Path) -> Contents:
    try:
        other = read_tags(path, contents)
        blocks = [tagged(block) for block in other.of_dimension(contents.dimension - 1)]
        if not any(block.groups for block in blocks):
            raise MeshError(
                f"it has no tagged facets, which for this mesh are {contents.dimension - 1}D cells."
            )
        blocks = [_renumbered(block, other, contents) for block in blocks]
    except MeshError as error:
        raise MeshError(f"its mesh.facets, {path.name}: {error}") from None
    return replace(contents, blocks=contents.blocks + blocks)


def _renumbered(facets: Block, own: Contents, mesh: Contents) -> Block:
    """The two files may number their nodes differently, so nodes are matched by their places."""
    corners = facets.corners
    if not np.array_equal(own.points, mesh.points):
        used = np.unique(
            np.concatenate([b.corners.ravel() for b in mesh.of_dimension(mesh.dimension)])
        )
        rows = twins(own.points[corners.ravel()], mesh.points[used])
        if (rows < 0).any():
            place = ", ".join(f"{c:.6g}" for c in own.points[corners.ravel()[rows.argmin()]])
            raise MeshError(f"it belongs to another mesh: this one has no node at ({place}).")
        corners = used[rows].reshape(corners.shape)
    return Block(facets.kind, corners, facets.groups)
