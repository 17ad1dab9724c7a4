"""Geometric multigrid for boxes whose nodes lie on a lattice.

Each coarser level is linear elements on a lattice half as fine; above degree 1, the first is the
mesh's own. Every matrix is taken down the levels once, so a new combination costs no set-up.
"""

import math
import weakref
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.accel.assembly import FastAssembler
from app.accel.loops import Loops
from app.accel.packed import Packed, PackedSum
from app.base.arrays import Array
from app.runtime.parallel import greatest
from app.solvers import recipes
from app.solvers.matrix_sum import Factors, MatrixSum, Sweep
from app.system.matrix import Matrix
from app.system.system import System
from meshes.domain import bounding_box, node_points
from meshes.partition import strides_of
from meshes.reference import Indices

COARSEST = 600  # nodes, which are factorised
ANISOTROPY = 2.5  # of the cells' sides, beyond which a pointwise smoother fails
COARSE_SLACK = 0.01  # of a factor: a cycle leaves a greater share of the error in any case
OFF_A_PLANE = 1e-9  # of the box: a node that is nearer to a plane of the lattice lies in it
HIGH_DEGREE_SWEEPS = 3  # all forward, which above degree 1 smooths far better than to and fro


class Lattice(NamedTuple):
    """The nodes of elements of some degree divide a box evenly, into `lengths` along the axes."""

    places: Indices  # (axis, node), of this rank's own
    lengths: Indices
    degree: int


def _lattice(mesh: Any, points: Array, lengths: Indices, degree: int) -> Lattice | None:
    """Return the lattice of these points, if its cells are about square."""
    low, high = (corner[: len(lengths), None] for corner in bounding_box(mesh))
    sides = (high - low) / lengths[:, None]
    places = np.rint((points[: len(lengths)] - low) / sides).astype(int)
    return Lattice(places, lengths, degree) if sides.max() < ANISOTROPY * sides.min() else None


def cycle_on_a_callers_box(space: Any, system: System) -> "Cycle | None":
    """Return a cycle for a scalar in this space, if its nodes prove to be those of a lattice."""
    mesh, degree = space.mesh, space.ufl_element().degree
    axes, comm = mesh.topology.dim, mesh.comm
    if system.fields or system.unknowns <= COARSEST or axes != mesh.geometry.dim or degree > 2:
        return None
    low, high = (corner[:axes, None] for corner in bounding_box(mesh))
    points = node_points(space)[: system.size].T
    shares = (points[:axes] - low) / (high - low)
    lengths = np.rint([greatest(comm, 1 / along[along > OFF_A_PLANE]) for along in shares])
    misfit = np.abs(shares - np.rint(shares * lengths[:, None]) / lengths[:, None])
    if greatest(comm, misfit) > OFF_A_PLANE or np.prod(lengths + 1) != system.unknowns:
        return None
    if not (lattice := _lattice(mesh, points, lengths.astype(int), degree)):
        return None
    return Cycle(
        MatrixSum(*system.pattern()), Hierarchy(comm, lattice, system.constraints.nodes), degree
    )


def geometric_cycle(assembler: FastAssembler, system: System) -> "Cycle | None":
    """Return a cycle for the system, if its mesh is a built-in box."""
    unknowns, degree = assembler.unknowns, assembler.unknowns.degree
    counts = unknowns.domain.lattice
    if counts is None or unknowns.cut or system.unknowns <= COARSEST:
        return None
    if not (lattice := _lattice(unknowns.mesh, unknowns.points, degree * np.array(counts), degree)):
        return None
    # A packed sum copies each matrix whose rows do not repeat. In 2D its coarse levels save the
    # memory of one such copy. Any other would add to the peak.
    matrices = {part.matrix for part in system.all_operators}
    varying = sum(not isinstance(matrix.multiplier, Packed) for matrix in matrices)
    loops = assembler.loops if varying <= (1 if system.dimension == 2 else 0) else None
    sizes = system.size, system.unknowns
    finest = PackedSum(loops, sizes, system.comm) if loops else MatrixSum(*system.pattern())
    return Cycle(finest, Hierarchy(system.comm, lattice, system.constraints.nodes, loops), degree)


