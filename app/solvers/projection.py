"""A block of steps in the basis as it stands. Their residuals are checked together."""

from typing import TYPE_CHECKING

import numpy as np

from app.base.arrays import Array, leading
from app.base.instant import Instant
from app.model.kirchhoff import inner
from app.solvers.galerkin import settle_with
from app.stepping.step_equation import OVERFLOW, BlockEquation, Rule, Solution, Solutions

if TYPE_CHECKING:
    from app.solvers.subspace import Subspace


class Projection:
    """Each δ has a part in the lifts, from the boundary values, and y along the free axes."""

    def __init__(self, subspace: "Subspace", equation: BlockEquation, kappas: Array | None) -> None:
        self.subspace, self.equation, self.model = subspace, equation, subspace.model
        self._loads, given = subspace.data_of(
            equation, len(equation.laws if kappas is None else kappas)
        )
        count, lifts = self.count, subspace.reduced.lifts
        self._deltas = np.zeros((count, len(equation.u)))
        self._deltas[:, :lifts] = np.diff(given, axis=0, prepend=equation.u[None, :lifts])
        self._kappas: list[float] = []
        if not count:
            return
        weights = equation.weights[:count]
        if kappas is not None:  # then p + κ q is one row
            weights = _at(kappas[:count], weights)[:, None]
        self._operators = operators = subspace.operators_for(weights)
        self._sides = (
            subspace.sides(weights @ self._laws(count)[:, None], self._loads) @ operators.axes.T
        )
        self._axes = np.zeros((len(operators.axes), len(equation.u)))
        self._axes[:, lifts:] = operators.axes
        # Step n's factor of each earlier step's image under each leading operator.
        laws = equation.laws[:count, None, :, :count].swapaxes(2, 3)
        couplings = laws @ weights[:, :, operators.leaders].swapaxes(2, 3)
        self._slopes = couplings[np.arange(count), :, np.arange(count)]
        self._couplings = couplings.reshape(count, weights.shape[1], -1)
        self._images = np.zeros((count, len(operators.leaders), len(operators.axes)))
        self._flat_images = self._images.reshape(self._couplings.shape[2], -1)
        if kappas is not None:
            self._solve_all(kappas[:count])

    @property
    def count(self) -> int:
        return len(self._loads)

    def _laws(self, count: int) -> Array:
        """Each law's value in the first steps, for the increments as they stand."""
        known = self.equation.known[:count]
        moved = self.equation.laws[:count, :, :count].reshape(-1, count) @ self._deltas[:count]
        return np.asarray(known + moved.reshape(known.shape))

    def _solve_all(self, kappas: Array) -> None:
        operators, images, found = self._operators, self._flat_images, []
        steps = self._slopes[:, 0], self._couplings[:, 0], self._sides[:, 0], self._images
        for slopes, couplings, side, image in zip(*steps, strict=True):
            found.append(
                y := operators.solve(slopes.dot(operators.matrices), side - couplings.dot(images))
            )
            image[...] = operators.images(y)
        self._deltas += np.array(found) @ self._axes
        self._kappas = kappas.tolist()

    def solve_next(
        self, u: Array, middle: Instant, rule: Rule, guess: float
    ) -> tuple[float, Array]:
        n, operators, theta, axes = (
            len(self._kappas),
            self._operators,
            self.equation.theta,
            self._axes,
        )
        delta, kirchhoff = self._deltas[n], self.subspace.kirchhoff
        lifted = u + theta * delta
        kappa, y = settle_with(
            operators.solve,
            self._slopes[n].dot(operators.matrices),
            self._sides[n] - self._couplings[n].dot(self._flat_images),
            rule,
            guess,
            lambda y: kirchhoff(lifted + theta * y.dot(axes), middle),
        )
        self._images[n] = operators.images(y)
        delta += y.dot(axes)
        self._kappas.append(kappa)
        return kappa, delta

    def solutions(self) -> Solutions | None:
        """Of the steps so far, unchecked. One that is indefinite or overflows ends them."""
        if not (count := len(self._kappas)):
            return None
        equation, kappas = self.equation, np.array(self._kappas)
        slopes = self._slopes[:count]
        count = self._operators.definite(
            _at(kappas, slopes) if slopes.shape[1] > 1 else slopes[:, 0]
        )
        u = equation.u + self._deltas[:count].cumsum(axis=0)
        norms = np.sqrt(np.abs(inner(self.subspace, self.model.measures.l2, u, u)))
        if not (count := leading(norms < OVERFLOW)):
            return None
        peaks = np.maximum.accumulate(np.maximum(norms[:count], equation.peak))
        operands = _at(kappas[:count], equation.weights[:count]) @ self._laws(count)
        rows = self._deltas[:count], u[:count], operands, self._loads[:count]
        return Solutions(kappas[:count], peaks, *rows)

    def allowed(self, found: Solutions, scales: Array) -> Array:
        """The norm of each step's residual that the tolerance allows."""
        return self.subspace.criterion.allowed(
            scales, np.append(self.equation.peak, found.peak[:-1])
        )

    def checked(self) -> Solutions | None:
        if not (found := self.solutions()):
            return None
        residuals, scales = self.subspace.reduced.norms(found.operands, found.load)
        passed = (residuals.max(axis=0) <= self.allowed(found, scales)) & (scales < np.inf)
        count = leading(passed)
        while count < len(passed) and self._is_round_off(found, count):
            passed[count] = True
            count = leading(passed)
        if count < len(passed):
            self.subspace.has_refused(self._operators)
        return found.cut(count) if count else None

    def _is_round_off(self, found: Solutions, n: int) -> bool:
        """Only a factorised step keeps ∫ρu exactly, and so only that may claim this."""
        if self._operators is not self.subspace.dense:
            return False
        kappa, peak = found.kappa[n], found.peak[n - 1] if n else self.equation.peak
        slopes = np.dot((1, kappa), self.equation.weights[n] @ self.equation.laws[n, :, n])
        solution = Solution(kappa, found.delta[n], slopes, found.operands[n])
        sizes = self.subspace.reduced.sizes(solution, found.load[n])
        finite = float(sizes.residual.sum()) + sizes.scale < np.inf
        return finite and self.subspace.criterion.excess(sizes, solution, peak, []) <= 1


def _at(kappas: Array, parts: Array) -> Array:
    """p + κ q in each step."""
    return np.asarray(parts[:, 0] + (kappas * parts[:, 1].T).T)
