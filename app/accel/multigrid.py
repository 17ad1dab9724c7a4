"""A multigrid cycle for sums of matrices whose factors keep changing.

Every matrix is taken down the levels once, so a new combination costs no set-up.
"""

import math
import weakref
from collections.abc import Iterable
from functools import partial
from typing import Any, override

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from app.accel.assembly import FastAssembler
from app.accel.levels import (
    COARSEST,
    Lattice,
    Level,
    algebraic_levels,
    geometric_levels,
    lattice_found_in,
    lattice_of,
)
from app.accel.loops import Loops
from app.accel.packed import Packed, PackedSum
from app.solvers import recipes
from app.solvers.krylov import JACOBI_UP_TO, in_proportion
from app.solvers.matrix_sum import Factors, MatrixSum, Sweep, factors_of
from app.system.matrix import Combination, Matrix
from app.system.system import System

COARSE_SLACK = 0.01  # of a factor: a cycle leaves a greater share of the error in any case
HIGH_DEGREE_SWEEPS = 3  # all forward, which above degree 1 smooths far better than to and fro
# Algebraic levels are found for diffusion, beside so much less of all other terms: where those
# dominate, BoomerAMG does not coarsen. They stay only for the rows that have nothing else.
OF_OTHER_TERMS = 1e-6
MOST_FACTORISED = 10 * COARSEST  # nodes of the last level. More are left only where sweeps suffice
SAME_LEVELS_WITHIN = 10  # the factor by which the shares of several stiffness matrices may drift


def cycle_on_a_callers_space(space: Any, system: System) -> "Cycle | None":
    """Return a cycle for a scalar in this space."""
    if system.fields or system.unknowns <= COARSEST:
        return None
    if lattice := lattice_found_in(space):
        return _geometric_cycle(system, lattice)
    return _algebraic_cycle(system, space.ufl_element().degree)


def cycle_for(assembler: FastAssembler, system: System) -> "Cycle | None":
    """Return a cycle for a case's system, which is geometric on a built-in box."""
    unknowns, degree = assembler.unknowns, assembler.unknowns.degree
    if system.unknowns <= COARSEST:
        return None
    counts = None if unknowns.cut else unknowns.domain.lattice
    lattice = counts and lattice_of(
        unknowns.mesh, unknowns.points, degree * np.array(counts), degree
    )
    if not lattice:
        return _algebraic_cycle(system, degree)
    # A packed sum copies each matrix whose rows do not repeat. In 2D its coarse levels save the
    # memory of one such copy. Any other would add to the peak.
    matrices = {part.matrix for part in system.all_operators}
    varying = sum(not isinstance(matrix.multiplier, Packed) for matrix in matrices)
    packs = varying <= (1 if system.dimension == 2 else 0)
    return _geometric_cycle(system, lattice, assembler.loops if packs else None)


def _geometric_cycle(system: System, lattice: Lattice, loops: Loops | None = None) -> "Cycle":
    sizes = system.size, system.unknowns
    finest = PackedSum(loops, sizes, system.comm) if loops else MatrixSum(*system.pattern())
    levels = geometric_levels(system.comm, lattice, system.constraints.nodes)
    return Cycle(finest, Hierarchy(system.comm, levels, loops), lattice.degree)


def _algebraic_cycle(system: System, degree: int) -> "Cycle | None":
    """Return None where diffusion changes with u or in no fixed shape, as its levels would too."""
    if any(operator.jacobian.matrix.traits.derivatives for operator in system.nonlinear):
        return None
    return AlgebraicCycle(system, degree)


