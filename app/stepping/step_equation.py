"""The equation of a step or a block of steps, and what the stepper asks of a solver."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array, Map
from app.base.instant import Instant

OVERFLOW = 1e140  # of ‖u‖, whose square must stay finite

type Response = Callable[[float], float]
"""A response gives M(u + θδ), where δ solves a step's equation for a given κ."""
type Rule = Callable[[Response, float], float]
"""A rule solves κ = response(κ), from a first guess."""


class Guess(NamedTuple):
    """The earlier steps predict this of a step with nonlinear terms."""

    delta: Array
    nonlinear_load: Array | None = None  # at that δ


class StepEquation(NamedTuple):
    """The increment δ = uⁿ − uⁿ⁻¹ solves, with θ = 1 − σ and v = u^{n,σ} = u + θδ,

        Σᵢ Aᵢ (slopeᵢ δ + knownᵢ) + Σⱼ factorⱼ Nⱼ(v) + carried = load(middle),

    and u + δ has the boundary values of `end`. `slopes`, `known` and `factors` each have two rows,
    p and q, which stand for p + κ q.
    """

    slopes: Array
    known: Array
    factors: Array
    carried: Array | None  # what the nonlinear terms remember, on the mesh
    kappa: float  # a first guess
    theta: float
    u: Array
    guess: Guess | None
    middle: Instant
    end: Instant
    peak: float  # the greatest ‖u‖ so far; what has decayed far below it needs fewer digits

    def mapped(self, change: Map) -> "StepEquation":
        """Return the same equation in other coordinates."""
        return self._replace(u=change(self.u), known=change(self.known))

    def solution(self, kappa: float, delta: Array) -> "Solution":
        """Return this κ and δ, with what each operator then acts on."""
        at_kappa = np.array((1.0, kappa))
        slopes = at_kappa.dot(self.slopes)
        operands = at_kappa.dot(self.known.reshape(2, -1)).reshape(self.known.shape[1:])
        operands += slopes[:, None] * delta
        return Solution(kappa, delta, slopes, operands)


class Solution(NamedTuple):
    """A step's κ and δ come with the operands, from which its residual is formed."""

    kappa: float
    delta: Array
    slopes: Array
    operands: Array  # slopeᵢ δ + knownᵢ, a row for each operator
    nonlinear_load: Array | None = None  # the nonlinear terms, moved to the right side


class BlockEquation(NamedTuple):
    """A block has linear terms only. In each of its steps n,

        Σᵢ Aᵢ Σₗ weights[n, i, l] (Σ_{j ≤ n} laws[n, l, j] δⱼ + known[n, l]) = load(middles[n]),

    for the operators i and the laws l. After n, `weights` has an axis for p + κ q.
    """

    weights: Array
    laws: Array
    known: Array
    theta: float
    u: Array  # before the first step
    middles: Instant
    ends: Instant
    peak: float

    @property
    def slopes(self) -> Array:
        """These multiply each step's own increment, as in a `StepEquation`."""
        own = self.laws.diagonal(axis1=0, axis2=2).T
        return np.asarray(np.vecdot(self.weights, own[:, None, None]))


class Solutions(NamedTuple):
    """The solutions of successive steps have a row for each."""

    kappa: Array
    norm: Array  # ‖u‖
    peak: Array
    delta: Array
    u: Array
    operands: Array
    load: Array  # the weights of the load's vectors
    nonlinear_load: Array | None = None  # of a step alone

    def cut(self, count: int) -> "Solutions":
        """Return those of the first few steps."""
        *by_step, nonlinear_load = self
        return Solutions._make([*(rows[:count] for rows in by_step), nonlinear_load])

    def mapped(self, change: Map) -> "Solutions":
        """Return the same solutions in other coordinates."""
        delta, u, operands = map(change, (self.delta, self.u, self.operands))
        return self._replace(delta=delta, u=u, operands=operands)


class Coordinates:
    """A solver's coordinates hold for one moment: they change whenever its basis does.

    Whoever keeps arrays keeps their Coordinates too, and asks it to bring them up to date.
    """

    def __init__(self) -> None:
        self._next: tuple[Map, Coordinates] | None = None

    def succeed(self, change: Map) -> "Coordinates":
        """Return the next coordinates, into which `change` takes rows from these."""
        self._next = change, Coordinates()
        return self._next[1]

    def update(self, rows: Array) -> Array:
        """Return rows in these coordinates in the newest ones, through every change since."""
        link = self._next
        while link is not None:
            change, successor = link
            rows, link = change(rows), successor._next
        return rows


class Projection(Protocol):
    """A block's steps are taken in turn in a small basis, and checked afterwards."""

    count: int  # how many of the steps it can take

    def solve_next(
        self, u: Array, middle: Instant, rule: Rule, guess: float
    ) -> tuple[float, Array, float]:
        """Return κ and δ of the step from u, and M(u + θδ) if that is known, or else κ."""

    def checked(self) -> Solutions | None:
        """Return the steps before the first whose residual is too large, if there are any."""


class Solver(Protocol):
    """A solver holds the operators and the load. Vectors are in its present coordinates."""

    @property
    def coordinates(self) -> Coordinates:
        """These are the present coordinates. Any solve may replace them."""

    @property
    def block_size(self) -> int:
        """The laws are best split for so many steps at once."""

    @property
    def has_a_small_basis(self) -> bool:
        """The solver can `project` only while this is true."""

    def poll(self, steps: int) -> None:
        """Raise if the job is to stop. So many steps were solved since the last poll."""

    def initial(self) -> Array:
        """Return u₀ in the present coordinates."""

    def solve(self, equation: StepEquation, rule: Rule) -> Solution:
        """Solve to tolerance. The result is in the coordinates that hold afterwards."""

    def project(self, equation: BlockEquation, kappas: Array | None) -> Projection:
        """Pose a block in the basis as it stands. If its κ are given, take the steps at once."""

    def load_weights(self, instant: Instant) -> Array:
        """Return the gᵢ(t) in load(t) = Σ gᵢ(t) vᵢ."""

    def kirchhoff(self, u: Array, instant: Instant) -> float:
        """Return M(u, t)."""

    def kirchhoff_of_rows(self, u: Array, instants: Instant) -> Array:
        """Return M(u, t) for each row of u and its instant."""

    def nonlinear(self, operator: int, u: Array, instant: Instant) -> Array:
        """Return N(u, t), on the mesh."""

    def norm(self, u: Array) -> Any:
        """Return ‖u‖, of one vector or of each row."""

    def gradient_product(self, u: Array, v: Array) -> Any:
        """Return (∇u, ∇v), of one pair of vectors or of each pair of rows."""
