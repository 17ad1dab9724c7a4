"""One step's equation, and what the stepper asks of the space that solves it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array, Map
from app.base.instant import Instant

type Response = Callable[[float], float]
"""M(u + θδ), where δ solves a step's equation for a given κ."""
type Rule = Callable[[Response, float], float]
"""Settles κ, from the response and a first guess."""


class StepEquation(NamedTuple):
    """For the increment δ = uⁿ − uⁿ⁻¹, with θ = 1 − σ and v = u^{n,σ} = u + θδ:

        Σᵢ Aᵢ (slopeᵢ δ + pastᵢ) + Σⱼ factorⱼ Nⱼ(v) + carried = load(middle),

    and u + δ has the boundary values of `end`. `slopes`, `pasts` and `factors` each have two rows,
    p and q, which stand for p + κ q.
    """

    slopes: Array
    pasts: Array
    factors: Array
    carried: Array | None  # what the nonlinear terms remember, on the mesh
    kappa: float  # a first guess
    theta: float
    u: Array
    trend: Array | None  # a first guess of δ, where there are nonlinear terms
    middle: Instant
    end: Instant
    peak: float  # the greatest ‖u‖ so far; what has decayed far below it needs fewer digits

    def mapped(self, change: Map) -> "StepEquation":
        return self._replace(u=change(self.u), pasts=change(self.pasts))

    def solution(self, kappa: float, delta: Array) -> "Solution":
        slopes, operands = np.dot((1.0, kappa), self.slopes), kappa * self.pasts[1]
        operands += self.pasts[0]
        operands += slopes[:, None] * delta
        return Solution(kappa, delta, slopes, operands)


class Solution(NamedTuple):
    kappa: float
    delta: Array
    slopes: Array
    operands: Array  # slopeᵢ δ + pastᵢ, a row for each operator
    nonlinear_load: Array | None = None  # the nonlinear terms, moved to the right side


class Coordinates:
    """A space's coordinates at one moment. They change whenever its basis does.

    Whoever keeps arrays keeps their Coordinates too, and asks it to bring them up to date.
    """

    def __init__(self) -> None:
        self._next: tuple[Map, Coordinates] | None = None

    def succeed(self, change: Map) -> "Coordinates":
        self._next = change, Coordinates()
        return self._next[1]

    def update(self, rows: Array) -> Array:
        link = self._next
        while link is not None:
            change, successor = link
            rows, link = change(rows), successor._next
        return rows


class Space(Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    def initial(self) -> Array: ...

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        """Solve to tolerance. The result is in the coordinates that hold afterwards."""
        ...

    def foresee(self, middles: Sequence[Instant], ends: Sequence[Instant]) -> None:
        """The times of the coming steps. It may prepare for them all at once."""
        ...

    def kirchhoff(self, u: Array, instant: Instant) -> float: ...

    def nonlinear(self, operator: int, u: Array, instant: Instant) -> Array:
        """N(u, t), on the mesh."""
        ...

    def norm(self, u: Array) -> float:
        """The L² norm."""
        ...

    def gradient_product(self, u: Array, v: Array) -> float:
        """∫ ∇u·∇v."""
        ...
