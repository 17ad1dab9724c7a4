"""What a scheme asks of the space that its coefficients live in."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from app.base.arrays import Array
from app.base.instant import Instant

type Map = Callable[[Array], Array]
type Response = Callable[[float], float]
"""The Kirchhoff coefficient of u + θδ, where δ solves a step's equation for a given k."""
type Rule = Callable[[Response, float], float]
"""Chooses k, from the response and a first guess."""


class Equation(NamedTuple):
    """One step, for the increment δ, with v = u + θδ:

        Mass (c δ + past) + Stiffness (k v − memory) + Fixed v = load(middle),

    and u + δ equal to the boundary values at `end`. `peak` is the greatest ‖u‖ so far: a solution
    that has decayed far below it need not be solved for to as many digits.
    """

    c: float
    k: float
    theta: float
    u: Array
    past: Array
    memory: Array
    middle: Instant
    end: Instant
    peak: float

    def mapped(self, change: Map) -> "Equation":
        return self._replace(u=change(self.u), past=change(self.past), memory=change(self.memory))

    def solution(self, k: float, delta: Array) -> "Solution":
        v = self.u + self.theta * delta
        return Solution(k, delta, self.c * delta + self.past, k * v - self.memory, v)


class Solution(NamedTuple):
    """A solved step, with the three vectors that Mass, Stiffness and Fixed act on."""

    k: float
    delta: Array
    rate: Array
    potential: Array
    v: Array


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
            rows, link = link[0](rows), link[1]._next
        return rows


class Space(Protocol):
    @property
    def coordinates(self) -> Coordinates: ...

    def initial(self) -> Array: ...

    def solve(self, equation: Equation, rule: Rule) -> Solution:
        """Solve to tolerance. The result is in the coordinates that hold afterwards."""
        ...

    def kirchhoff(self, u: Array, instant: Instant) -> float: ...

    def norm(self, u: Array) -> float:
        """The L² norm."""
        ...

    def energy(self, u: Array, v: Array) -> float:
        """∫ a ∇u·∇v."""
        ...
