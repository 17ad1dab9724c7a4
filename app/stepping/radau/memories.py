"""The convolution ∫₀ᵗ k(t − τ) v(τ) dτ at the stages of a step, and what it keeps of the past.

For k = Σ wⱼ exp(−λⱼ t) the modes yⱼ′ = −λⱼ yⱼ + v give Σ wⱼ yⱼ. Radau IIA is applied to them, and
they drop out. With G = τA·v, the integrals of v up to the stages, and Rⱼ = (I + τλⱼA)⁻¹,

    k ∗ v at the stages = W G + Σ wⱼ Rⱼ 1 yⱼ,    W = Σ wⱼ Rⱼ,    yⱼ ← last row of Rⱼ (1 yⱼ + G).
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.instant import JUST_AFTER_ZERO
from app.base.quadrature import tanh_sinh
from app.stepping import ladder
from app.stepping.history import ExponentialRows, ModeRows, Split
from app.stepping.kernels import Exponentials, General, Kernel, Power, time_since
from app.stepping.ladder import SLOW, SPACING
from app.stepping.radau.tableau import Radau

# A mode with λτ above QUASI_STEADY is v/λ − v′/λ² + v″/λ³ to 1e-12. So the three highest rungs
# stand for all the faster ones, whose sum falls below round-off within FAST_RUNGS more.
QUASI_STEADY, TOP, FAST_RUNGS = 1e4, 3, 100
SLACK = 6  # rungs that are kept beyond need, so that the ladder seldom moves
REMEMBERED = 256  # tables: the amounts, later passes and later doses take the same steps
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(24)  # for degree 8 times a kernel


class _Tables(NamedTuple):
    """What the modes do in a step."""

    own: Array  # W
    of_modes: Array  # wⱼ Rⱼ 1, in a column for each mode
    fading: Array  # the last entry of Rⱼ 1
    gains: Array  # the last row of Rⱼ


def _tabulate(rule: Radau, length: float, weights: Array, rates: Array) -> _Tables:
    """Return the tables. A slow mode's are formed from Rⱼ − I, which keeps its digits."""
    products = length * rates[:, None] * rule.eigenvalues
    is_slow = np.abs(length * rates[:, None]) < 1
    rests = np.where(is_slow, -products, 1) / (1 + products)
    of_ones = (rests * rule.to_eigenvectors.sum(axis=1) @ rule.from_eigenvectors.T).real + is_slow
    gains = (rests * rule.from_eigenvectors[-1] @ rule.to_eigenvectors).real + is_slow * rule.last
    own = rule.function(weights @ (rests + is_slow))
    return _Tables(own, weights * of_ones.T, of_ones[:, -1:].copy(), gains)


class _Modes(ModeRows, ABC):
    """A sum of exponentials keeps one row for each."""

    def __init__(self, count: int, size: int) -> None:
        self.rows = np.zeros((count, size))

    @abstractmethod
    def _tables(self, rule: Radau, length: float) -> _Tables: ...

    def split(self, rule: Radau, length: float) -> Split:
        """Return W and what the past adds. The past stays as it is."""
        tables = self._tables(rule, length)
        return Split(tables.own, tables.of_modes @ self.rows)

    def accept(self, rule: Radau, length: float, integrals: Array) -> None:
        """Move on by a step, in which v had these integrals up to the stages."""
        tables = self._tables(rule, length)
        for rows, own in zip(*map(ladder.in_columns, (self.rows, integrals)), strict=True):
            rows *= tables.fading
            rows += tables.gains @ own


class _Exponentials(_Modes, ExponentialRows):
    def __init__(self, kernel: Exponentials, size: int) -> None:
        super().__init__(len(kernel.rates), size)
        self.kernel = kernel

    def _tables(self, rule: Radau, length: float) -> _Tables:
        return _of_exponentials(rule, length, self.kernel)


