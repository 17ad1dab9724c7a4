"""Built-in shapes. Each rank makes its own block of a lattice, which is then mapped."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from mpi4py import MPI

from meshes import reference
from meshes.domain import INSIDE, Cells, Domain, Group, Names, assemble
from meshes.partition import Partition, strides_of
from meshes.reference import Indices, Points

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
ROUND = ("disk", "ball")


def create_shape(
    comm: MPI.Comm,
    shape: str,
    divisions: Sequence[int],
    size: Sequence[float],
    degree: int,
    box_domain: Callable[[Partition, str, Cells, Points, Names], Domain] | None = None,
) -> Domain:
    """Make a shape. Boxes and the l-shape start at the origin, and round ones are centred on it.

    `box_domain` is a quicker way to make a square or a cube from each rank's block of cells.
    """
    notices: tuple[str, ...] = ()
    if shape in (*ROUND, "l-shape") and any(n % 2 for n in divisions):
        divisions = [n + n % 2 for n in divisions]
        notices = (f"The {shape} needs even divisions, so it has {divisions}.",)
    counts, degree = np.array(divisions), degree if shape in ROUND else 1
    partition, kind = Partition(comm, counts), reference.SIMPLICES[len(counts)]
    sides = [*SIDES[: 2 * len(counts)], *(["notch"] if shape == "l-shape" else [])]
    groups = [Group(name, None, frozenset({mark})) for mark, name in enumerate(sides)]
    if shape in ROUND:
        groups = [Group("surface", None, frozenset({0}))]
    names = Names((), tuple(groups), notices)
    if box_domain and shape in ("square", "cube") and partition.all_have_cells:
        cells = _cells(shape, counts, partition.own_boxes(), 1, partition.node_places)
        return box_domain(partition, kind, cells, np.array(size), names)
    cells = _cells(
        shape, counts, partition.own_boxes(), degree, (0, strides_of(degree * counts + 1))
    )
    points = _own_points(comm, degree * counts + 1)
    points = _round(2 * points - 1) if shape in ROUND else points
    return assemble(comm, kind, degree, cells, points * size, names)


def _own_points(comm: MPI.Comm, shape: Indices) -> Points:
    total = math.prod(shape.tolist())
    numbers = np.arange(comm.rank * total // comm.size, (comm.rank + 1) * total // comm.size)
    return np.asarray(np.column_stack(np.unravel_index(numbers, shape.tolist())) / (shape - 1))


def _cells(
    shape: str, counts: Indices, boxes: Indices, degree: int, places: tuple[Indices | int, Indices]
) -> Cells:
    """`places` gives the lattice point whose number is 0, and the strides of the numbering."""
    if shape == "l-shape":
        boxes = boxes[(2 * boxes < counts).any(axis=1)]
    simplices, kind = reference.kuhn(len(counts)), reference.SIMPLICES[len(counts)]
    # In round shapes the diagonals point away from the centre, along the creases of the map.
    mirrored = (2 * boxes < counts) & (shape in ROUND)
    origin, strides = places
    offsets = reference.nodes_of(simplices, kind, degree).reshape(-1, len(counts))
    steps = (np.where(mirrored, -strides, strides) if shape in ROUND else strides) @ offsets.T
    nodes = ((degree * (boxes + mirrored) - origin) @ strides)[:, None] + steps
    serial = (boxes @ strides_of(counts))[:, None] * len(simplices) + np.arange(len(simplices))
    facets = simplices[:, reference.entities(kind)[-2]]
    marks = _facet_marks(shape, counts, boxes, mirrored, facets).reshape(-1, facets.shape[1])
    nodes = nodes.reshape(-1, len(offsets) // len(simplices))
    return Cells(nodes, serial.ravel(), np.zeros(len(nodes), dtype=np.int8), marks)


def _facet_marks(
    shape: str, counts: Indices, boxes: Indices, mirrored: Indices, facets: Indices
) -> Indices:
    marks = np.full((len(boxes), *facets.shape[:2]), INSIDE, dtype=np.int8)
    for axis, face in np.ndindex(len(counts), 2):
        on_face = (facets[..., axis] == face).all(axis=-1)
        plane = boxes[:, axis] + (mirrored[:, axis] ^ bool(face))
        walls = {2 * axis: plane == 0, 2 * axis + 1: plane == counts[axis]}
        if shape == "l-shape":
            walls[4] = (2 * plane == counts[axis]) & (2 * boxes[:, 1 - axis] >= counts[1 - axis])
        for mark, wall in walls.items():
            chosen = np.flatnonzero(wall)
            marks[chosen] = np.where(on_face, 0 if shape in ROUND else mark, marks[chosen])
    return marks


def _round(points: Points) -> Points:
    """[−1, 1]^d onto the unit ball: a cube near the centre, rounder towards the surface."""
    level = np.abs(points).max(axis=1, keepdims=True)
    radius = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    return np.asarray(points * (0.8 * (1 - level) + level**2 / radius))
