"""From groups that may overlap to marks that do not."""

from collections.abc import Iterator, Mapping

import numpy as np

from meshes import reference
from meshes.domain import INSIDE, Group
from meshes.errors import MeshError, quoted
from meshes.files.blocks import Contents, Label, gather, set_keys, used_nodes
from meshes.files.elements import Elements
from meshes.reference import Indices, Points
from meshes.shapes import SIDES

IN_A_SIDE = 1e-9  # of the bounding box's size


def mark(count: int, groups: Mapping[Label, Indices]) -> tuple[Indices, list[Group]]:
    """Return a mark for each item, equal for those in the same groups, and each group's marks."""
    marks, used = np.zeros(count, dtype=np.int32), 1
    for rows in groups.values():
        old, parts = np.unique(marks[rows], return_inverse=True)
        marks[rows], used = used + parts, used + len(old)
    by_name: dict[str, list[Group]] = {}
    for label, rows in sorted(groups.items(), key=lambda item: item[0].number or 0):
        if len(rows):
            own = frozenset(np.unique(marks[rows]).tolist())
            by_name.setdefault(label.name, []).append(Group(*label, own))
    return marks, [group for namesakes in by_name.values() for group in _as_one(namesakes)]


def _as_one(namesakes: list[Group]) -> list[Group]:
    """Join the groups that bear one name. Each can still be had by its number."""
    if len(namesakes) == 1:
        return namesakes
    name, marks = namesakes[0].name, frozenset().union(*(group.marks for group in namesakes))
    numbered = (group for group in namesakes if group.number and str(group.number) != name)
    return [
        Group(name, None, marks),
        *(g._replace(name=str(g.number), listed=False) for g in numbered),
    ]


def sides(corners: Points, low: Points, high: Points) -> dict[Label, Indices]:
    """Return the facets, given by their corners, that lie in each side of the bounding box."""
    slack = IN_A_SIDE * (high - low)
    return {
        Label(SIDES[2 * axis + end]): np.flatnonzero(
            (np.abs(corners[..., axis] - plane) <= slack[axis]).all(axis=1)
        )
        for axis in np.flatnonzero(high > low)
        for end, plane in enumerate((low[axis], high[axis]))
    }


def mark_facets(contents: Contents, cells: Elements) -> tuple[Indices, list[Group], list[str]]:
    """Return a mark for each facet of each cell, the boundaries, and notices."""
    pattern = reference.facets(cells.kind)
    facets = cells.nodes[:, pattern].reshape(-1, len(pattern[0]))
    blocks = contents.of_dimension(contents.dimension - 1)
    blocks = [block for block in blocks if block.corners.shape[1] == facets.shape[1]]
    listed = [facets, *(block.corners for block in blocks)]
    keys = set_keys(np.concatenate(listed))
    own, *theirs = np.split(keys, np.cumsum([len(rows) for rows in listed[:-1]], dtype=int))
    in_order = np.sort(own)
    if (in_order[2:] == in_order[:-2]).any():
        raise MeshError("it branches or overlaps: more than two cells share a facet.")

    def sharers(some: Indices) -> Indices:
        return np.searchsorted(in_order, some, "right") - np.searchsorted(in_order, some)

    outer = _lone(own, in_order)
    by_key = np.argsort(own[outer])
    found = gather(
        (label, block_keys[rows])
        for block, block_keys in zip(blocks, theirs, strict=True)
        for label, rows in block.groups.items()
    )
    members = {
        label: by_key[np.searchsorted(own[outer], some[sharers(some) == 1], sorter=by_key)]
        for label, some in found.items()
    }
    for label, nodes in contents.node_sets.items():
        if label not in members:
            members[label] = np.flatnonzero(np.isin(facets[outer], nodes).all(axis=1))

    marks = np.full(len(facets), INSIDE, dtype=np.int32)
    marks[outer], groups = _with_sides(members, cells.points[facets[outer]], cells)
    notices = [
        *_misplaced({label: sharers(some) for label, some in found.items()}),
        *_unused(contents, {*cells.groups, *found, *(k for k, v in members.items() if len(v))}),
        *_loose(contents, cells),
    ]
    return marks.reshape(len(cells.nodes), -1), groups, notices


def _lone(keys: Indices, in_order: Indices) -> Indices:
    """Return the places of the keys that occur only once."""
    changes = np.concatenate([[True], in_order[1:] != in_order[:-1], [True]])
    lone = in_order[changes[:-1] & changes[1:]]
    next_lone = np.append(lone, -1)[np.searchsorted(lone, keys)]  # −1 beyond the last
    return np.flatnonzero(next_lone == keys)


def _misplaced(sharers: Mapping[Label, Indices]) -> Iterator[str]:
    """Warn of facets that are no boundary, given how many cells have each facet of a group."""
    # Where a file lists all facets, the tag 0 stands on those that are in no group.
    sharers = {k: counts for k, counts in sharers.items() if k.name not in ("0", "default")}
    if inner := [label.name for label, counts in sharers.items() if (counts == 2).any()]:
        yield f"Facets of {quoted(inner)} that lie inside the domain are no boundary."
    if stray := [label.name for label, counts in sharers.items() if (counts == 0).any()]:
        yield f"Facets of {quoted(stray)} that belong to no cell were left out."


def _unused(contents: Contents, used: set[Label]) -> Iterator[str]:
    labels = [*contents.node_sets, *(label for b in contents.blocks for label in b.groups)]
    named = [label.name for label in labels if label.name != str(label.number)]
    taken = {label.name for label in used}
    if unused := [name for name in named if name not in taken]:
        yield f"Groups that hold no cell and no facet were left out: {quoted(unused)}."


def _loose(contents: Contents, cells: Elements) -> Iterator[str]:
    """Warn of a shell or a wire beside a solid, which is no part of the domain."""
    lower = [block for block in contents.blocks if 0 < block.dimension < contents.dimension]
    in_domain = np.zeros(len(cells.points), dtype=bool)
    in_domain[cells.nodes] = True
    if count := sum(int((~in_domain[block.corners].all(axis=1)).sum()) for block in lower):
        yield (
            f"The domain is made of the {contents.dimension}D cells. {count:,} cells of lower "
            "dimension reach out of it, and were left out."
        )


def _with_sides(
    members: dict[Label, Indices], corners: Points, cells: Elements
) -> tuple[Indices, list[Group]]:
    # In a case, "default" stands for the facets in no group. Netgen gives them that name too.
    members = {k: rows for k, rows in members.items() if k.name.casefold() != "default"}
    used = np.take(cells.points, used_nodes(cells.nodes), axis=0)
    taken = {label.name.casefold() for label, rows in members.items() if len(rows)}
    box = sides(corners, used.min(axis=0), used.max(axis=0))
    members |= {side: rows for side, rows in box.items() if side.name not in taken}
    marks, groups = mark(len(corners), members)
    return marks, [g._replace(listed=not taken or g.name.casefold() in taken) for g in groups]