@lru_cache(maxsize=REMEMBERED)
def _of_exponentials(rule: Radau, length: float, kernel: Exponentials) -> _Tables:
    return _tabulate(rule, length, kernel.weights, kernel.rates)


class _Ladder(_Modes):
    """A power has endless modes. Those between the slow and the quasi-steady ones are kept."""

    def __init__(self, kernel: Power, size: int) -> None:
        super().__init__(0, size)
        self.kernel, self.lowest, self.age, self.last_length = kernel, 0, 0.0, 0.0

    def _tables(self, rule: Radau, length: float) -> _Tables:
        return _of_a_ladder(rule, length, self.kernel, self.lowest, len(self.rows) - len(SLOW))

    def split(self, rule: Radau, length: float) -> Split:
        if not self.age:
            return Split(_of_a_power(rule, length, self.kernel), np.zeros(1))
        self._lower(self.age + length)
        if (lacking := _rung_above(QUASI_STEADY / length) - self._highest) > 0:
            faster = _quasi_steady(lacking + SLACK // 2) @ self.rows[-TOP:]
            self.rows = np.concatenate([self.rows, faster])
        return super().split(rule, length)

    def accept(self, rule: Radau, length: float, integrals: Array) -> None:
        needed = _rung_above(QUASI_STEADY / min(length, self.last_length or length))
        if not self.age:
            self.lowest = -_rung_above(length)
            self.rows = np.zeros((len(SLOW) + needed - self.lowest + 1, self.rows.shape[1]))
        super().accept(rule, length, integrals)
        self.age, self.last_length = self.age + length, length
        if (spare := self._highest - needed) > SLACK:
            self.rows = self.rows[:-spare]

    @property
    def _highest(self) -> int:
        return self.lowest + len(self.rows) - len(SLOW) - 1

    def _lower(self, age: float) -> None:
        """Add rungs until the slow nodes can be interpolated over a past this long."""
        if (lacking := self.lowest + _rung_above(age)) > 0:
            slow, rungs = self.rows[: len(SLOW)], self.rows[len(SLOW) :]
            added = lacking + SLACK // 2
            self.rows = np.concatenate([ladder.spawning(added) @ slow, rungs])
            self.lowest -= added

    def snapshot(self) -> Record:
        place = {"lowest": self.lowest, "age": self.age, "last_length": self.last_length}
        return super().snapshot() | place

    def restore(self, record: Record) -> None:
        super().restore(record)
        self.lowest, self.age = record["lowest"], record["age"]
        self.last_length = record["last_length"]


def _rung_above(rate: float) -> int:
    return math.ceil(math.log(rate) / SPACING)


def _of_a_power(rule: Radau, length: float, kernel: Power) -> Array:
    """Return W, which summed over all modes is weight · Γ(1 − β) · (τA)^−β."""
    factor = kernel.weight * math.gamma(1 - kernel.beta)
    return rule.function(factor * (length * rule.eigenvalues) ** -kernel.beta)


@lru_cache(maxsize=REMEMBERED)
def _of_a_ladder(rule: Radau, length: float, kernel: Power, lowest: int, rungs: int) -> _Tables:
    rates, weights = ladder.modes_of(kernel, lowest, rungs)
    weights[-TOP:] += weights[-1] * _fast_weights(kernel.beta)
    return _tabulate(rule, length, weights, rates)._replace(own=_of_a_power(rule, length, kernel))


@lru_cache(maxsize=REMEMBERED)
def _quasi_steady(rungs: int, power: int = 1) -> Array:
    """Return the matrix from the top rungs to so many above, as λ^−power × a parabola in 1/λ."""
    known, wanted = (np.exp(-SPACING * k) for k in (np.arange(1 - TOP, 1), np.arange(rungs) + 1))
    at_known, at_wanted = (x[:, None] ** (power + np.arange(TOP)) for x in (known, wanted))
    return np.asarray(at_wanted @ np.linalg.inv(at_known), dtype=float)


@cache
def _fast_weights(beta: float) -> Array:
    """Return the weights of all rungs above the highest, over its own, put on the top three."""
    weights = np.exp(beta * SPACING * np.arange(1, FAST_RUNGS + 1))
    return np.asarray(weights @ _quasi_steady(FAST_RUNGS, power=2))  # Rⱼ 1 falls like 1/λ too


class _EveryStep:
    """Any other kernel is integrated against the polynomials of v, which are all kept."""

    def __init__(self, kernel: Callable[[Array], Array], size: int) -> None:
        self.kernel, self.rows, self.lengths = kernel, np.zeros((0, size)), np.zeros(0)
        self._stages = 0  # of the steps that are held

    def split(self, rule: Radau, length: float) -> Split:
        """Return W and what the past adds. The past stays as it is."""
        ahead = length * rule.nodes
        own = [self._near(rule.stages, length, c, 0.0) for c in rule.nodes]
        slopes = np.array(own) @ rule.coefficients(fresh=True) @ rule.inverse / length
        if not len(self.lengths):
            return Split(slopes, np.zeros(1))
        moments = [self._moments(time_since(self.lengths) + time).ravel() for time in ahead]
        return Split(slopes, np.array(moments) @ self.rows[: len(moments[0])])

    def _moments(self, gaps: Array) -> Array:
        """Return ∫ k Pₘ over each past step, which ended so long ago. Pₘ is Legendre's."""
        lengths, degree = self.lengths[:, None], self._stages - 1
        values = self.kernel(gaps[:, None] + lengths * (1 - _POINTS) / 2) * _WEIGHTS * lengths / 2
        moments = values @ np.polynomial.legendre.legvander(_POINTS, degree)
        for j in (gaps < self.lengths / 2).nonzero()[0]:
            moments[j] = self._near(self._stages, self.lengths[j], 1.0, gaps[j])
        return np.asarray(moments)

    def _near(self, count: int, length: float, share: float, gap: float) -> Array:
        """Return ∫ k Pₘ over the first share of one step, where the kernel may be singular."""
        back, _, weights = tanh_sinh(4)
        times = gap + share * length * back
        terms = np.where(times > JUST_AFTER_ZERO, share * length * weights * self.kernel(times), 0)
        places = 2 * share * (1 - back) - 1
        return np.asarray(terms @ np.polynomial.legendre.legvander(places, count - 1))

    def accept(self, rule: Radau, length: float, integrals: Array) -> None:
        """Keep the Legendre coefficients of v in this step, in room that doubles."""
        self._stages, self.lengths = rule.stages, np.append(self.lengths, length)
        if (held := self._held) > len(self.rows):
            self.rows = np.pad(self.rows, ((0, held), (0, 0)))
        to_legendre = rule.coefficients(fresh=True) @ rule.inverse / length
        self.rows[held - rule.stages : held] = to_legendre @ integrals

    @property
    def _held(self) -> int:
        return self._stages * len(self.lengths)

    def transform(self, change: Map) -> None:
        """Move the rows into other coordinates."""
        self.rows = change(self.rows[: self._held])

    def snapshot(self) -> Record:
        """Return all that is kept. Arrays under "rows" are in the solver's coordinates."""
        return {"rows": self.rows[: self._held], "lengths": self.lengths, "stages": self._stages}

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        self.rows, self.lengths, self._stages = record["rows"], record["lengths"], record["stages"]


type Memory = _Modes | _EveryStep


def memory_for(kernel: Kernel, size: int) -> Memory:
    """Return the cheapest memory for this kernel, with an empty past."""
    match kernel:
        case Exponentials():
            return _Exponentials(kernel, size)
        case Power(weight, beta) if beta <= 0:
            return _EveryStep(lambda times: weight * times**-beta, size)
        case Power():
            return _Ladder(kernel, size)
        case General():
            return _EveryStep(kernel.function, size)
