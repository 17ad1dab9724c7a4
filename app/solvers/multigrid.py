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

from app.model.loops import Loops
from app.model.matrix import Matrix
from app.model.model import Model
from app.model.packed import Packed
from app.solvers.blend import Blend, Factors, Sweep, is_near
from app.solvers.packed_blend import PackedBlend
from meshes.domain import bounding_box
from meshes.partition import strides_of
from meshes.reference import Indices

COARSEST = 600  # nodes, which are factorised
ANISOTROPY = 2.5  # of the cells' sides, beyond which a pointwise smoother fails
COARSE_SLACK = 0.01  # of a factor: a cycle leaves a greater share of the error in any case
HIGH_DEGREE_SWEEPS = 3  # all forward, which above degree 1 smooths far better than to and fro


def has_a_lattice(model: Model) -> bool:
    unknowns = model.assembler.unknowns
    counts = unknowns.domain.lattice
    if counts is None or unknowns.cut or model.unknowns <= COARSEST:
        return False
    low, high = (corner[: len(counts)] for corner in bounding_box(unknowns.mesh))
    sides = (high - low) / counts
    return bool(sides.max() < ANISOTROPY * sides.min())


def planes_of(length: int, spacing: int) -> Indices:
    """A level's nodes along one axis, by their places on the finest lattice.

    The last cell takes up the remainder, and so is from half to one and a half times as wide as the
    rest. Each level then lies within the one before it, and its rows repeat.
    """
    cells = max(1, (length + spacing // 2) // spacing)
    return np.append(spacing * np.arange(cells), length)


class Hierarchy:
    """The coarse levels, from the finest down. With `loops`, all but the last are packed."""

    def __init__(self, model: Model, loops: Loops | None = None) -> None:
        unknowns, self.comm, self._loops = model.assembler.unknowns, model.comm, loops
        assert unknowns.domain.lattice is not None
        lengths = unknowns.degree * np.array(unknowns.domain.lattice)
        low, high = (corner[: len(lengths), None] for corner in bounding_box(unknowns.mesh))
        scaled = (unknowns.points[: len(lengths)] - low) * (lengths[:, None] / (high - low))
        places, fixed = np.rint(scaled).astype(int), model.constraints.nodes
        self.prolongations: list[Any] = []
        self.restrictions: list[Any] = []
        self._fixed: list[Indices] = []
        spacing, size = max(unknowns.degree, 2), math.inf
        while size > COARSEST:
            planes = [planes_of(length, spacing) for length in lengths]
            prolongation, fixed = self._constrained(self._interpolation(places, planes), fixed)
            # Above degree 1, like nodes of neighbouring boxes have consecutive numbers.
            stride = 1 if spacing == unknowns.degree else 2
            self.prolongations.append(prolongation)
            self.restrictions.append(self._restriction(prolongation, stride))
            self._fixed.append(fixed)
            own = np.arange(*prolongation.getOwnershipRangeColumn())
            indices = np.unravel_index(own, list(map(len, planes)))
            places = np.array(list(map(np.take, planes, indices)))
            spacing, size = 2 * spacing, prolongation.size[1]
        self._coarse: weakref.WeakKeyDictionary[Matrix, list[Any]] = weakref.WeakKeyDictionary()
        self.blends: list[Blend | PackedBlend] = []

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
            *smoothed, last = levels[1:]
            if self._loops:
                smoothed = [Packed.of(self._loops, mat) for mat in smoothed]
            self._coarse[matrix] = [*smoothed, last]
        return self._coarse[matrix][level]

    def combine(self, factors: Factors) -> None:
        """Bring every level to this combination, or near enough."""
        if self.blends and is_near(self.blends[0].factors, factors, COARSE_SLACK):
            return
        if not self.blends:
            self._coarsened(0, pattern := next(iter(factors)))
            self.blends = [
                PackedBlend(self._loops, up.sizes[1], self.comm)
                if self._loops and isinstance(level, Packed)
                else Blend(level.duplicate())
                for level, up in zip(self._coarse[pattern], self.prolongations, strict=True)
            ]
        for level, (blend, fixed) in enumerate(zip(self.blends, self._fixed, strict=True)):
            blend.set(factors, fixed, partial(self._coarsened, level))


class Cycle:
    """The preconditioner, as PETSc's type "python".

    It smooths only on the way up. That needs no residual on any level, and gains a digit for
    less than a V-cycle does. It is not symmetric.
    """

    def __init__(
        self, finest: Blend | PackedBlend, hierarchy: Hierarchy, degree: int, coarsest: Any
    ) -> None:
        """`coarsest` is the KSP for the last level."""
        self._finest, self._hierarchy, self._coarsest = finest, hierarchy, coarsest
        self._vectors = [
            (up.createVecRight(), up.createVecRight()) for up in hierarchy.prolongations
        ]
        # Ranks exchange their values before each sweep. Only on the finest level is it worth
        # taking the symmetric sweep apart for that, which then costs a little more.
        apart = [Sweep.FORWARD, Sweep.BACKWARD]
        self._finest_sweeps = apart if hierarchy.comm.size > 1 else [Sweep.SYMMETRIC]
        if degree > 1:
            self._finest_sweeps = HIGH_DEGREE_SWEEPS * [Sweep.FORWARD]

    def apply(self, _: Any, given: Any, result: Any) -> None:
        self._descend(0, self._finest, given, result)

    def _descend(self, level: int, blend: Blend | PackedBlend, given: Any, result: Any) -> None:
        if level == len(self._vectors):
            self._coarsest.setOperators(blend.mat)
            self._coarsest.solve(given, result)
            return
        down, (restricted, coarse) = self._hierarchy.restrictions[level], self._vectors[level]
        down.mult(given, restricted)
        self._descend(level + 1, self._hierarchy.blends[level], restricted, coarse)
        down.multTranspose(coarse, result)
        for sweep in [Sweep.SYMMETRIC] if level else self._finest_sweeps:
            blend.smooth(given, result, sweep)