def planes_of(length: int, spacing: int) -> Indices:
    """Return a level's nodes along one axis, by their places on the finest lattice.

    The last cell takes up the remainder, and so is from half to one and a half times as wide as the
    rest. Each level then lies within the one before it, and its rows repeat.
    """
    cells = max(1, (length + spacing // 2) // spacing)
    return np.append(spacing * np.arange(cells), length)


class Hierarchy:
    """A hierarchy holds the coarse levels, from the finest down. `loops` pack all but the last."""

    def __init__(
        self, comm: MPI.Comm, lattice: Lattice, fixed: Indices, loops: Loops | None = None
    ) -> None:
        self.comm, self._loops = comm, loops
        places, lengths, degree = lattice
        self.prolongations: list[Any] = []
        self.restrictions: list[Any] = []
        self._fixed: list[Indices] = []
        spacing, size = max(degree, 2), math.inf
        while size > COARSEST:
            planes = [planes_of(length, spacing) for length in lengths]
            prolongation, fixed = self._constrained(self._interpolation(places, planes), fixed)
            # Above degree 1, like nodes of neighbouring boxes have consecutive numbers.
            stride = 1 if spacing == degree else 2
            self.prolongations.append(prolongation)
            self.restrictions.append(self._restriction(prolongation, stride))
            self._fixed.append(fixed)
            own = np.arange(*prolongation.getOwnershipRangeColumn())
            indices = np.unravel_index(own, list(map(len, planes)))
            places = np.array(list(map(np.take, planes, indices)))
            spacing, size = 2 * spacing, prolongation.size[1]
        self._coarse: weakref.WeakKeyDictionary[Matrix, list[Any]] = weakref.WeakKeyDictionary()
        self.sums: list[MatrixSum] = []

    def _interpolation(self, places: Indices, planes: list[Indices]) -> Any:
        """From a level to these places, linearly on the simplices of each of its cells."""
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
        return PETSc.Mat().createAIJ(sizes, csr=rows, comm=self.comm)

    @staticmethod
    def _constrained(prolongation: Any, fixed: Indices) -> tuple[Any, Indices]:
        """A coarse node is fixed too if it would move one that is."""
        coarse, fine = prolongation.createVecs()
        fine.array[:], fine.array[fixed] = 0, 1
        prolongation.multTranspose(fine, coarse)
        (held,) = np.nonzero(coarse.array)
        coarse.array[:] = coarse.array == 0
        prolongation.diagonalScale(R=coarse)
        return prolongation, held

    def _restriction(self, prolongation: Any, stride: int) -> Any:
        """The transpose, whose rows repeat from one node to the next."""
        if self._loops is None:
            return PETSc.Mat().createTranspose(prolongation)
        transpose = prolongation.transpose(PETSc.Mat())
        packed = Packed.of(self._loops, transpose, stride)
        transpose.destroy()
        return packed

    def forget(self, matrix: Matrix) -> None:
        """Drop the matrix's coarse levels, and the sums that may hold them."""
        self._coarse.pop(matrix, None)
        for matrix_sum in self.sums:
            matrix_sum.forget()

    def _coarsened(self, level: int, matrix: Matrix) -> Any:
        if matrix not in self._coarse:
            levels = [matrix.mat]
            for prolongation in self.prolongations:
                product = levels[-1].ptap(prolongation)
                levels.append(product.copy())
                product.destroy()  # it holds on to work space as large as the finer matrix
            *smoothed, last = levels[1:]
            if self._loops:
                smoothed = [Packed.of(self._loops, mat) for mat in smoothed]
            self._coarse[matrix] = [*smoothed, last]
        return self._coarse[matrix][level]

    def combine(self, factors: Factors) -> None:
        """Bring every level to this combination, or near enough."""
        held = self.sums[0].factors if self.sums else {}
        near = (
            math.isclose(factors[m], factor, rel_tol=COARSE_SLACK) for m, factor in held.items()
        )
        if held.keys() == factors.keys() and all(near):
            return
        if not self.sums:
            self._coarsened(0, pattern := next(iter(factors)))
            self.sums = [
                PackedSum(self._loops, up.sizes[1], self.comm)
                if self._loops and isinstance(level, Packed)
                else MatrixSum(level.duplicate())
                for level, up in zip(self._coarse[pattern], self.prolongations, strict=True)
            ]
        for level, (matrix_sum, fixed) in enumerate(zip(self.sums, self._fixed, strict=True)):
            matrix_sum.set(factors, fixed, partial(self._coarsened, level))


class Cycle:
    """The cycle smooths only on the way up, and so is not symmetric.

    That needs no residual on any level, and gains a digit for less than a V-cycle does.
    """

    def __init__(self, finest: MatrixSum, hierarchy: Hierarchy, degree: int) -> None:
        self.finest, self._hierarchy = finest, hierarchy
        self._coarsest = recipes.create(self, hierarchy.comm, recipes.COARSEST_LEVEL, {})
        self._vectors = [
            (up.createVecRight(), up.createVecRight()) for up in hierarchy.prolongations
        ]
        # Ranks exchange their values before each sweep. Only on the finest level is it worth
        # taking the symmetric sweep apart for that, which then costs a little more.
        apart = [Sweep.FORWARD, Sweep.BACKWARD]
        self._finest_sweeps = apart if hierarchy.comm.size > 1 else [Sweep.SYMMETRIC]
        if degree > 1:
            self._finest_sweeps = HIGH_DEGREE_SWEEPS * [Sweep.FORWARD]

    def follow(self) -> None:
        """Bring the coarse levels to the factors of the finest."""
        self._hierarchy.combine(self.finest.factors)

    def forget(self, matrix: Matrix) -> None:
        """Drop the coarse levels of a matrix whose entries have changed."""
        self._hierarchy.forget(matrix)

    def apply(self, _: Any, given: Any, result: Any) -> None:
        """Run one cycle, as PETSc asks of a preconditioner."""
        self._descend(0, self.finest, given, result)

    def _descend(self, level: int, matrix_sum: MatrixSum, given: Any, result: Any) -> None:
        if level == len(self._vectors):
            self._coarsest.setOperators(matrix_sum.mat)
            self._coarsest.solve(given, result)
            return
        down, (restricted, coarse) = self._hierarchy.restrictions[level], self._vectors[level]
        down.mult(given, restricted)
        self._descend(level + 1, self._hierarchy.sums[level], restricted, coarse)
        down.multTranspose(coarse, result)
        for sweep in [Sweep.SYMMETRIC] if level else self._finest_sweeps:
            matrix_sum.smooth(given, result, sweep)
