"""The two schemes. They differ in where the coefficient comes from, and in the memory rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array
from app.stepping import coefficient
from app.stepping.caputo import DerivativeRule
from app.stepping.compressed import History
from app.stepping.grids import Interval, Intervals
from app.stepping.history import Pieces, Preview
from app.stepping.step_equation import Rule, Solver


class State(NamedTuple):
    """A run stands here after `number` steps. The laws keep the rest of its past."""

    number: int
    u: Array
    delta: Array
    length: float
    kappa: float
    trend: float  # of κ, over the last step
    peak: float  # the greatest ‖u‖ so far


class Scheme(Protocol):
    """A scheme says where κ comes from, and how the memory integral is approximated."""

    def coefficient(
        self, solver: Solver, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """Return a first guess of κ, and the rule that solves for it. κ must exceed w."""

    def memory(self, histories: Sequence[History], intervals: Intervals, theta: float) -> Preview:
        """Return b ∗ u at t_{n−σ} in each step. A step's own row is u^{n,σ}, with the weight w."""

    def closed_memory(self, intervals: Intervals) -> Pieces:
        """Return u on each [t_{n−1}, t_n], from uⁿ⁻¹ and uⁿ, as later steps will remember it."""


def _linear(length: Array) -> Pieces:
    """Return pieces of these lengths on which the density is a straight line between the rows."""
    half = length / 2
    return Pieces(length, half, half, -half, half)


def _preview(histories: Sequence[History], closed: Pieces, newest: Pieces) -> Preview:
    """Return the sum of the histories' previews, with no gap after the newest pieces."""
    gaps = np.zeros(len(closed.length))
    known, weights = zip(*(each.preview(closed, newest, gaps) for each in histories), strict=True)
    return Preview(reduce(np.add, known), reduce(np.add, weights))


class Implicit:
    """κ = M(s(u^{n,σ})), and the kernel is integrated exactly against piecewise-linear u."""

    def coefficient(
        self, solver: Solver, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """Return the extrapolated κ, kept well above w, and the secant method."""
        guess = max(state.kappa + state.trend, w + state.kappa / 2)
        return guess, partial(coefficient.secant, w=w)

    def memory(self, histories: Sequence[History], intervals: Intervals, theta: float) -> Preview:
        """Return ∫ b u up to t_{n−σ}, or for b < 0 the mean of those up to t_{n−1} and t_n.

        A saw-tooth's integral up to t_{n−σ} does not vanish, and a negative kernel would feed it.
        At α = 1 it would grow in the stiff modes like exp(|b| t / 2κ). Both rules have order 2.
        """
        closed = self.closed_memory(intervals)
        exact = _preview(histories, closed, _linear(theta * intervals.length))
        negative = exact.weights.diagonal(1)[:, None] < 0
        if theta == 1 or not negative.any():
            return exact
        present = np.sum([history.present() for history in histories], axis=0)
        mean = _mean_of_ends(present, _preview(histories, closed, closed), theta)
        return Preview(*(np.where(negative, *both) for both in zip(mean, exact, strict=True)))

    def closed_memory(self, intervals: Intervals) -> Pieces:
        """Return the straight line from uⁿ⁻¹ to uⁿ on each step."""
        return _linear(intervals.length)


def _mean_of_ends(present: Array, ends: Preview, theta: float) -> Preview:
    """Return θ Iₙ + (1 − θ) Iₙ₋₁, in which w (θ uⁿ + (1 − θ) uⁿ⁻¹) is written as w u^{n,σ}."""
    known = theta * ends.known + (1 - theta) * np.vstack([present, ends.known[:-1]])
    weights, w = theta * ends.weights, ends.weights.diagonal(1)
    weights[1:] += (1 - theta) * ends.weights[:-1]
    steps = np.arange(len(w))
    weights[steps, steps] -= (1 - theta) * w
    weights[steps, steps + 1] = w
    return Preview(known, weights)


class Linearized:
    """This is the paper's scheme: (3.22) in step 1, and (3.23) after."""

    def coefficient(
        self, solver: Solver, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """Take Newton's method in step 1, and later κ = M(ũ) with the paper's (3.10),

        ũ^{n−1,σ} = uⁿ⁻¹ + (1 − σ) τ_n / τ_{n−1} · (uⁿ⁻¹ − uⁿ⁻²).
        """
        if state.number == 0:
            return w + state.kappa, partial(coefficient.newton, w=w)
        extrapolant = state.u + theta * (interval.length / state.length * state.delta)
        return coefficient.fixed(solver.kirchhoff(extrapolant, interval.at(theta)), w)

    def memory(self, histories: Sequence[History], intervals: Intervals, theta: float) -> Preview:
        """On [t_{n−1}, t_{n−σ}] take a right rectangle in step 1, (3.14), then a left, (3.15)."""
        part, first = theta * intervals.length, intervals.first
        rectangles = Pieces(part, a0=part * ~first, a1=part * first)
        return _preview(histories, self.closed_memory(intervals), rectangles)

    def closed_memory(self, intervals: Intervals) -> Pieces:
        """Return trapezoids but for [0, t₁]. With the left rectangle they give (3.23)'s τ̃_j."""
        half = intervals.length / 2 * ~intervals.first
        return Pieces(intervals.length, half, half, -half, half)


@dataclass(frozen=True)
class Integrator:
    """A scheme and a rule for the derivatives make the discretisation in time."""

    scheme: Scheme
    derivative: DerivativeRule
    orders: tuple[float, ...]  # of all Caputo derivatives in the equation

    @cached_property
    def theta(self) -> float:
        """θ = 1 − σ. All orders share one σ, and only that of the least is stable for all."""
        return 1 - self.derivative.sigma(min(self.orders))

    @property
    def order(self) -> float:
        """The error falls with this order in τ, on a grid that is graded enough."""
        return self.derivative.order(max(self.orders))
