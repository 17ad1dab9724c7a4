"""The nonlinear terms of one step, linearised about the latest increment.

The Jacobians are kept from step to step, and assembled again only when the iteration slows.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, reduce

import numpy as np

from app.base.arrays import Array
from app.base.errors import GrowthError, SolveError, StepError
from app.base.instant import Instant
from app.solvers.residual import Criterion, Sizes
from app.stepping.step_equation import Solution, StepEquation
from app.system.system import System

CONTRACTION = 0.01  # an iteration that leaves more of the residual than this renews the Jacobians
OVERSHOOT = 4  # the growth of the residual at which an iterate is given up
DAMPING = 0.3  # the share of such an iterate's step that is kept
MOST_ITERATIONS = 30
NOT_FINITE = (
    "a term in u is NaN or overflows. Under a root or a logarithm, u may have dipped below 0: "
    "write max(u, 0) there."
)


class Newton:
    """Newton's method takes N(v + θ d) ≈ N(v) + θ J d, about v = u + θδ for its latest δ."""

    def __init__(
        self,
        criterion: Criterion,
        equation: StepEquation,
        lift: Array,
        on_new_jacobians: Callable[[], None],
    ) -> None:
        self.system, self.criterion, self.equation = criterion.system, criterion, equation
        self._on_new_jacobians, self._iterations, self._residual = on_new_jacobians, 0, math.inf
        guess = equation.guess.delta.copy() if equation.guess else np.zeros_like(lift)
        guess[self.system.constraints.nodes] = lift[self.system.constraints.nodes]
        self._move_to(guess)
        self._last_good = guess
        if not equation.guess:  # they may be of another pass's end
            self._linearise()

    def _move_to(self, delta: Array) -> None:
        """Take this δ. Its terms are assembled only when they are needed."""
        self.delta = delta
        for name in ("_v", "_values"):
            vars(self).pop(name, None)

    @cached_property
    def _v(self) -> Array:
        v = self.equation.theta * self.delta
        v += self.equation.u
        return v

    @cached_property
    def _values(self) -> list[Array]:
        return [operator(self._v, self.equation.middle) for operator in self.system.nonlinear]

    def sides(self, lift: Array) -> Array:
        """Return the linearised terms' share in the lift's residual, as two rows for p + κ q."""
        equation, step = self.equation, self.equation.theta * (lift - self.delta)
        linearised = [
            value[: self.system.size] + operator.jacobian.matrix @ step
            for value, operator in zip(self._values, self.system.nonlinear, strict=True)
        ]
        sides = -equation.factors @ np.array(linearised)
        if equation.carried is not None:
            sides[0] -= equation.carried
        return np.asarray(sides)

    def advance(self, solution: Solution, load: Array) -> tuple[Solution, Array, Sizes]:
        """Move to the solution of the linearised step. It comes back with its true residual."""
        self._iterations += 1
        if self._iterations > MOST_ITERATIONS:
            raise not_converging(self.system)
        if solution.delta is not self.delta:
            self._move_to(solution.delta)
        equation, size = self.equation, self.system.size
        factors = equation.factors[0] + solution.kappa * equation.factors[1]
        moved = reduce(np.add, map(np.multiply, -factors, self._values))
        if equation.carried is not None:
            moved[:size] -= equation.carried
        residual, sizes = self.criterion.on_mesh(solution, load + moved[:size], np.asarray)
        scale = max(sizes.scale, self.criterion.norm(load))  # the two may cancel in equilibrium
        with_terms = self.criterion.with_noise_of_terms(
            sizes._replace(scale=scale), factors, self._v
        )
        return solution._replace(nonlinear_load=moved), residual, with_terms

    def has_overshot(self, sizes: Sizes) -> bool:
        """Return whether the residual has leapt. If so, go back most of the way and linearise."""
        residual = float(sizes.residual.sum())
        if residual < OVERSHOOT * self._residual:
            self._last_good, self._residual = self.delta, residual
            return False
        self._move_to(self._last_good + DAMPING * np.nan_to_num(self.delta - self._last_good))
        if not np.isfinite(self.system.comm.allreduce(np.sum(self._values))):
            raise StepError(NOT_FINITE)
        self._residual *= OVERSHOOT
        self._linearise()
        return True

    def follow(self, residuals: list[Array]) -> None:
        """Assemble the Jacobians again if the last of these residuals fell too little."""
        if len(residuals) > 1 and residuals[-1].sum() > CONTRACTION * residuals[-2].sum():
            self._linearise()

    def _linearise(self, v: Array | None = None) -> None:
        for operator in self.system.nonlinear:
            operator.linearise(self._v if v is None else v, self.equation.middle)
        self._on_new_jacobians()

    @contextmanager
    def explaining_failure(self) -> Iterator[None]:
        """Name the cause of a failure, and leave no wild iterate's Jacobians to a shorter step."""
        try:
            yield
        except SolveError as error:
            self._linearise(self.equation.u)
            u, end = self.equation.u, self.equation.end
            raise explained(self.system, error, u, u + self._last_good, end) from None


def not_converging(system: System) -> StepError:
    """Where the terms are smooth, a short enough step always converges, until u blows up."""
    if any(operator.kinked for operator in system.nonlinear):
        return StepError(
            "Newton's method does not converge. Take shorter steps; and if a term jumps or "
            "bends sharply in u, smooth it."
        )
    return GrowthError("Newton's method does not converge.")


def explained(
    system: System, error: SolveError, u: Array, tried: Array, end: Instant
) -> SolveError:
    """Return the error for a step from u that failed near `tried`, or raise that of its cause."""
    system.check(u, end)
    system.check(tried, end)
    if isinstance(error, GrowthError):
        return GrowthError(
            "Newton's method finds no solution for a step of this length. Either u blows "
            "up near this time, or it needs shorter steps: time.tolerance tells which."
        )
    return error
