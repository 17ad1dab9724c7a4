"""Meshes that are stored in pieces, each with its own copy of the nodes that they share."""

from dataclasses import replace

import numpy as np

from meshes.blocks import Contents, Indices, Points, gather, in_space
from meshes.errors import MeshError, damaged

LARGEST_COORDINATE = 1e100  # a volume, its cube, must still be a finite number
ROUND_OFF = 1e-12  # of coordinates that two processes computed, relative to the largest
# Of coordinates stored in single precision, or printed with seven digits.
STORED_ROUND_OFF = 1e-6


def join(pieces: list[Contents]) -> Contents:
    """One mesh, in which nodes at the same place are one node."""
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
    from scipy.spatial import KDTree  # slow to import, and seldom needed

    points = contents.points
    reach = ROUND_OFF * np.abs(points).max(initial=0)
    pairs = KDTree(points).query_pairs(reach, output_type="ndarray")
    return identify(contents, pairs)


def identify(contents: Contents, pairs: Indices) -> Contents:
    """Contents in which each pair of nodes is one node."""
    from scipy import sparse
    from scipy.sparse import csgraph

    links = sparse.coo_array((np.ones(len(pairs)), pairs.T), [len(contents.points)] * 2)
    _, component = csgraph.connected_components(links, directed=False)
    first = np.unique(component, return_index=True)[1][component]
    return replace(
        contents,
        blocks=[replace(block, nodes=first[block.nodes]) for block in contents.blocks],
        node_sets={label: first[nodes] for label, nodes in contents.node_sets.items()},
    )


def twins(points: Points, among: Points) -> Indices:
    """For each point, the row of `among` that is at the same place, or −1."""
    from scipy.spatial import KDTree

    distances, rows = KDTree(among).query(points, k=2)
    (nearest, second), slack = distances.T, STORED_ROUND_OFF * np.abs(among).max(initial=0)
    # Far from the origin the slack can exceed a cell, so a twin must also stand out as the nearest.
    return np.where((nearest <= slack) & (nearest <= 0.01 * second), rows[:, 0], -1)


def check_nodes(contents: Contents) -> None:
    """Every node that is referred to must be there, at a finite place."""
    usable = (np.abs(in_space(contents.points)) < LARGEST_COORDINATE).all(axis=1)
    for nodes in (*(block.nodes for block in contents.blocks), *contents.node_sets.values()):
        if nodes.size and not 0 <= nodes.min() <= nodes.max() < len(contents.points):
            raise damaged("a cell or a set refers to a node that is not there")
        if not usable[nodes].all():
            raise MeshError("a node's coordinates are not finite, or are beyond 1e100.")
