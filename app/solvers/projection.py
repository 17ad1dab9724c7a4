"""A block of steps in the basis as it stands. Their residuals are checked together."""

from functools import partial

import numpy as np

from app.base.arrays import Array, leading
from app.base.instant import Instant
from app.solvers.galerkin import solve_for_kappa_with
from app.solvers.subspace import Subspace
from app.stepping.step_equation import OVERFLOW, BlockEquation, Rule, Solution, Solutions
from app.system.matrix import inner


class Projection:
    """Each δ has a part in the lifts, from the boundary values, and y along the free axes."""

    def __init__(self, subspace: Subspace, equation: BlockEquation, kappas: Array | None) -> None:
        self.subspace, self.equation, self.system = subspace, equation, subspace.system
        most = len(equation.laws if kappas is None else kappas)
        self._loads, given = subspace.data_of(equation, most)
        self.count = count = len(self._loads)
        lifts = subspace.reduced.lifts
        self._deltas = np.zeros((count, len(equation.u)))
        self._deltas[:, :lifts] = np.diff(given, axis=0, prepend=equation.u[None, :lifts])
        self._kappas: list[float] = []
        if count and kappas is None:
            self._set_up(equation.weights[:count])
            self._kirchhoff = partial(self.system.kirchhoff, subspace)
            self._lifts_to_the_middle = equation.theta * self._deltas
            self._axes_to_the_middle = equation.theta * self._axes
        elif count and kappas is not None:  # then p + κ q is one row
            self._set_up(_at(kappas[:count], equation.weights[:count])[:, None])
            self._solve_all(kappas[:count])

    def _set_up(self, weights: Array) -> None:
        """Pose step n as  slopes[n] · matrices  y = sides[n] − couplings[n] · images.

        The images are those of the earlier steps' y under each leading operator.
        """
        subspace, count, steps = self.subspace, self.count, np.arange(self.count)
        self._operators = operators = subspace.operators_for(weights)
        self._axes = np.zeros((len(operators.axes), len(self.equation.u)))
        self._axes[:, subspace.reduced.lifts :] = operators.axes
        operands = weights @ self._laws(count)[:, None]
        self._sides = subspace.sides(operands, subspace.tested_load(self._loads)) @ operators.axes.T
        laws = self.equation.laws[:count, None, :, :count]
        couplings = (weights[:, :, operators.leaders] @ laws).swapaxes(2, 3)
        self._slopes = couplings[steps, :, steps]
        self._couplings = couplings.reshape(count, weights.shape[1], -1)
        self._images = np.zeros((count, len(operators.leaders), len(operators.axes)))
        self._flat_images = self._images.reshape(self._couplings.shape[2], len(operators.axes))

    def _laws(self, count: int) -> Array:
        """Return each law's value in the first steps, for the increments as they stand."""
        known = self.equation.known[:count]
        moved = self.equation.laws[:count, :, :count].reshape(-1, count) @ self._deltas[:count]
        return np.asarray(known + moved.reshape(known.shape))

    def _solve_all(self, kappas: Array) -> None:
        operators, images, found = self._operators, self._flat_images, []
        steps = self._slopes[:, 0], self._couplings[:, 0], self._sides[:, 0], self._images
        for slopes, couplings, side, image in zip(*steps, strict=True):
            y = operators.solve(slopes.dot(operators.matrices), side - couplings.dot(images))
            found.append(y)
            image[...] = operators.images(y)
        self._deltas += np.array(found) @ self._axes
        self._kappas = kappas.tolist()

    def solve_next(
        self, u: Array, middle: Instant, rule: Rule, guess: float
    ) -> tuple[float, Array, float]:
        """Return κ and δ of the step from u, and M(u + θδ) if that is known, or else κ."""
        n, operators, kirchhoff = len(self._kappas), self._operators, self._kirchhoff
        lifted, to_the_middle = u + self._lifts_to_the_middle[n], self._axes_to_the_middle
        kappa, y, response = solve_for_kappa_with(
            operators.solve,
            self._slopes[n].dot(operators.matrices),
            self._sides[n] - self._couplings[n].dot(self._flat_images),
            rule,
            guess,
            lambda y: kirchhoff(lifted + y.dot(to_the_middle), middle),
        )
        self._images[n] = operators.images(y)
        delta = self._deltas[n]
        delta += y.dot(self._axes)
        self._kappas.append(kappa)
        return kappa, delta, response

    def _solutions(self) -> Solutions | None:
        """Return the steps so far, unchecked. One that is indefinite or overflows ends them."""
        if not (count := len(self._kappas)):
            return None
        equation, kappas = self.equation, np.array(self._kappas)
        slopes = self._slopes[:count]
        slopes = _at(kappas, slopes) if slopes.shape[1] > 1 else slopes[:, 0]
        count = self._operators.definite(slopes)
        u = equation.u + self._deltas[:count].cumsum(axis=0)
        norms = np.sqrt(np.abs(inner(self.subspace, self.system.norm, u, u)))
        if not (count := leading(norms < OVERFLOW)):
            return None
        peaks = np.maximum.accumulate(np.maximum(norms[:count], equation.peak))
        operands = _at(kappas[:count], equation.weights[:count]) @ self._laws(count)
        rows = self._deltas[:count], u[:count], operands, self._loads[:count]
        return Solutions(kappas[:count], norms[:count], peaks, *rows)

    def checked(self) -> Solutions | None:
        """Return the steps before the first whose true residual is too large, if there are any."""
        if not (found := self._solutions()):
            return None
        residuals, scales = self.subspace.reduced.norms(found.operands, found.load)
        peaks = np.append(self.equation.peak, found.peak[:-1])  # before each step
        passed = residuals.max(axis=0) <= self.subspace.criterion.allowed(scales, peaks)
        passed &= scales < np.inf
        count = leading(passed)
        while count < len(passed) and self._is_round_off(found, count, peaks[count]):
            passed[count] = True
            count = leading(passed)
        if count < len(passed):
            self.subspace.has_refused(self._operators)
        return found.cut(count) if count else None

    def _is_round_off(self, found: Solutions, n: int, peak: float) -> bool:
        """Return whether step n fails by round-off alone.

        Only a factorised step may claim that, since only such a step keeps ∫ρu exactly.
        """
        if self._operators is not self.subspace.dense:
            return False
        kappa = found.kappa[n]
        slopes = np.dot((1, kappa), self.equation.weights[n] @ self.equation.laws[n, :, n])
        solution = Solution(kappa, found.delta[n], slopes, found.operands[n])
        sizes = self.subspace.reduced.sizes(solution, found.load[n])
        return sizes.are_finite and self.subspace.criterion.excess(sizes, solution, peak, []) <= 1


def _at(kappas: Array, parts: Array) -> Array:
    """Return p + κ q in each step."""
    return np.asarray(parts[:, 0] + (kappas * parts[:, 1].T).T)
