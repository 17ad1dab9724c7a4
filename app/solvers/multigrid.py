"""Geometric multigrid for the built-in boxes, whose nodes lie on a lattice.

Each coarser level is linear elements on a lattice half as fine; above degree 1, the first is the
mesh's own. Every matrix is taken down the levels once, so a new combination costs no set-up.
"""

import math
import weakref
from typing import Any

import numpy as np
from petsc4py import PETSc

from app.base.arrays import Array
from app.model.matrix import Combination, Matrix
from app.model.model import Model
from meshes.domain import bounding_box
from meshes.partition import strides_of
from meshes.reference import Indices

COARSEST = 600  # nodes, which are factorised
ANISOTROPY = 2.5  # of the cells' sides, beyond which a pointwise smoother fails
ROUND_OFF = 1e-9  # in cells


def has_a_lattice(model: Model) -> bool:
    unknowns = model.assembler.unknowns
    counts = unknowns.domain.lattice
    if counts is None or unknowns.cut or model.unknowns <= COARSEST:
        return False
    low, high = (corner[: len(counts)] for corner in bounding_box(unknowns.mesh))
    sides = (high - low) / counts
    return bool(sides.max() < ANISOTROPY * sides.min())


class Hierarchy:
    """Levels count from the finest coarse one down."""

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
            self._fixed.append((fixed + first).astype(PETSc.IntType))
        self._coarse: weakref.WeakKeyDictionary[Matrix, list[Any]] = weakref.WeakKeyDictionary()
        self._combined: list[Any] = []

    def _interpolation(self, points: Array, counts: Indices) -> Any:
        """From the lattice to points of the unit box, linearly on the simplices of each cell."""
        scaled = points.T * counts
        corner = np.minimum((scaled + ROUND_OFF).astype(int), counts - 1)
        fractions, strides = scaled - corner, strides_of(counts + 1)
        order = np.argsort(-fractions, axis=1, kind="stable")
        weights = -np.diff(np.take_along_axis(fractions, order, axis=1), prepend=1, append=0)
        nodes = np.cumsum(np.column_stack([corner @ strides, strides[order]]), axis=1)
        used = weights > ROUND_OFF
        starts = np.append(0, np.cumsum(used.sum(axis=1)))
        rows = starts.astype(PETSc.IntType), nodes[used].astype(PETSc.IntType), weights[used]
        sizes = (len(scaled), None), (None, math.prod(counts + 1))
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

    def _levels(self, matrix: Matrix) -> list[Any]:
        if matrix not in self._coarse:
            levels = [matrix.mat]
            for prolongation in self.prolongations:
                product = levels[-1].ptap(prolongation)
                levels.append(product.copy())
                product.destroy()  # it holds on to work space as large as the finer matrix
            self._coarse[matrix] = levels[1:]
        return self._coarse[matrix]

    def combine(self, combination: Combination, diagonal: float, preconditioner: Any) -> None:
        """Give PETSc's multigrid the levels of this combination."""
        parts = [(factor, self._levels(part.matrix)) for factor, part in combination]
        if not self._combined:
            self._combined = [level.duplicate() for level in parts[0][1]]
            self._attach(preconditioner)
        for level, (matrix, fixed) in enumerate(zip(self._combined, self._fixed, strict=True)):
            matrix.zeroEntries()
            for factor, levels in parts:
                matrix.axpy(factor, levels[level], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.zeroRows(fixed, diagonal)

    def _attach(self, preconditioner: Any) -> None:
        finest = len(self.prolongations)  # PETSc counts from the coarsest level up
        for level, (matrix, up) in enumerate(zip(self._combined, self.prolongations, strict=True)):
            matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            preconditioner.setMGInterpolation(finest - level, up)
            preconditioner.getMGSmoother(finest - level - 1).setOperators(matrix)
