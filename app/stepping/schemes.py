"""The two schemes. They differ in where the coefficient comes from, and in the memory rule."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Protocol

from app.base.arrays import Array
from app.stepping import coefficient
from app.stepping.grids import Interval
from app.stepping.history import History, Piece
from app.stepping.step_equation import Rule, Space


class State(NamedTuple):
    """Where a run stands after `number` steps, apart from its pasts."""

    number: int
    u: Array
    delta: Array
    length: float
    kappa: float
    trend: float  # of κ, over the last step
    peak: float  # the greatest ‖u‖ so far

    def extrapolated_increment(self, interval: Interval) -> Array:
        """δ of the coming step, if u went on along a straight line."""
        return interval.length / self.length * self.delta


class Scheme(Protocol):
    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """A first guess of κ, and the rule that settles it. κ must exceed w."""
        ...

    def memory(
        self, histories: Sequence[History], last: Array, interval: Interval, theta: float
    ) -> tuple[Array, float]:
        """b ∗ u at t_{n−σ}: what is known, and the weight w of u^{n,σ}. `last` is uⁿ⁻¹."""
        ...

    def closed_memory(self, interval: Interval) -> Piece:
        """u on [t_{n−1}, t_n], from u^{n−1} and uⁿ, as later steps will remember it."""
        ...


def _linear(length: float) -> Piece:
    half = length / 2
    return Piece(length, half, half, -half, half)


def _preview(histories: Sequence[History], piece: Piece) -> tuple[Array, float]:
    known, w = histories[0].preview(piece, 0.0)
    for history in histories[1:]:
        part, weight = history.preview(piece, 0.0)
        known, w = known + part, w + weight
    return known, w


class Implicit:
    """κ = M(s(u^{n,σ})), and the kernel integrated exactly against piecewise-linear u."""

    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        guess = max(state.kappa + state.trend, w + state.kappa / 2)
        return guess, partial(coefficient.secant, w=w)

    def memory(
        self, histories: Sequence[History], last: Array, interval: Interval, theta: float
    ) -> tuple[Array, float]:
        """A saw-tooth's integral up to t_{n−σ} does not vanish, and a negative kernel would feed
        it. That kernel takes the mean of its integrals up to t_{n−1} and t_n instead."""
        known, w = _preview(histories, _linear(theta * interval.length))
        if not w < 0 or theta == 1:
            return known, w
        known, w = _preview(histories, _linear(interval.length))
        before = sum(history.present() for history in histories)
        return theta * known + (1 - theta) * (before - w * last), w

    def closed_memory(self, interval: Interval) -> Piece:
        return _linear(interval.length)


class Linearized:
    """The paper's scheme: (3.22) in step 1, and (3.23) after."""

    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """Newton's method in step 1. Later, κ = M(ũ) with the paper's extrapolant (3.10),

        ũ^{n−1,σ} = uⁿ⁻¹ + (1 − σ) τ_n / τ_{n−1} · (uⁿ⁻¹ − uⁿ⁻²).
        """
        if state.number == 0:
            return w + state.kappa, partial(coefficient.newton, w=w)
        extrapolant = state.u + theta * state.extrapolated_increment(interval)
        return coefficient.known(space.kirchhoff(extrapolant, interval.at(theta)), w)

    def memory(
        self, histories: Sequence[History], last: Array, interval: Interval, theta: float
    ) -> tuple[Array, float]:
        """On [t_{n−1}, t_{n−σ}]: a right rectangle in step 1, (3.14); later a left one, (3.15)."""
        part = theta * interval.length
        right, left = Piece(part, 0.0, part), Piece(part, part, 0.0)
        return _preview(histories, right if interval.first else left)

    def closed_memory(self, interval: Interval) -> Piece:
        """Trapezoids, which with the left rectangle make the τ̃_j of (3.23). [0, t₁] is left out."""
        return Piece(interval.length, 0.0, 0.0) if interval.first else _linear(interval.length)
