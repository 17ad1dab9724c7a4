"""The full method: coefficients on the mesh, and a KSP solve for the increment in every step.

The last few increments span a first guess, and the coefficient is settled in that span. Nonlinear
terms enter by their linearisation, so each correction is also a step of Newton's method.
"""

from collections import deque
from functools import partial

import numpy as np

from app.base.arrays import Array
from app.model.matrix import Combination
from app.solvers.basis import Basis, in_zones
from app.solvers.galerkin import settle
from app.solvers.krylov import Krylov
from app.solvers.newton import Newton
from app.solvers.on_mesh import OnMesh
from app.solvers.residual import EPSILON, MAX_CORRECTIONS, Criterion, Sizes
from app.stepping.step_equation import Coordinates, Rule, Solution, StepEquation

RECYCLED = 10
MARGIN = 0.3  # a correction aims at this share of the residual that is allowed
GOOD_GUESS = 1e-3  # a residual below this share of its step's terms
MOST_POLISHES = 4
POLISH_MARGIN = 0.03  # lower, since the next guesses magnify what a step leaves
WELL_FORETOLD = 0.5  # of the residual that is allowed: a worse guess risks a second correction
NEWTON_REDUCTION = 1e-4  # beyond it, what a correction leaves is the linearisation's own error
CLEAR = 100  # a residual this far above round-off is corrected without a new look at that


