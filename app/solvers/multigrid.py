"""Geometric multigrid for the built-in boxes, whose nodes lie on a lattice.

Each coarser level is linear elements on a lattice half as fine; above degree 1, the first is the
mesh's own. Every matrix is taken down the levels once, so a new combination costs no set-up.
"""

import math
import weakref
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.model.matrix import Matrix
from app.model.model import Model
from app.solvers.blend import Blend, Factors
from meshes.domain import bounding_box
from meshes.partition import strides_of
from meshes.reference import Indices

COARSEST = 600  # nodes, which are factorised
ANISOTROPY = 2.5  # of the cells' sides, beyond which a pointwise smoother fails
ROUND_OFF = 1e-9  # in cells
HIGH_DEGREE_SWEEPS = 3  # all forward, which above degree 1 smooths far better than to and fro

_SWEEP = PETSc.Mat.SORType
_SYMMETRIC = [_SWEEP.LOCAL_SYMMETRIC_SWEEP]


def has_a_lattice(model: Model) -> bool:
    unknowns = model.assembler.unknowns
    counts = unknowns.domain.lattice
    if counts is None or unknowns.cut or model.unknowns <= COARSEST:
        return False
    low, high = (corner[: len(counts)] for corner in bounding_box(unknowns.mesh))
    sides = (high - low) / counts
    return bool(sides.max() < ANISOTROPY * sides.min())


class Hierarchy:
    """The coarse levels, from the finest of them down."""

    def __init__(self, model: Model) -> None:
        unknowns, self.comm = model.assembler.unknowns, model.comm
        assert unknowns.domain.lattice is not None
        counts = np.array(unknowns.domain.lattice)
        low, high = (corner[: len(counts), None] for corner in bounding_box(unknowns.mesh))
        points, fixed = (
            (unknowns.points[: len(counts)] - low) / (high - low),
            model.constraints.nodes,
        )
        self.prolongations: list[Any] = []
        self._fixed: list[Indices] = []
        while not self.prolongations or math.prod(counts + 1) > COARSEST:
            if self.prolongations or unknowns.degree == 1:
                counts = (counts + 1) // 2
            prolongation, fixed = self._constrained(self._interpolation(points, counts), fixed)
            first, stop = prolongation.getOwnershipRangeColumn()
            points = (
                np.array(np.unravel_index(np.arange(first, stop), counts + 1)) / counts[:, None]
            )
            self.prolongations.append(prolongation)
            self._fixed.append(fixed)
        self._coarse: weakref.WeakKeyDictionary[Matrix, list[Any]] = weakref.WeakKeyDictionary()
        self.blends: list[Blend] = []

    def _interpolation(self, points: Array, counts: Indices) -> Any:
        """From the lattice to points of the unit box, linearly on the simplices of each cell."""
        scaled, strides = points * counts[:, None], strides_of(counts + 1)
        corner = np.minimum((scaled + ROUND_OFF).astype(int), counts[:, None] - 1)
        fractions, origin = scaled - corner, strides @ corner
        # A simplex is a walk from the corner along each axis, in the order of falling fractions.
        nodes, weights = [origin], [1 - fractions.max(axis=0)]
        for axis, own in enumerate(fractions):
            walked = np.vstack([fractions[: axis + 1] >= own, fractions[axis + 1 :] > own])
            nodes.append(origin + strides @ walked)
            weights.append(own - np.where(walked, 0, fractions).max(axis=0))
        used = np.array(weights) > ROUND_OFF
        starts = np.append(0, np.cumsum(used.sum(axis=0))).astype(PETSc.IntType)
        kept = np.flatnonzero(used.T)
        columns = np.stack(nodes, axis=1, dtype=PETSc.IntType).take(kept)
        rows = starts, columns, np.stack(weights, axis=1).take(kept)
        sizes = (len(origin), None), (None, math.prod(counts + 1))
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

    def forget(self, matrix: Matrix) -> None:
        self._coarse.pop(matrix, None)
        for blend in self.blends:
            blend.forget()

    def _coarsened(self, level: int, matrix: Matrix) -> Any:
        if matrix not in self._coarse:
            levels = [matrix.mat]
            for prolongation in self.prolongations:
                product = levels[-1].ptap(prolongation)
                levels.append(product.copy())
                product.destroy()  # it holds on to work space as large as the finer matrix
            self._coarse[matrix] = levels[1:]
        return self._coarse[matrix][level]

    def combine(self, factors: Factors) -> None:
        """Bring every level to this combination."""
        if not self.blends:
            self._coarsened(0, pattern := next(iter(factors)))
            self.blends = [Blend(level.duplicate()) for level in self._coarse[pattern]]
        for level, (blend, fixed) in enumerate(zip(self.blends, self._fixed, strict=True)):
            blend.set(factors, fixed, partial(self._coarsened, level))


class Cycle:
    """The preconditioner, as PETSc's type "python".

    It smooths only on the way up. That needs no residual on any level, and gains a digit for
    less than a V-cycle does. It is not symmetric.
    """

    def __init__(self, hierarchy: Hierarchy, degree: int, coarsest: Any) -> None:
        """`coarsest` is the KSP for the last level."""
        self._hierarchy, self._coarsest = hierarchy, coarsest
        self._vectors = [
            (up.createVecRight(), up.createVecRight()) for up in hierarchy.prolongations
        ]
        # Ranks exchange their values before each sweep. Only on the finest level is it worth
        # taking the symmetric sweep apart for that, which then costs a little more.
        apart = [_SWEEP.LOCAL_FORWARD_SWEEP, _SWEEP.LOCAL_BACKWARD_SWEEP]
        self._finest_sweeps = apart if hierarchy.comm.size > 1 else _SYMMETRIC
        if degree > 1:
            self._finest_sweeps = HIGH_DEGREE_SWEEPS * [_SWEEP.LOCAL_FORWARD_SWEEP]

    def apply(self, preconditioner: Any, given: Any, result: Any) -> None:
        self._descend(0, preconditioner.getOperators()[1], given, result)

    def _descend(self, level: int, mat: Any, given: Any, result: Any) -> None:
        if level == len(self._vectors):
            self._coarsest.setOperators(mat)
            self._coarsest.solve(given, result)
            return
        up, (restricted, coarse) = self._hierarchy.prolongations[level], self._vectors[level]
        up.multTranspose(given, restricted)
        self._descend(level + 1, self._hierarchy.blends[level].mat, restricted, coarse)
        up.mult(coarse, result)
        for sweep in _SYMMETRIC if level else self._finest_sweeps:
            mat.SOR(given, result, sortype=sweep)
