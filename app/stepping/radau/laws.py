"""The laws in time at the stages of a step: L u = slopes · (U − uⁿ⁻¹) + known."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import StepError
from app.base.instant import Instant, TimeFactor
from app.stepping.history import Split
from app.stepping.kernels import Kernel, Power, as_stored
from app.stepping.laws import Caputo, Convolution, Law, Relaxation, Value, needs_initial_rate
from app.stepping.radau.memories import memory_for
from app.stepping.radau.tableau import Radau


class StageLaw:
    """This law takes u itself. The others remember their past, under each of some kernels."""

    def __init__(self, kernels: Sequence[Kernel] = (), size: int = 0) -> None:
        self.kernels = kernels
        self.memories = [memory_for(kernel, size) for kernel in kernels]

    def split(self, rule: Radau, length: float, instants: Instant, u: Array) -> Split:
        """Return the law at the stages of the coming step, which starts from u."""
        return Split(rule.identity, u)

    def accept(
        self, rule: Radau, length: float, instants: Instant, u: Array, increments: Array
    ) -> None:
        """Remember a step that started from u."""
        return

    def transform(self, change: Map) -> None:
        """Move the rows that are kept into other coordinates."""
        for memory in self.memories:
            memory.transform(change)

    def snapshot(self) -> Record:
        """Return all that is kept. Arrays under "rows" are in the solver's coordinates."""
        return {str(place): memory.snapshot() for place, memory in enumerate(self.memories)}

    def restore(self, record: Record) -> None:
        """Go on from a snapshot."""
        for place, kernel in enumerate(self.kernels):
            own = record[str(place)]
            self.memories[place] = memory_for(as_stored(kernel, own), 0)
            self.memories[place].restore(own)


class _Derivative(StageLaw):
    """This is k ∗ u′, where the integrals of u′ are the increments. Without a kernel it is u′."""

    def split(self, rule: Radau, length: float, instants: Instant, u: Array) -> Split:
        if not self.memories:
            return Split(rule.inverse / length, np.zeros(1))
        own, known = zip(*(memory.split(rule, length) for memory in self.memories), strict=True)
        return Split(sum(own[1:], own[0]), sum(known[1:], known[0]))

    def accept(
        self, rule: Radau, length: float, instants: Instant, u: Array, increments: Array
    ) -> None:
        for memory in self.memories:
            memory.accept(rule, length, increments)


class _OfTheRate(_Derivative):
    """An order above 1 is the order one lower, of the rates u′ = (τA)⁻¹ (U − uⁿ⁻¹)."""

    def __init__(self, kernels: Sequence[Kernel], rate: Array) -> None:
        super().__init__(kernels, len(rate))
        self.rate = rate

    def split(self, rule: Radau, length: float, instants: Instant, u: Array) -> Split:
        slopes, known = super().split(rule, length, instants, self.rate)
        known = known - np.outer(slopes.sum(axis=1), self.rate)
        return Split(slopes @ rule.inverse / length, known)

    def accept(
        self, rule: Radau, length: float, instants: Instant, u: Array, increments: Array
    ) -> None:
        rates = rule.inverse @ increments / length
        super().accept(rule, length, instants, self.rate, rates - self.rate)
        self.rate = rates[-1]

    def transform(self, change: Map) -> None:
        super().transform(change)
        self.rate = change(self.rate)

    def snapshot(self) -> Record:
        return super().snapshot() | {"rate": {"rows": self.rate[None]}}

    def restore(self, record: Record) -> None:
        super().restore(record)
        (self.rate,) = record["rate"]["rows"]


class _Convolution(StageLaw):
    """This is b ∗ (g u), where the integrals of g u up to the stages are τA g U."""

    def __init__(self, kernels: Sequence[Kernel], size: int, g: TimeFactor | None) -> None:
        super().__init__(kernels, size)
        self.time_factor = g

    def _integrating(self, rule: Radau, length: float, instants: Instant) -> Array:
        return length * rule.matrix * (self.time_factor(instants) if self.time_factor else 1.0)

    def split(self, rule: Radau, length: float, instants: Instant, u: Array) -> Split:
        own, known = zip(*(memory.split(rule, length) for memory in self.memories), strict=True)
        slopes = sum(own) @ self._integrating(rule, length, instants)
        if not np.isfinite(slopes).all():
            raise StepError("the memory kernel is NaN or overflows.")
        return Split(slopes, sum(known) + slopes.sum(axis=1)[:, None] * u)

    def accept(
        self, rule: Radau, length: float, instants: Instant, u: Array, increments: Array
    ) -> None:
        integrals = self._integrating(rule, length, instants) @ (u + increments)
        for memory in self.memories:
            memory.accept(rule, length, integrals)


def stage_law(law: Law, size: int, rate: Callable[[], Array] | None = None) -> StageLaw:
    """Return the law before any step, for rows of this size. `rate` gives u′(0), if not 0."""
    match law:
        case Value():
            return StageLaw()
        case Caputo(alpha) if needs_initial_rate(law):
            return _OfTheRate(_of_caputo(alpha - 1), rate() if rate else np.zeros(size))
        case Caputo(alpha):
            return _Derivative(_of_caputo(alpha), size)
        case Relaxation(kernels):
            return _Derivative(kernels, size)
        case Convolution(kernels, time_factor):
            return _Convolution(kernels, size, time_factor)


def _of_caputo(alpha: float) -> list[Kernel]:
    return [Power(1 / math.gamma(1 - alpha), alpha)] if alpha < 1 else []
