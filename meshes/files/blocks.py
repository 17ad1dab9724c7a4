"""What a mesh file holds, in one form for every format. It needs only NumPy."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from meshes.errors import MeshError, damaged, unsupported
from meshes.files.cell_types import CORNERS, DEGREES, DIMENSIONS, GMSH, VTK

type Indices = NDArray[Any]
type Points = NDArray[np.float64]
type Fields = dict[str, NDArray[Any]]  # numbers or text, with a row for each cell or point

MOST_GROUPS = 10_000  # from one field; each is a column of the results
MOST_ENTITIES_AS_GROUPS = 100  # of a Gmsh model that has no physical groups
AXISYMMETRIC = (
    "The file's elements are axisymmetric, but the mesh is taken as plane. "
    'For the body of revolution, set mesh.symmetry = "cylindrical".'
)


class Label(NamedTuple):
    """A group's name, and its number if the file gives it one."""

    name: str
    number: int | None = None


@dataclass
class Block:
    """Cells of one kind, the rows that each group has, and values on the cells."""

    kind: str
    nodes: Indices
    groups: dict[Label, Indices] = field(default_factory=dict)
    fields: Fields = field(default_factory=dict)
    order: Literal["vtk", "gmsh", "basix"] = "vtk"  # of the nodes within a cell

    def __post_init__(self) -> None:
        self.nodes = np.asarray(self.nodes, dtype=np.int64)
        if self.kind not in DEGREES or self.nodes.ndim != 2:
            raise unsupported(self.kind)
        if self.nodes.shape[1] not in DEGREES[self.kind]:
            raise unsupported(f"{self.kind} of {self.nodes.shape[1]} nodes")

    @property
    def dimension(self) -> int:
        """Return the topological dimension of the cells."""
        return DIMENSIONS[self.kind]

    @property
    def degree(self) -> int:
        """Return the degree of the cells' geometry, which their number of nodes tells."""
        return DEGREES[self.kind][self.nodes.shape[1]]

    @property
    def corners(self) -> Indices:
        """Return each cell's vertices, in the block's own order."""
        return self.nodes[:, : CORNERS[self.kind]]

    def in_basix_order(self) -> Indices:
        """Return the nodes in Basix's order. Serendipity cells lack the last, in every order."""
        table, count = {"vtk": VTK, "gmsh": GMSH, "basix": {}}[self.order], self.nodes.shape[1]
        return self.nodes[:, table.get((self.kind, self.degree), list(range(count)))[:count]]


@dataclass
class Contents:
    """The nodes, cells, groups and fields that a reader found in a file."""

    points: Points
    blocks: list[Block]
    node_sets: dict[Label, Indices] = field(default_factory=dict)
    point_fields: Fields = field(default_factory=dict)
    unsteady: set[str] = field(default_factory=set)  # fields of which this is one time among many
    notices: list[str] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        """Return the highest dimension of any cell, which is that of the domain."""
        return max((block.dimension for block in self.blocks if len(block.nodes)), default=0)

    def of_dimension(self, dimension: int) -> list[Block]:
        """Return the blocks that hold cells of this dimension."""
        return [b for b in self.blocks if len(b.nodes) and b.dimension == dimension]


class Numbering:
    """A file's own numbers for its nodes, which may have gaps and stand in any order."""

    def __init__(self, numbers: Indices | Sequence[int]) -> None:
        numbers = np.asarray(numbers, dtype=np.int64)
        self.order = np.argsort(numbers, kind="stable")
        self.numbers = numbers[self.order]
        if len(twice := self.numbers[1:][np.diff(self.numbers) == 0]):
            raise MeshError(f"node {twice[0]} is defined twice.")

    def rows(self, numbers: Indices | Sequence[int]) -> Indices:
        """Return where each of these nodes stands in the file, or refuse one that is missing."""
        numbers = np.asarray(numbers, dtype=np.int64)
        known = self.numbers
        if len(known) and known[-1] - known[0] < len(known):  # without gaps it needs no search
            places, is_missing = numbers - known[0], (numbers < known[0]) | (numbers > known[-1])
        else:
            places, is_missing = np.searchsorted(known, numbers), ~np.isin(numbers, known)
        if is_missing.any():
            raise damaged(f"it refers to node {numbers[is_missing][0]}, which is not there")
        return np.asarray(self.order[places])


def facet_block(corners: Indices, label: Label) -> Block:
    """Make a block of facets, given by their corners, that all belong to one group."""
    kind = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}[corners.shape[1]]
    return Block(kind, corners, {label: np.arange(len(corners))})


def rows_by_value(values: NDArray[Any]) -> dict[Any, Indices]:
    """Return the rows at which each distinct value stands, in ascending order of value."""
    order = np.argsort(values.ravel(), kind="stable")
    distinct, starts = np.unique(values.ravel()[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def gather[Key](parts: Iterable[tuple[Key, Indices]]) -> dict[Key, Indices]:
    """Return the rows of each key, from all the parts that bear it."""
    lists: dict[Key, list[Indices]] = {}
    for key, rows in parts:
        lists.setdefault(key, []).append(rows)
    return {key: np.concatenate(rows) for key, rows in lists.items()}


def used_nodes(nodes: Indices) -> Indices:
    """Return the distinct nodes in ascending order, many times as fast as `np.unique` does."""
    return np.flatnonzero(np.bincount(nodes.ravel()))


def set_numbers(rows: Indices) -> Indices:
    """Number the rows, alike if they hold the same values in any order. The numbers follow the
    lexicographic order of the sorted rows."""
    return np.unique(set_keys(rows), return_inverse=True)[1]


def set_keys(rows: Indices) -> Indices:
    """Return a number for each row as `set_numbers` does, but with gaps, and far sooner."""
    base, key = int(rows.max(initial=0)) + 1, np.zeros(len(rows), dtype=np.int64)
    for column in _sorted_columns(rows):
        if (int(key.max(initial=0)) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return key


def _sorted_columns(rows: Indices) -> list[Indices]:
    """Return the columns after sorting each row, by exchanges: NumPy is slow on short rows."""
    columns = list(np.ascontiguousarray(rows.T))
    for i, j in combinations(range(len(columns)), 2):
        columns[i], columns[j] = (
            np.minimum(columns[i], columns[j]),
            np.maximum(columns[i], columns[j]),
        )
    return columns


def differ(values: NDArray[Any], others: NDArray[Any]) -> bool:
    """Tell whether a field has changed. A NaN that stays is no change."""
    return not np.array_equal(
        values, others, equal_nan=values.dtype.kind == others.dtype.kind == "f"
    )


def in_space(points: NDArray[Any]) -> Points:
    """Pad the points with zeros to three coordinates each."""
    points = np.asarray(points, dtype=float)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or points.shape[1] > 3:
        raise damaged("its nodes do not have one, two or three coordinates")
    return np.pad(points, [(0, 0), (0, 3 - points.shape[1])])


def flatten(points: Points) -> Points:
    """Drop the last axes where they are all zero: a mesh with z = 0 is plane."""
    reach = np.abs(points).max(axis=0)
    return points[:, : np.flatnonzero(reach > 1e-14 * reach.max()).max(initial=0) + 1]
