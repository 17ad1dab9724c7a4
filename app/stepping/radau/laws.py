"""The laws in time at the stages of a step: L u = slopes · (U − uⁿ⁻¹) + known."""

import math
from collections.abc import Sequence

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import StepError
from app.base.instant import Instant, TimeFactor
from app.stepping.history import Split
from app.stepping.kernels import Kernel, Power
from app.stepping.laws import Caputo, Convolution, Law, Value
from app.stepping.radau.memories import memory_for
from app.stepping.radau.tableau import Radau


class StageLaw:
    """This law takes u itself. The others remember their past, under each of some kernels."""

    def __init__(self, kernels: Sequence[Kernel] = (), size: int = 0) -> None:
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
        for place, memory in enumerate(self.memories):
            memory.restore(record[str(place)])


class _Derivative(StageLaw):
    """D^α u is the convolution of t^−α / Γ(1 − α) with u′, whose integrals are the increments."""

    def __init__(self, alpha: float, size: int) -> None:
        super().__init__([Power(1 / math.gamma(1 - alpha), alpha)] if alpha < 1 else [], size)

    def split(self, rule: Radau, length: float, instants: Instant, u: Array) -> Split:
        if self.memories:
            return self.memories[0].split(rule, length)
        return Split(rule.inverse / length, np.zeros(1))

    def accept(
        self, rule: Radau, length: float, instants: Instant, u: Array, increments: Array
    ) -> None:
        for memory in self.memories:
            memory.accept(rule, length, increments)


class _Convolution(StageLaw):
    """b ∗ (g u), where the integrals of g u up to the stages are τA g U."""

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


def stage_law(law: Law, size: int) -> StageLaw:
    """Return the law before any step, for rows of this size."""
    match law:
        case Value():
            return StageLaw()
        case Caputo(alpha):
            return _Derivative(alpha, size)
        case Convolution(kernels, time_factor):
            return _Convolution(kernels, size, time_factor)
