"""The full method: coefficients on the mesh, and a KSP solve for the increment in every step.

The last few increments span a first guess, and κ is solved for in that span. Nonlinear
terms enter by their linearisation, so each correction is also a step of Newton's method.
"""

from collections import deque
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.runtime.parallel import dot
from app.solvers.basis import Basis, by_order_block
from app.solvers.galerkin import solve_for_kappa
from app.solvers.krylov import Krylov
from app.solvers.newton import Newton
from app.solvers.residual import MAX_CORRECTIONS, Criterion
from app.stepping.step_equation import Coordinates, Rule, Solution, StepEquation
from app.system.matrix import Combination, Functional, Matrix
from app.system.system import System

RECYCLED = 10
MARGIN = 0.3  # a correction aims at this share of the residual that is allowed
GOOD_GUESS = 1e-3  # a residual below this share of its step's terms
MOST_POLISHES = 4
POLISH_MARGIN = 0.03  # lower, since the next guesses magnify what a step leaves
WELL_PREDICTED = 0.5  # of the residual that is allowed: a worse guess risks a second correction
NEWTON_REDUCTION = 1e-4  # beyond it, what a correction leaves is the linearisation's own error


class OnMesh:
    """These are the `Products` of vectors that hold a value for each unknown."""

    def __init__(self, system: System) -> None:
        self.system, self._product = system, np.empty(system.size)

    def apply(self, functional: Functional, u: Array) -> Array:
        """Return the functionals' values, at the cost of a pass over the mesh."""
        return functional(u)

    def product(self, matrix: Matrix, u: Array, v: Array) -> Any:
        """Return uᵀ matrix v, for one pair of vectors or for each pair of rows."""
        if u.ndim > 1:
            return np.array([self.product(matrix, *pair) for pair in zip(u, v, strict=True)])
        return dot(self.system.comm, u, matrix.multiply(v, self._product))

    def restrict(self, vectors: Array) -> Array:
        """Return the vectors as they are: values on the mesh are their own coefficients."""
        return vectors

    def expand(self, u: Array) -> Array:
        """Return u as it is: its coefficients are its values on the mesh."""
        return u


