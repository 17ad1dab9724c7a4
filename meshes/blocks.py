"""What a mesh file holds, in one form for every format."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from meshes.reference import Indices, Points


class Label(NamedTuple):
    name: str
    number: int | None = None


@dataclass
class Block:
    """Cells of one type, named and ordered as meshio does, and the rows that each group has."""

    type: str
    nodes: Indices
    groups: dict[Label, Indices] = field(default_factory=dict)


@dataclass
class Contents:
    points: Points
    blocks: list[Block]
    node_sets: dict[Label, Indices] = field(default_factory=dict)


def rows_by_tag(tags: Indices) -> dict[int, Indices]:
    order = np.argsort(tags.ravel(), kind="stable")
    values, starts = np.unique(tags.ravel()[order], return_index=True)
    return dict(zip(map(int, values), np.split(order, starts[1:]), strict=False))


def numbered(tags: Indices) -> dict[Label, Indices]:
    return {Label(str(tag), tag): rows for tag, rows in rows_by_tag(tags).items()}


def set_numbers(rows: Indices) -> Indices:
    """One number for each row, equal for rows that hold the same values in any order."""
    base, key = int(rows.max(initial=0)) + 1, np.zeros(len(rows), dtype=np.int64)
    for column in np.sort(rows, axis=1).T:
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return np.unique(key, return_inverse=True)[1]
