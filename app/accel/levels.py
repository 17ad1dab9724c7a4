"""The coarse levels of multigrid: halved lattices on a box, and BoomerAMG's on any other mesh."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.base.arrays import Array
from app.runtime.parallel import greatest
from app.solvers import recipes
from app.solvers.matrix_sum import MatrixSum
from meshes.domain import bounding_box, node_points
from meshes.partition import strides_of
from meshes.reference import Indices

COARSEST = 600  # nodes, which are factorised
ANISOTROPY = 2.5  # of the cells' sides, beyond which a pointwise smoother fails
OFF_A_PLANE = 1e-9  # of the box: a node that is nearer to a plane of the lattice lies in it


class Level(NamedTuple):
    """A coarse level has a matrix that takes its values to the next finer one, and fixed nodes.

    On a lattice, the matrix's columns repeat, shifted by `stride` rows.
    """

    prolongation: Any
    fixed: Indices
    stride: int = 0


def algebraic_levels(finest: MatrixSum, fixed: Indices) -> list[Level]:
    """Return the levels that BoomerAMG finds for this matrix, from the finest down."""
    finest.clear_columns(fixed)  # no level then interpolates to the fixed nodes
    ksp = recipes.create(finest.mat.comm, recipes.COARSENING_ALONE, {})
    ksp.setOperators(finest.mat)
    (pc := ksp.getPC()).setUp()
    levels = []
    for number in range(pc.getMGLevels() - 1, 0, -1):
        levels.append(Level(pc.getMGInterpolation(number), np.zeros(0, dtype=int)))
        if levels[-1].prolongation.size[1] <= COARSEST:
            break
    ksp.destroy()
    return levels


class Lattice(NamedTuple):
    """The nodes of elements of some degree divide a box evenly, into `lengths` along the axes."""

    places: Indices  # (axis, node), of this rank's own
    lengths: Indices
    degree: int


def lattice_of(mesh: Any, points: Array, lengths: Indices, degree: int) -> Lattice | None:
    """Return the lattice of these points, if its cells are about square."""
    low, high = (corner[: len(lengths), None] for corner in bounding_box(mesh))
    sides = (high - low) / lengths[:, None]
    places = np.rint((points[: len(lengths)] - low) / sides).astype(int)
    return Lattice(places, lengths, degree) if sides.max() < ANISOTROPY * sides.min() else None


def lattice_found_in(space: Any) -> Lattice | None:
    """Return the lattice of a caller's scalar space, if its nodes prove to be those of one."""
    mesh, degree, numbering = space.mesh, space.ufl_element().degree, space.dofmap.index_map
    axes, comm = mesh.topology.dim, mesh.comm
    if axes != mesh.geometry.dim or degree > 2:
        return None
    low, high = (corner[:axes, None] for corner in bounding_box(mesh))
    points = node_points(space)[: numbering.size_local].T
    shares = (points[:axes] - low) / (high - low)
    lengths = np.rint([greatest(comm, 1 / along[along > OFF_A_PLANE]) for along in shares])
    misfit = np.abs(shares - np.rint(shares * lengths[:, None]) / lengths[:, None])
    if greatest(comm, misfit) > OFF_A_PLANE or np.prod(lengths + 1) != numbering.size_global:
        return None
    return lattice_of(mesh, points, lengths.astype(int), degree)


def geometric_levels(comm: MPI.Comm, lattice: Lattice, fixed: Indices) -> Iterator[Level]:
    """Yield linear elements on lattices that are each half as fine as the last.

    Above degree 1, the first lattice is the mesh's own.
    """
    places, lengths, degree = lattice
    spacing, size = max(degree, 2), math.inf
    while size > COARSEST:
        planes = [planes_of(length, spacing) for length in lengths]
        prolongation, fixed = _constrained(_interpolation(comm, places, planes), fixed)
        # Above degree 1, like nodes of neighbouring boxes have consecutive numbers.
        yield Level(prolongation, fixed, stride=1 if spacing == degree else 2)
        own = np.arange(*prolongation.getOwnershipRangeColumn())
        indices = np.unravel_index(own, list(map(len, planes)))
        places = np.array(list(map(np.take, planes, indices)))
        spacing, size = 2 * spacing, prolongation.size[1]


def planes_of(length: int, spacing: int) -> Indices:
    """Return a level's nodes along one axis, by their places on the finest lattice.

    The last cell takes up the remainder, and so is from half to one and a half times as wide as the
    rest. Each level then lies within the one before it, and its rows repeat.
    """
    cells = max(1, (length + spacing // 2) // spacing)
    return np.append(spacing * np.arange(cells), length)


def _interpolation(comm: MPI.Comm, places: Indices, planes: list[Indices]) -> Any:
    """Return the matrix from a level to these places, linear on the simplices of each cell."""
    shape = np.array(list(map(len, planes)))
    origin, fractions, strides = 0, np.empty(places.shape), strides_of(shape)
    for axis, along in enumerate(planes):
        every = np.arange(along[-1] + 1)
        cell = np.searchsorted(along[:-1], every, "right") - 1
        fractions[axis] = ((every - along[cell]) / np.diff(along)[cell])[places[axis]]
        origin += (strides[axis] * cell)[places[axis]]
    # A simplex is a walk from the corner along each axis, in the order of falling fractions.
    nodes, weights = [origin], [1 - fractions.max(axis=0)]
    for axis, own in enumerate(fractions):
        walked = np.vstack([fractions[: axis + 1] >= own, fractions[axis + 1 :] > own])
        nodes.append(origin + strides @ walked)
        weights.append(own - np.where(walked, 0, fractions).max(axis=0))
    used = np.array(weights) > 0
    starts = np.append(0, np.cumsum(used.sum(axis=0))).astype(PETSc.IntType)
    kept = np.flatnonzero(used.T)
    columns = np.stack(nodes, axis=1, dtype=PETSc.IntType).take(kept)
    rows = starts, columns, np.stack(weights, axis=1).take(kept)
    sizes = (places.shape[1], None), (None, shape.prod())
    return PETSc.Mat().createAIJ(sizes, csr=rows, comm=comm)


def _constrained(prolongation: Any, fixed: Indices) -> tuple[Any, Indices]:
    """Fix each coarse node that would move a fixed one. Return the matrix, and those nodes."""
    coarse, fine = prolongation.createVecs()
    fine.array[:], fine.array[fixed] = 0, 1
    prolongation.multTranspose(fine, coarse)
    (held,) = np.nonzero(coarse.array)
    coarse.array[:] = coarse.array == 0
    prolongation.diagonalScale(R=coarse)
    return prolongation, held