class Full(OnMesh):
    """A step is δ = lift + Vᵀ y, where V spans the last increments and this step's corrections."""

    name = "full"

    def __init__(self, criterion: Criterion, krylov: Krylov, coordinates: Coordinates) -> None:
        super().__init__(criterion.system)
        self.criterion, self.krylov, self.coordinates = criterion, krylov, coordinates
        system = self.system
        self._modes = len(system.constraints.modes)
        room = len(system.order_blocks) * (self._modes + 2 * RECYCLED + MAX_CORRECTIONS + 2)
        matrices = [operator.matrix for operator in system.all_operators]
        self.basis = Basis(system.comm, system.size, room, matrices)
        self._row_blocks: list[int] = []  # of the rows after the modes
        for mode in system.constraints.modes:
            self.basis.adopt(mode)
        self._recent: deque[Array] = deque(maxlen=RECYCLED)
        self._allowed = 0.0  # the last step's residual, if its nonlinear terms were well predicted

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        """Solve in the span, and add KSP's correction to it until the true residual passes."""
        self._recycle()
        constraints = self.system.constraints
        change = constraints.values.at(equation.end) - constraints.trace(equation.u)
        lift = constraints.spread(change)
        load = self.system.load.at(equation.middle)[: self.system.size]
        if self.system.nonlinear:
            solution = self._iterate(equation, rule, load, lift)
            self.system.check(equation.u + solution.delta, equation.end)
            return solution
        sides = self._sides(equation, load, lift)
        earlier: list[Array] = []
        while True:
            solution, y = self._galerkin(equation, rule, equation.slopes, lift, sides)
            residual, sizes = self.criterion.on_mesh(solution, load, self.expand)
            excess = self.criterion.excess(sizes, solution, equation.peak, earlier)
            if excess <= 1 and len(earlier) > 1:  # one solve in each step keeps the span fresh
                self._recent.append(y)
                return solution
            self._correct(solution.slopes, residual, MARGIN / max(excess, 1))
            equation = equation._replace(kappa=solution.kappa)

    def _iterate(self, equation: StepEquation, rule: Rule, load: Array, lift: Array) -> Solution:
        newton = Newton(self.criterion, equation, lift, self._jacobians_changed)
        slopes = np.hstack([equation.slopes, equation.theta * equation.factors])
        earlier: list[Array] = []
        with newton.explaining_failure():
            if solution := self._polish(equation, newton, load, slopes):
                return solution
            sides = self._sides(equation, load, lift)
            while True:
                linearised = sides + newton.sides(lift)
                solution, y = self._galerkin(equation, rule, slopes, lift, linearised)
                solution, residual, sizes = newton.advance(solution, load)
                if newton.has_overshot(sizes):
                    continue
                excess = self.criterion.excess(sizes, solution, equation.peak, earlier)
                if excess <= 1:
                    self._recent.append(y)
                    return solution
                newton.follow(earlier)
                reduction = max(MARGIN / excess, NEWTON_REDUCTION)
                self._correct(slopes[0] + solution.kappa * slopes[1], residual, reduction)
                equation = equation._replace(kappa=solution.kappa)

    def _polish(
        self, equation: StepEquation, newton: Newton, load: Array, slopes: Array
    ) -> Solution | None:
        """Try to finish a good guess by plain corrections, which cost half as much as a span."""
        if self.system.equation.kirchhoff_has_u or self._modes or len(self.system.order_blocks) > 1:
            return None
        factors = slopes[0] + equation.kappa * slopes[1]
        combination = list(zip(factors, self.system.all_operators, strict=True))
        solution = equation.solution(equation.kappa, newton.delta)
        predicted = equation.guess.nonlinear_load if equation.guess else None
        allowed, self._allowed = self._allowed, 0.0
        if allowed and predicted is not None:
            expected = load + predicted[: len(load)]
            solution = self._head_start(solution, combination, expected, allowed)
        earlier: list[Array] = []
        while len(earlier) < MOST_POLISHES:
            is_guess = solution.delta is newton.delta
            solution, residual, sizes = newton.advance(solution, load)
            is_good = np.isfinite(sizes.scale) and sizes.residual[0] <= GOOD_GUESS * sizes.scale
            if not is_good:
                break
            if predicted is not None and not earlier:
                error = self._error_of(predicted, solution) if is_guess else sizes.residual[0]
                allowed = float(self.criterion.allowed(sizes.scale, equation.peak))
                self._allowed = allowed if error < WELL_PREDICTED * allowed else 0.0
            excess = self.criterion.excess(sizes, solution, equation.peak, earlier)
            if excess <= 1:
                return solution
            newton.follow(earlier)
            solution = self._corrected(solution, combination, residual, excess)
        return None

    def _head_start(
        self, guess: Solution, combination: Combination, load: Array, allowed: float
    ) -> Solution:
        """Correct the guess for the nonlinear terms as predicted, which saves assembling them."""
        residual, _ = self.criterion.residual(load, guess.operands)
        excess = self.criterion.norm(residual) / allowed
        if not 1 < excess < 1 / NEWTON_REDUCTION:
            return guess
        return self._corrected(guess, combination, residual, excess)

    def _corrected(
        self, solution: Solution, combination: Combination, residual: Array, excess: float
    ) -> Solution:
        """Add one KSP correction to δ. The operands are changed in place."""
        reduction = max(POLISH_MARGIN / excess, NEWTON_REDUCTION)
        correction = self.krylov.solve(combination, residual, reduction)
        for operand, slope in zip(solution.operands, solution.slopes, strict=True):
            operand += slope * correction
        return solution._replace(delta=solution.delta + correction)

    def _error_of(self, predicted: Array, solution: Solution) -> float:
        assert solution.nonlinear_load is not None
        return float(self.criterion.norm((predicted - solution.nonlinear_load)[: self.system.size]))

    def _jacobians_changed(self) -> None:
        for place in range(len(self.system.operators), len(self.basis.matrices)):
            self.basis.reproject(place)

    def _correct(self, slopes: Array, residual: Array, reduction: float) -> None:
        combination = list(zip(slopes, self.system.all_operators, strict=True))
        rhs = self.criterion.in_worst_block(residual)
        correction = self.krylov.solve(combination, rhs, reduction)
        for block, part in enumerate(by_order_block(self.system, correction)):
            self.basis.absorb(part)
            self._row_blocks += [block] * (len(self.basis) - self._modes - len(self._row_blocks))

    def _galerkin(
        self, equation: StepEquation, rule: Rule, slopes: Array, lift: Array, sides: Array
    ) -> tuple[Solution, Array]:
        """Return the solution in the span, and its coordinates there."""
        system, rows, now = self.system, self.basis.vectors.rows, equation.middle

        def kirchhoff(y: Array) -> float:
            v = equation.u + equation.theta * (lift + y @ rows)
            return float(system.kirchhoff(self, v, now))

        matrices = np.tensordot(slopes, self.basis.projected, axes=1)
        known = self.basis.vectors.project(sides)
        kappa, y = solve_for_kappa(
            matrices, known, self.krylov.symmetric, rule, equation.kappa, kirchhoff
        )
        return equation.solution(kappa, lift + y @ rows), y

    def _sides(self, equation: StepEquation, load: Array, lift: Array) -> Array:
        """Return the residual of the lift, as two rows for p + κ q."""
        sides = np.array([load, np.zeros_like(load)])
        matrices = [operator.matrix for operator in self.system.operators]
        for side, slopes, known in zip(sides, equation.slopes, equation.known, strict=True):
            for matrix, slope, of_past in zip(matrices, slopes, known, strict=True):
                if slope or self.system.comm.allreduce(int(of_past.any())):
                    side -= matrix.multiply(of_past + slope * lift, self._product)
        return sides

    def _recycle(self) -> None:
        """Shrink the span to the constraints' modes and the last increments."""
        if len(self._row_blocks) < 2 * RECYCLED * len(self.system.order_blocks):
            return
        rows, order_blocks = len(self.basis), np.array([-1] * self._modes + self._row_blocks)
        recent = np.reshape([np.pad(y, (0, rows - len(y))) for y in self._recent], (-1, rows))
        kept, self._row_blocks = [np.eye(self._modes, rows)], []
        for block in range(len(self.system.order_blocks)):
            span = np.linalg.qr(recent[:, order_blocks == block].T).Q.T
            kept.append(np.zeros((len(span), rows)))
            kept[-1][:, order_blocks == block] = span
            self._row_blocks += [block] * len(span)
        keep = np.vstack(kept)
        self.basis.compress(keep)
        self._recent = deque(recent @ keep.T, maxlen=RECYCLED)
