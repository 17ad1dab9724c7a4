"""Built-in shapes. Each rank makes its own block of a lattice, which is then mapped."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from meshes import reference
from meshes.domain import INSIDE, Cells, Domain, Group, Names, assemble
from meshes.partition import Partition, lattice_points, strides_of
from meshes.reference import Indices, Points

SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
NOTCH = 4  # the l-shape's mark after its four sides
ROUND = ("disk", "ball")
CORE = 0.8  # the scale at the centre of a round shape, which leaves cells of about one size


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
    part, kind = Partition(comm, counts), reference.SIMPLICES[len(counts)]
    sides = [*SIDES[: 2 * len(counts)], *(["notch"] if shape == "l-shape" else [])]
    groups = [Group(name, None, frozenset({mark})) for mark, name in enumerate(sides)]
    if shape in ROUND:
        groups = [Group("surface", None, frozenset({0}))]
    names = Names((), tuple(groups), notices)
    in_blocks = shape in ("square", "cube") and (part.blocks <= counts).all()
    if box_domain and in_blocks:
        places = part.low, strides_of(part.high - part.low + 1)
        return box_domain(part, kind, _cells(shape, part, 1, *places), np.array(size), names)
    cells = _cells(shape, part, degree, 0, strides_of(degree * counts + 1))
    points = _own_points(comm, degree * counts + 1)
    points = onto_ball(2 * points - 1) if shape in ROUND else points
    domain = assemble(comm, kind, degree, cells, points * size, names)
    return replace(domain, lattice=tuple(counts.tolist())) if in_blocks else domain


def _own_points(comm: MPI.Comm, shape: Indices) -> Points:
    total = math.prod(shape.tolist())
    numbers = np.arange(comm.rank * total // comm.size, (comm.rank + 1) * total // comm.size)
    return np.asarray(np.column_stack(np.unravel_index(numbers, shape.tolist())) / (shape - 1))


def _cells(
    shape: str, part: Partition, degree: int, origin: Indices | int, strides: Indices
) -> Cells:
    """Cut this rank's boxes into simplices. Nodes are numbered by `strides`, from `origin` on."""
    counts, boxes = part.counts, lattice_points(part.low, part.high)
    if shape == "l-shape":
        boxes = boxes[(2 * boxes < counts).any(axis=1)]
    simplices, kind = reference.kuhn(len(counts)), reference.SIMPLICES[len(counts)]
    # In round shapes the diagonals point away from the centre, along the creases of the map.
    mirrored = (2 * boxes < counts) & (shape in ROUND)
    offsets = reference.nodes_of(simplices, kind, degree).reshape(-1, len(counts))
    steps = (np.where(mirrored, -strides, strides) if shape in ROUND else strides) @ offsets.T
    nodes = ((degree * (boxes + mirrored) - origin) @ strides)[:, None] + steps
    serial = (boxes @ strides_of(counts))[:, None] * len(simplices) + np.arange(len(simplices))
    facets = simplices[:, reference.facets(kind)]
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
            in_upper_half = 2 * boxes[:, 1 - axis] >= counts[1 - axis]
            walls[NOTCH] = (2 * plane == counts[axis]) & in_upper_half
        for mark, wall in walls.items():
            chosen = np.flatnonzero(wall)
            marks[chosen] = np.where(on_face, 0 if shape in ROUND else mark, marks[chosen])
    return marks


def onto_ball(points: Points) -> Points:
    """Map [−1, 1]^d onto the unit ball along rays: a cube near the centre, rounder further out."""
    level = np.abs(points).max(axis=1, keepdims=True)
    radius = np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
    return np.asarray(points * (CORE * (1 - level) + level**2 / radius))


def from_ball(points: Points) -> Points:
    """Invert `onto_ball`, which takes ℓ = |p|∞ to r = b ℓ (1 − ℓ) + ℓ², with b = CORE |p| / ℓ."""
    radius = np.linalg.norm(points, axis=1, keepdims=True)
    on_cube = points / np.maximum(np.abs(points).max(axis=1, keepdims=True), 1e-300)
    b = CORE * np.maximum(np.linalg.norm(on_cube, axis=1, keepdims=True), 1)
    return np.asarray(on_cube * 2 * radius / (b + np.sqrt(b**2 + 4 * (1 - b) * radius)))
