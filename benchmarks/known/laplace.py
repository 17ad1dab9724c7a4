"""Layered bodies in one dimension, solved in the Laplace domain and inverted by Talbot's rule.

Nothing here uses the solver. In each layer, ρ (z û − z u₀ / s) + q û + (v û − a û′)′ = 0 with
z = s^α, so û is a constant and two exponentials, or their cylindrical or spherical kin.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import mpmath as mp

type Number = Any
type Transform = Callable[[Number], dict[str, Number]]
type Answer = Callable[[float], dict[str, float]]

NUDGE = mp.mpf("1e-25")  # of a layer, for a slope. It needs 50 digits
DIGITS = 20  # of the arithmetic. About half of them are right, and fewer after a sharp delay


def inverted(transform: Transform, digits: int = DIGITS) -> Answer:
    transform = cache(transform)

    @cache
    def answer(t: float) -> dict[str, float]:
        with mp.workdps(digits):
            return {
                name: float(mp.invertlaplace(lambda s, name=name: transform(s)[name], t))
                for name in transform(mp.mpf(1))
            }

    return answer


@dataclass(frozen=True)
class Layer:
    end: float
    a: float = 1.0
    initial: float = 0.0
    reaction: float = 0.0
    velocity: float = 0.0
    partition: float = 1.0
    resistance: float = 0.0  # of the contact with the next layer
    derivative: Callable[[Number], Number] | None = None  # Σ ρₖ s^αₖ, if it is not s^α
    forced: Callable[[Number, Number], Number] | None = None  # what data add to û(s, x), anyhow


class End(NamedTuple):
    """of_value · u + of_inflow · inflow = given, a constant. A bath has a volume instead."""

    of_value: float
    of_inflow: float
    given: float = 0.0
    bath: float = 0.0


def value(given: float) -> End:
    return End(1, 0, given)


def inflow(given: float) -> End:
    return End(0, 1, given)


def transfer(h: float, ambient: float = 0.0) -> End:
    return End(h, 1, h * ambient)


@dataclass(frozen=True)
class Body:
    """With a `dimension` of 2 or 3 it is a disk or a ball, and its first end is the centre."""

    alpha: float
    layers: list[Layer]
    ends: tuple[End, End]
    probes: dict[str, float]
    dimension: int = 1
    names: tuple[str, str] = ("xmin", "xmax")
    memory: Callable[[Number], Number] = lambda s: 0

    def __call__(self, s: Number) -> dict[str, Number]:
        weights = mp.lu_solve(*self._equations(s))
        solved = mp.matrix([[*weights, 1]]).T

        def at(x: float) -> Number:
            number = next(i for i, layer in enumerate(self.layers) if x <= layer.end)
            return self._state(s, number, x) * solved

        found = {f"probe_{name}": at(x)[0] for name, x in self.probes.items()}
        for name, x, sign in zip(self.names, (0, self.layers[-1].end), (1, -1), strict=True):
            if x > 0 or self.dimension == 1:
                found[f"inflow_{name}"] = sign * self._area(x) * at(x)[1]
                found[f"amount_{name}"] = found[f"inflow_{name}"] / s**self.alpha
        return found

    def _area(self, x: float) -> Number:
        return (1, 2 * mp.pi * x, 4 * mp.pi * x**2)[self.dimension - 1]

    def _equations(self, s: Number) -> tuple[Number, Number]:
        """Each row is a condition on the layers' weights, with a last entry for the constant."""
        last = len(self.layers) - 1
        rows = [self._end(s, self.ends[1], last, self.layers[last].end, -1)]
        if self.dimension == 1:
            rows.append(self._end(s, self.ends[0], 0, 0, 1))
        else:  # the second solution is infinite at the centre
            rows.append(mp.eye(2 * last + 3)[1, :])
        for number, (inner, outer) in enumerate(pairwise(self.layers)):
            left, right = (self._state(s, number + side, inner.end) for side in (0, 1))
            jump = left[0, :] / inner.partition - right[0, :] / outer.partition
            rows += [left[1, :] - right[1, :], jump - inner.resistance * left[1, :]]
        system = mp.matrix([list(row / mp.norm(row[0, : row.cols - 1])) for row in rows])
        return system[:, : system.rows], -system[:, system.rows]

    def _end(self, s: Number, end: End, number: int, x: float, sign: int) -> Number:
        state = self._state(s, number, x)
        of_inflow = self._area(x) / (end.bath * s**self.alpha) if end.bath else end.of_inflow
        row = end.of_value * state[0, :] + of_inflow * sign * state[1, :]
        row[row.cols - 1] -= end.given / s
        return row

    def _state(self, s: Number, number: int, x: float) -> Number:
        """The rows that give û and the flux along x, from the weights and 1."""
        layer = self.layers[number]
        z = layer.derivative(s) if layer.derivative else s**self.alpha
        a, constant = layer.a * (1 - self.memory(s)), z * layer.initial / s / (z + layer.reaction)
        state = mp.zeros(2, 2 * len(self.layers) + 1)
        state[0, state.cols - 1], state[1, state.cols - 1] = constant, layer.velocity * constant
        if forced := layer.forced:
            state[0, state.cols - 1] += forced(s, mp.mpf(x))
            state[1, state.cols - 1] -= a * mp.diff(lambda y: forced(s, y), x, h=NUDGE * layer.end)
        solutions = self._solutions(number, mp.mpf(x), (z + layer.reaction) / a, layer.velocity / a)
        for column, (u, slope) in enumerate(solutions, 2 * number):
            state[0, column], state[1, column] = u, layer.velocity * u - a * slope
        return state

    def _solutions(self, number: int, x: Number, rate: Number, drift: Number) -> list[Number]:
        """(û, û′) of the one that rises and the one that falls, each about 1 at its greatest."""
        start, end = self.layers[number - 1].end if number else 0, self.layers[number].end
        k = mp.sqrt(rate + drift**2 / 4)
        if self.dimension == 1:
            pairs = (drift / 2 + k, end), (drift / 2 - k, start)
            return [(mp.exp(r * (x - x0)), r * mp.exp(r * (x - x0))) for r, x0 in pairs]
        order, x = mp.mpf(self.dimension - 2) / 2, max(x, mp.mpf("1e-20"))
        kinds = [(mp.besseli, 1, end), (mp.besselk, -1, start)]
        return [
            (bessel(order, k * x) / scale, sign * k * bessel(order + 1, k * x) / scale)
            for bessel, sign, x0 in kinds[: 2 if number else 1]
            if (scale := bessel(order, k * x0) * (x / x0) ** order)
        ]