class Full(OnMesh):
    name = "full"

    def __init__(self, criterion: Criterion, krylov: Krylov, coordinates: Coordinates) -> None:
        super().__init__(criterion.model)
        self.criterion, self.krylov, self.coordinates = criterion, krylov, coordinates
        model = self.model
        self._modes = len(model.constraints.modes)
        room = len(model.zones) * (self._modes + 2 * RECYCLED + MAX_CORRECTIONS + 2)
        matrices = [operator.matrix for operator in model.all_operators]
        self.basis = Basis(model.comm, model.size, room, matrices)
        self._zones: list[int] = []  # of the rows after the modes
        for mode in model.constraints.modes:
            self.basis.adopt(mode)
        self._recent: deque[Array] = deque(maxlen=RECYCLED)
        self._noise = np.inf  # as last measured
        self._allowed = 0.0  # the last step's residual, if its nonlinear terms were well foretold

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        self._recycle()
        constraints = self.model.constraints
        lift = constraints.spread(
            constraints.values.at(equation.end) - constraints.trace(equation.u)
        )
        load = self.model.load.at(equation.middle)[: self.model.size]
        if self.model.nonlinear:
            solution = self._iterate(equation, rule, load, lift)
            self.model.check(equation.u + solution.delta, equation.end)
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
        newton = Newton(self.model, self.criterion, equation, lift, self._jacobians_changed)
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
        """Where no scalar is to be settled, a good first guess needs no span: plain corrections
        cost half as much."""
        if self.model.kirchhoff.needs or self._modes or len(self.model.zones) > 1:
            return None
        factors = slopes[0] + equation.kappa * slopes[1]
        combination = list(zip(factors, self.model.all_operators, strict=True))
        solution = equation.solution(equation.kappa, newton.delta)
        foretold = equation.guess.nonlinear_load if equation.guess else None
        allowed, self._allowed = self._allowed, 0.0
        if allowed and foretold is not None:
            solution = self._head_start(
                solution, combination, load + foretold[: len(load)], allowed
            )
        earlier: list[Array] = []
        while len(earlier) < MOST_POLISHES:
            is_guess = solution.delta is newton.delta
            solution, residual, sizes = newton.advance(solution, load)
            if not sizes.residual[0] <= GOOD_GUESS * sizes.scale < np.inf:
                break
            sizes = self._sparing_noise(sizes, is_guess)
            if foretold is not None and not earlier:
                error = self._error_of(foretold, solution) if is_guess else sizes.residual[0]
                allowed = float(self.criterion.allowed(sizes.scale, equation.peak))
                self._allowed = allowed if error < WELL_FORETOLD * allowed else 0.0
            excess = self.criterion.excess(sizes, solution, equation.peak, earlier)
            if excess <= 1:
                return solution
            newton.follow(earlier)
            reduction = max(POLISH_MARGIN / excess, NEWTON_REDUCTION)
            solution = _corrected(solution, self.krylov.solve(combination, residual, reduction))
        return None

    def _head_start(
        self, guess: Solution, combination: Combination, load: Array, allowed: float
    ) -> Solution:
        """A correction for the nonlinear terms as foretold, which saves assembling them. It only
        improves the guess: the true residual is checked afterwards."""
        residual, _ = self.criterion.residual(load, guess.operands)
        excess = self.criterion.norm(residual) / allowed
        if not 1 < excess < 1 / NEWTON_REDUCTION:
            return guess
        reduction = max(POLISH_MARGIN / excess, NEWTON_REDUCTION)
        return _corrected(guess, self.krylov.solve(combination, residual, reduction))

    def _error_of(self, foretold: Array, solution: Solution) -> float:
        assert solution.nonlinear_load is not None
        return self.criterion.norm((foretold - solution.nonlinear_load)[: self.model.size])

    def _sparing_noise(self, sizes: Sizes, is_guess: bool) -> Sizes:
        """Round-off costs many passes to measure. To allow for none costs at worst a solve."""
        if is_guess and sizes.residual[0] > CLEAR * EPSILON * self._noise:
            return sizes._replace(noise=lambda: np.zeros(1))

        def noise() -> Array:
            (self._noise,) = measured = sizes.noise()
            return measured

        return sizes._replace(noise=noise)

    def _jacobians_changed(self) -> None:
        for place in range(len(self.model.operators), len(self.basis.matrices)):
            self.basis.reproject(place)

    def _correct(self, slopes: Array, residual: Array, reduction: float) -> None:
        combination = list(zip(slopes, self.model.all_operators, strict=True))
        correction = self.krylov.solve(
            combination, self.criterion.in_worst_zone(residual), reduction
        )
        for zone, part in enumerate(in_zones(self.model, correction)):
            self.basis.absorb(part)
            self._zones += [zone] * (len(self.basis) - self._modes - len(self._zones))

    def _galerkin(
        self, equation: StepEquation, rule: Rule, slopes: Array, lift: Array, sides: Array
    ) -> tuple[Solution, Array]:
        """The solution in the span, and its coordinates there."""
        model, rows, now = self.model, self.basis.vectors.rows, equation.middle

        def kirchhoff(y: Array) -> float:
            v = equation.u + equation.theta * (lift + y @ rows)
            kappa: float = model.kirchhoff(partial(model.measures.of, self, v, now), now)
            return kappa

        matrices = np.tensordot(slopes, self.basis.projected, axes=1)
        known = self.basis.vectors.project(sides)
        kappa, y = settle(matrices, known, self.krylov.symmetric, rule, equation.kappa, kirchhoff)
        return equation.solution(kappa, lift + y @ rows), y

    def _sides(self, equation: StepEquation, load: Array, lift: Array) -> Array:
        """The residual of the lift, as two rows for p + κ q."""
        sides = np.array([load, np.zeros_like(load)])
        for side, slopes, pasts in zip(sides, equation.slopes, equation.pasts, strict=True):
            for (matrix, _), slope, past in zip(self.model.operators, slopes, pasts, strict=True):
                if slope or self.model.comm.allreduce(int(past.any())):
                    side -= matrix.multiply(past + slope * lift, self._product)
        return sides

    def _recycle(self) -> None:
        """Shrink the span to the baths' modes and the last increments."""
        if len(self._zones) < 2 * RECYCLED * len(self.model.zones):
            return
        rows, zones = len(self.basis), np.array([-1] * self._modes + self._zones)
        recent = np.reshape([np.pad(y, (0, rows - len(y))) for y in self._recent], (-1, rows))
        kept, self._zones = [np.eye(self._modes, rows)], []
        for zone in range(len(self.model.zones)):
            span = np.linalg.qr(recent[:, zones == zone].T).Q.T
            kept.append(np.zeros((len(span), rows)))
            kept[-1][:, zones == zone] = span
            self._zones += [zone] * len(span)
        keep = np.vstack(kept)
        self.basis.compress(keep)
        self._recent = deque(recent @ keep.T, maxlen=RECYCLED)


def _corrected(solution: Solution, correction: Array) -> Solution:
    """It takes over the operands, which it changes in place."""
    for operand, slope in zip(solution.operands, solution.slopes, strict=True):
        operand += slope * correction
    return solution._replace(delta=solution.delta + correction)
