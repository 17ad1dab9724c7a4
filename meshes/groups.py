"""From groups that may overlap to marks that do not."""

from collections.abc import Mapping

import numpy as np

from meshes import reference
from meshes.blocks import Contents, Label, set_numbers
from meshes.domain import INSIDE, Group, MeshError
from meshes.elements import Elements, describe
from meshes.reference import Indices, Points
from meshes.shapes import SIDES


def mark(count: int, groups: Mapping[Label, Indices]) -> tuple[Indices, list[Group]]:
    """Items get the same mark when they lie in the same groups."""
    marks, used = np.zeros(count, dtype=np.int32), 1
    for rows in groups.values():
        old, parts = np.unique(marks[rows], return_inverse=True)
        marks[rows], used = used + parts, used + len(old)
    return marks, [
        Group(*label, frozenset(np.unique(marks[rows]).tolist()))
        for label, rows in sorted(groups.items(), key=lambda item: item[0].number or 0)
        if len(rows)
    ]


def sides(corners: Points, low: Points, high: Points) -> dict[Label, Indices]:
    """The facets, given by their corners, that lie in each side of the bounding box."""
    slack = 1e-9 * (high - low)
    return {
        Label(SIDES[2 * axis + end]): np.flatnonzero(
            (np.abs(corners[..., axis] - plane) <= slack[axis]).all(axis=1)
        )
        for axis in np.flatnonzero(high > low)
        for end, plane in enumerate((low[axis], high[axis]))
    }


def mark_facets(contents: Contents, cells: Elements) -> tuple[Indices, list[Group], list[str]]:
    """A mark for each facet of each cell, the boundaries, and notices."""
    *_, pattern, _ = topology = reference.entities(cells.kind)
    facets = cells.nodes[:, pattern].reshape(-1, len(pattern[0]))
    blocks = [b for b in contents.blocks if len(b.nodes) and describe(b)[1] == len(topology) - 2]
    blocks = [b for b in blocks if len(reference.entities(describe(b)[0])[0]) == facets.shape[1]]
    listed = [block.nodes[:, : facets.shape[1]].astype(np.int64) for block in blocks]
    numbers = set_numbers(np.concatenate([facets, *listed]))
    own, *theirs = np.split(numbers, np.cumsum([len(rows) for rows in (facets, *listed)]))
    sharers = np.bincount(own, minlength=numbers.max() + 1)
    if sharers.max() > 2:
        raise MeshError("it branches or overlaps: more than two cells share a facet.")
    (outer,) = np.nonzero(sharers[own] == 1)
    place = np.full(len(sharers), -1)
    place[own[outer]] = np.arange(len(outer))

    found: dict[Label, list[Indices]] = {}
    for block, block_numbers in zip(blocks, theirs, strict=False):
        for label, rows in block.groups.items():
            found.setdefault(label, []).append(place[block_numbers[rows]])
    members = {label: np.concatenate(parts) for label, parts in found.items()}
    inner = ", ".join(f'"{label.name}"' for label, rows in members.items() if (rows < 0).any())
    members = {label: rows[rows >= 0] for label, rows in members.items()}
    for label, nodes in contents.node_sets.items():
        members.setdefault(label, np.flatnonzero(np.isin(facets[outer], nodes).all(axis=1)))

    marks = np.full(len(facets), INSIDE, dtype=np.int32)
    marks[outer], groups = _with_sides(members, cells.points[facets[outer]], cells)
    notices = [f"Facets of {inner} that lie inside the domain are no boundary."] if inner else []
    return marks.reshape(len(cells.nodes), -1), groups, notices


def _with_sides(
    members: dict[Label, Indices], corners: Points, cells: Elements
) -> tuple[Indices, list[Group]]:
    used = cells.points[np.unique(cells.nodes)]
    taken = {label.name.casefold() for label, rows in members.items() if len(rows)}
    box = sides(corners, used.min(axis=0), used.max(axis=0))
    marks, groups = mark(
        len(corners), members | {k: v for k, v in box.items() if k.name not in taken}
    )
    return marks, [g._replace(listed=not taken or g.name.casefold() in taken) for g in groups]