class Hierarchy:
    """A hierarchy holds the coarse levels, from the finest down. `loops` pack all but the last."""

    def __init__(self, comm: MPI.Comm, levels: Iterable[Level], loops: Loops | None = None) -> None:
        self.comm, self._loops, self._levels = comm, loops, list(levels)
        self.prolongations = [level.prolongation for level in self._levels]
        self.restrictions = list(map(self._restriction, self._levels))
        self.vectors = [(up.createVecRight(), up.createVecRight()) for up in self.prolongations]
        """Each level has room for its right side and its solution."""
        self._coarse: weakref.WeakKeyDictionary[Matrix, list[Any]] = weakref.WeakKeyDictionary()
        self.sums: list[MatrixSum] = []
        self._summed: weakref.WeakSet[Matrix] = weakref.WeakSet()
        self._coarsest = recipes.create(comm, recipes.COARSEST_LEVEL, {})

    def solve_last(self, matrix_sum: MatrixSum, given: Any, result: Any) -> None:
        """Solve on the last level, or only smooth if its diagonal has kept it from coarsening."""
        if given.size <= MOST_FACTORISED:
            self._coarsest.setOperators(matrix_sum.mat)
            self._coarsest.solve(given, result)
        else:
            result.zeroEntries()
            matrix_sum.smooth(given, result, Sweep.SYMMETRIC)

    def _restriction(self, level: Level) -> Any:
        """Return the prolongation's transpose, whose rows on a lattice repeat from node to node."""
        if self._loops is None:
            return PETSc.Mat().createTranspose(level.prolongation)
        transpose = level.prolongation.transpose(PETSc.Mat())
        packed = Packed.of(self._loops, transpose, level.stride)
        transpose.destroy()
        return packed

    def forget(self, matrix: Matrix) -> None:
        """Drop the matrix's coarse levels, and the sums that may hold them."""
        self._coarse.pop(matrix, None)
        for matrix_sum in self.sums:
            matrix_sum.forget()
        PETSc.garbage_cleanup(self.comm)  # on several ranks they would wait for the end of the run

    def _coarsened(self, matrix: Matrix) -> list[Any]:
        """Return the matrix on each level."""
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
        return self._coarse[matrix]

    def _on_level(self, level: int, matrix: Matrix) -> Any:
        return self._coarsened(matrix)[level]

    def combine(self, finest: MatrixSum) -> None:
        """Bring every level to the combination of the finest, or near enough."""
        factors, held = finest.factors, self.sums[0].factors if self.sums else {}
        near = (
            math.isclose(factors[m], factor, rel_tol=COARSE_SLACK) for m, factor in held.items()
        )
        if not self._levels or (held.keys() == factors.keys() and all(near)):
            return
        kinds = PETSc.Mat.Structure
        is_same = finest.structure == kinds.SAME_NONZERO_PATTERN
        if not is_same and not self._summed.issuperset(factors):  # PETSc misses a grown pattern
            self._summed.update(factors)
            self._coarsest = recipes.create(self.comm, recipes.COARSEST_LEVEL, {})
        if not self.sums:
            # Matrices that differ in their patterns, as a contact's does, differ on every level.
            structure = finest.structure if is_same else kinds.DIFFERENT_NONZERO_PATTERN
            patterns = self._coarsened(next(iter(factors)))
            self.sums = [
                PackedSum(self._loops, up.sizes[1], self.comm)
                if self._loops and isinstance(level, Packed)
                else MatrixSum(level.duplicate(), structure)
                for level, up in zip(patterns, self.prolongations, strict=True)
            ]
        for number, (matrix_sum, level) in enumerate(zip(self.sums, self._levels, strict=True)):
            matrix_sum.set(factors, level.fixed, partial(self._on_level, number))


class Cycle:
    """The cycle smooths only on the way up, and so is not symmetric.

    That needs no residual on any level, and gains a digit for less than a V-cycle does.
    """

    pays_from: float = JACOBI_UP_TO

    def __init__(self, finest: MatrixSum, hierarchy: Hierarchy, degree: int) -> None:
        self.finest, self._hierarchy = finest, hierarchy
        # Ranks exchange their values before each sweep. Only on the finest level is it worth
        # taking the symmetric sweep apart for that, which then costs a little more.
        apart = [Sweep.FORWARD, Sweep.BACKWARD]
        self._finest_sweeps = apart if hierarchy.comm.size > 1 else [Sweep.SYMMETRIC]
        if degree > 1:
            self._finest_sweeps = HIGH_DEGREE_SWEEPS * [Sweep.FORWARD]

    def prepare(self, usual: Combination) -> None:
        """Do nothing, as a lattice's levels serve any combination."""

    def follow(self) -> None:
        """Bring the coarse levels to the factors of the finest."""
        self._hierarchy.combine(self.finest)

    def forget(self, matrix: Matrix) -> None:
        """Drop the coarse levels of a matrix whose entries have changed."""
        self._hierarchy.forget(matrix)

    def apply(self, _: Any, given: Any, result: Any) -> None:
        """Run one cycle, as PETSc asks of a preconditioner."""
        self._descend(0, self.finest, given, result)

    def _descend(self, level: int, matrix_sum: MatrixSum, given: Any, result: Any) -> None:
        if level == len(self._hierarchy.vectors):
            self._hierarchy.solve_last(matrix_sum, given, result)
            return
        down = self._hierarchy.restrictions[level]
        restricted, coarse = self._hierarchy.vectors[level]
        down.mult(given, restricted)
        self._descend(level + 1, self._hierarchy.sums[level], restricted, coarse)
        down.multTranspose(coarse, result)
        for sweep in [Sweep.SYMMETRIC] if level else self._finest_sweeps:
            matrix_sum.smooth(given, result, sweep)


class AlgebraicCycle(Cycle):
    """The levels come from the matrices, when first needed and whenever their shares drift far."""

    pays_from = 200  # below this stiffness SSOR is as fast, and needs no levels

    def __init__(self, system: System, degree: int) -> None:
        super().__init__(MatrixSum(*system.pattern()), Hierarchy(system.comm, []), degree)
        self._fixed = system.constraints.nodes
        self._made_for: Factors | None = None

    @override
    def prepare(self, usual: Combination) -> None:
        stiff = [(factor, part) for factor, part in usual if part.matrix.traits.derivatives]
        shares = factors_of(stiff, over=1)
        if self._made_for is not None and in_proportion(self._made_for, shares, SAME_LEVELS_WITHIN):
            return
        others = [(OF_OTHER_TERMS * f, part) for f, part in usual if part.matrix not in shares]
        self.finest.set_scaled(stiff + others, self._fixed)
        self._hierarchy = Hierarchy(
            self._hierarchy.comm, algebraic_levels(self.finest, self._fixed)
        )
        self._made_for = shares
        PETSc.garbage_cleanup(self._hierarchy.comm)
