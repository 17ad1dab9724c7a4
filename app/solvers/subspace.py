"""The fast method: step in a small basis, and add a vector whenever the true residual asks."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from app.base.arrays import Array, leading
from app.base.instant import Instant
from app.solvers.galerkin import Dense, Diagonal, alike, shares_in_two, solve_for_kappa
from app.solvers.krylov import Krylov, with_less_inertia
from app.solvers.reduced import ReducedBasis
from app.solvers.residual import Criterion
from app.stepping.step_equation import BlockEquation, Coordinates, Rule, Solution, StepEquation
from app.system.matrix import Functional, Matrix

MARGIN = 0.03  # a correction aims at this share of the residual that is allowed
# A residual that has just crept over the limit is met as for a step LONGER times as long, and at
# least with LOOK_AHEAD times less inertia.
LOOK_AHEAD, LONGER = 2.5, 6
DIAGONALISE_FROM = 16  # steps at once: the eigenvectors cost about as much as their factors


class Subspace:
    """A step is δ = Vᵀ y, with V r = 0 for its residual r in all rows of V but the lifts."""

    name = "subspace"

    def __init__(self, criterion: Criterion, krylov: Krylov, reduced: ReducedBasis) -> None:
        self.criterion, self.krylov, self.reduced = criterion, krylov, reduced
        self.system, self._coordinates = criterion.system, Coordinates()
        self._cut_blocks()

    @property
    def coordinates(self) -> Coordinates:
        """Each growth of the basis gives new coordinates, which pad the old ones with zeros."""
        self.catch_up()  # another run on the same basis may have made it grow
        return self._coordinates

    def catch_up(self) -> None:
        """Take in the rows that the basis has gained."""
        if self._size < len(self.reduced):
            self._coordinates = self._coordinates.succeed(partial(_padded, len(self.reduced)))
            self._cut_blocks()

    def _cut_blocks(self) -> None:
        """Lay out the operators' rows that are tested, so that one product sums over them."""
        reduced, operators = self.reduced, len(self.system.operators)
        self._size, free = len(reduced), len(reduced) - reduced.lifts
        tested = reduced.basis.projected[:operators, reduced.lifts :]
        self._small = dict(zip(reduced.basis.matrices, reduced.basis.projected, strict=True))
        self._projected = tested[:, :, reduced.lifts :]
        self.dense = Dense(self._projected, self.krylov.symmetric)
        self._diagonal: Diagonal | None = None
        self._may_diagonalise = self.krylov.symmetric and free > 0
        self._diagonal_refused = False  # whether the last block ended at a residual too large
        self._wide = tested.transpose(0, 2, 1).reshape(operators * self._size, free)
        self._loads = reduced.loads.on(reduced.rows)[reduced.lifts :]

    def can_take(self, end: Instant) -> bool:
        """Return whether the basis has room, and its fixed lifts hold the values given then."""
        values, tolerance = self.system.constraints.values, self.criterion.settings.tolerance
        if self.reduced.exhausted or not values.splits_at(end):
            return False
        return not values.fitted_rank or bool(self.reduced.holds(values.weights(end), tolerance))

    def lifts_at(self, instants: Instant) -> Array:
        """Return the lifts' coordinates at these instants, up to one that they cannot hold."""
        values, reduced = self.system.constraints.values, self.reduced
        given = values.table(instants)
        if values.fitted_rank:
            given = given[: leading(reduced.holds(given, self.criterion.settings.tolerance))]
        return given @ reduced.boundary

    def data_of(self, equation: BlockEquation, most: int) -> tuple[Array, Array]:
        """Return the loads' weights and the lifts' coordinates, in the first steps it can take."""
        loads, given = self.system.load.table(equation.middles), self.lifts_at(equation.ends)
        count = min(most, len(loads), len(given))
        return loads[:count], given[:count]

    def operators_for(self, weights: Array, fewest: int = DIAGONALISE_FROM) -> Dense | Diagonal:
        """Return the projected operators for steps with these weights, diagonal if that pays."""
        shares = shares_in_two(weights, self.system.inertial) if self._may_diagonalise else None
        if shares is None:
            return self.dense
        if self._diagonal and alike(shares, self._diagonal.shares):
            return self._diagonal
        if len(weights) >= fewest:
            with suppress(np.linalg.LinAlgError):
                self._diagonal = Diagonal(self._projected, self.system.inertial, shares)
                return self._diagonal
            self._may_diagonalise = False
        return self.dense

    def has_refused(self, operators: Dense | Diagonal) -> None:
        """Note a block that failed. If its step passes alone, the eigenvectors are too inexact."""
        self._diagonal_refused = operators is self._diagonal

    def sides(self, operands: Array, tested_loads: Array) -> Array:
        """Return V (load − Σ Aᵢ Vᵀ operandᵢ) as rows for p + κ q, in one step or in many."""
        sides = -self.tested(operands)
        sides[..., 0, :] += tested_loads
        return sides

    def tested(self, operands: Array, in_size: bool = False) -> Array:
        """Return V Σ Aᵢ Vᵀ operandᵢ in the free rows, for one set of operands or for many.

        `in_size` takes each entry of the matrices by its size, to show what cancels.
        """
        rows = operands.shape[:-2]
        tested = operands.reshape(math.prod(rows), len(self._wide)) @ (
            np.abs(self._wide) if in_size else self._wide
        )
        return tested.reshape(*rows, len(self._loads))

    def tested_load(self, weights: Array, rest: Array | None = None) -> Array:
        """Return V load in the free rows, from its vectors' weights and any rest on the mesh."""
        tested: Array = weights @ self._loads.T
        if rest is not None:
            projected = self.reduced.basis.vectors.project(rest[..., : self.system.size])
            tested += projected[..., self.reduced.lifts :]
        return tested

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        """Solve in the basis, and add KSP's correction to it until the true residual passes."""
        load, now, earlier = self.system.load, equation.middle, list[Array]()
        weights, rest = load.weights(now), None if load.splits_at(now) else load.remainder(now)
        while True:
            solution = self._galerkin(equation, rule, self.tested_load(weights, rest))
            sizes = self.reduced.sizes(solution, weights, rest)
            excess = self.criterion.excess(sizes, solution, equation.peak, earlier)
            if excess <= 1:
                self._may_diagonalise &= not self._diagonal_refused
                return solution
            self._diagonal_refused = False
            combination = list(zip(solution.slopes, self.system.operators, strict=True))
            if excess < LOOK_AHEAD and len(earlier) == 1:
                less = max(LOOK_AHEAD, LONGER**self.system.leading_order)
                combination = with_less_inertia(combination, less)
            before, operands = self.coordinates, self.expand(solution.operands)
            residual, _ = self.criterion.residual(load.at(now)[: self.system.size], operands)
            rhs = self.criterion.in_worst_block(residual)
            self.reduced.add_correction(self.krylov.solve(combination, rhs, MARGIN / excess))
            self.catch_up()
            equation = equation.mapped(before.update)._replace(kappa=solution.kappa)

    def _galerkin(self, equation: StepEquation, rule: Rule, load: Array) -> Solution:
        system, lifts, free = self.system, self.reduced.lifts, len(self._loads)
        delta, known = np.zeros(self._size), equation.known
        if lifts:
            given = system.constraints.values.weights(equation.end) @ self.reduced.boundary
            delta[:lifts] = given - equation.u[:lifts]
            known = known + equation.slopes[:, :, None] * delta
        sides, now = self.sides(known, load), equation.middle
        matrices = (equation.slopes @ self.dense.matrices).reshape(2, free, free)

        def kirchhoff(y: Array) -> float:
            delta[lifts:] = y
            return float(system.kirchhoff(self, equation.u + equation.theta * delta, now))

        kappa, delta[lifts:] = solve_for_kappa(
            matrices, sides, self.krylov.symmetric, rule, equation.kappa, kirchhoff
        )
        return equation.solution(kappa, delta)

    def apply(self, functional: Functional, u: Array) -> Array:
        """Return the functionals' values on Vᵀ u, from their values on the rows."""
        return u @ functional.on(self.reduced.rows[: u.shape[-1]])

    def product(self, matrix: Matrix, u: Array, v: Array) -> Any:
        """Return uᵀ (V matrix Vᵀ) v, for one pair of vectors or for each pair of rows."""
        small = self._small[matrix]
        if (size := u.shape[-1]) < len(small):
            small = small[:size, :size]
        return u.dot(small).dot(v) if u.ndim == 1 else np.vecdot(u @ small, v)

    def restrict(self, vectors: Array) -> Array:
        """Return the coefficients y for which Vᵀ y is nearest to each vector on the mesh."""
        return self.reduced.basis.vectors.coordinates(vectors)

    def expand(self, u: Array) -> Array:
        """Return Vᵀ u, the values on the mesh."""
        return u @ self.reduced.rows[: u.shape[-1]]


def _padded(size: int, rows: Array) -> Array:
    return np.concatenate([rows, np.zeros((*rows.shape[:-1], size - rows.shape[-1]))], axis=-1)
