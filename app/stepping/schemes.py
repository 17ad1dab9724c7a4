"""The two schemes. They differ in where the coefficient comes from, and in the memory rule."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

from app.base.arrays import Array
from app.stepping import coefficient
from app.stepping.grids import Interval
from app.stepping.history import History, Piece
from app.stepping.space import Rule, Space


@dataclass(frozen=True)
class State:
    """Where a run stands after `number` steps, apart from its histories."""

    number: int
    u: Array
    delta: Array
    length: float
    kappa: float
    trend: float  # of κ, over the last step
    peak: float  # the greatest ‖u‖ so far


class Scheme(Protocol):
    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        """A first guess of k = κ − w, and the rule that settles it."""
        ...

    def memory(
        self, histories: Sequence[History], state: State, length: float, theta: float
    ) -> tuple[Array, float]:
        """b ∗ u at t_{n−σ}: what is known, and the weight w of u^{n,σ}."""
        ...

    def closed_memory(self, state: State, length: float) -> Piece:
        """u on [t_{n−1}, t_n], from u^{n−1} and uⁿ, as later steps will remember it."""
        ...


def _linear(length: float) -> Piece:
    half = length / 2
    return Piece(length, half, half, -half, half)


def _preview(histories: Sequence[History], state: State, piece: Piece) -> tuple[Array, float]:
    known, w = 0 * state.u, 0.0
    for history in histories:
        part, weight = history.preview(piece, 0.0)
        known += part
        w += weight
    return known, w


def _as_given(_: object, k: float) -> float:
    return k


@dataclass(frozen=True)
class Implicit:
    """κ = M(s(u^{n,σ})), and the kernel integrated exactly against piecewise-linear u."""

    nonlinear: bool = True

    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        if not self.nonlinear:
            return coefficient.usable(space.kirchhoff(state.u, interval.at(theta)), w), _as_given
        guess = max(state.kappa + state.trend - w, state.kappa / 2)
        return guess, partial(coefficient.secant, w=w)

    def memory(
        self, histories: Sequence[History], state: State, length: float, theta: float
    ) -> tuple[Array, float]:
        """A saw-tooth's integral up to t_{n−σ} does not vanish, and a negative kernel would feed
        it. That kernel takes the mean of its integrals up to t_{n−1} and t_n instead."""
        known, w = _preview(histories, state, _linear(theta * length))
        if not w < 0 or theta == 1:
            return known, w
        known, w = _preview(histories, state, _linear(length))
        before = sum(history.present() for history in histories)
        return theta * known + (1 - theta) * (before - w * state.u), w

    def closed_memory(self, state: State, length: float) -> Piece:
        return _linear(length)


class Linearized:
    """The paper's: Newton in step 1, then κ from an extrapolant. Its memory leaves out [0, t₁]."""

    def coefficient(
        self, space: Space, state: State, interval: Interval, theta: float, w: float
    ) -> tuple[float, Rule]:
        if state.number == 0:
            return state.kappa, partial(coefficient.newton, w=w)
        extrapolant = state.u + theta * interval.length / state.length * state.delta
        return coefficient.usable(space.kirchhoff(extrapolant, interval.at(theta)), w), _as_given

    def memory(
        self, histories: Sequence[History], state: State, length: float, theta: float
    ) -> tuple[Array, float]:
        part = theta * length
        piece = Piece(part, 0.0, part) if state.number == 0 else Piece(part, part, 0.0)
        return _preview(histories, state, piece)

    def closed_memory(self, state: State, length: float) -> Piece:
        return Piece(length, 0.0, 0.0) if state.number == 0 else _linear(length)
