"""What time does to u in a term: it takes its value, a Caputo derivative, or a convolution.

A law begins a `Past`, which splits each step into L u(t_{n−σ}) ≈ slope · δ + known.
"""

from dataclasses import dataclass

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import StepError
from app.base.instant import START, Course, Instant
from app.stepping.compressed import history_for, restored
from app.stepping.grids import Interval
from app.stepping.integrator import Integrator
from app.stepping.kernels import Kernel
from app.stepping.past import Past


@dataclass(frozen=True)
class Value:
    """u^{n,σ} = (1 − σ) uⁿ + σ uⁿ⁻¹, the paper's (3.11)."""

    def typical_rate(self, end: float) -> float:
        """How large L u is beside u, over a run."""
        return 1.0

    def begin(self, integrator: Integrator, start: Array) -> Past:
        return _Present(integrator.theta)


@dataclass(frozen=True)
class Caputo:
    """D^α u, by the integrator's rule."""

    alpha: float

    def typical_rate(self, end: float) -> float:
        return float(end**-self.alpha)

    def begin(self, integrator: Integrator, start: Array) -> Past:
        return integrator.derivative.begin(self.alpha, integrator.theta, len(start))


@dataclass(frozen=True, eq=False)
class Convolution:
    """∫₀ᵗ b(t − τ) g(τ) u(τ) dτ, by the scheme's memory rule. b is the sum of the kernels."""

    kernels: tuple[Kernel, ...]
    course: Course | None = None  # g, for an operator that changes in time

    def typical_rate(self, end: float) -> float:
        """It shares its operator with a term that sets the scale."""
        return 0.0

    def begin(self, integrator: Integrator, start: Array) -> Past:
        return _Memory(self, integrator, start)


type Law = Value | Caputo | Convolution
VALUE = Value()


class _Present(Past):
    def __init__(self, theta: float) -> None:
        self.theta = theta

    def split(self, interval: Interval, u: Array) -> tuple[float, Array]:
        return self.theta, u


class _Memory(Past):
    def __init__(self, law: Convolution, integrator: Integrator, start: Array) -> None:
        self.course, self.scheme, self.theta = law.course, integrator.scheme, integrator.theta
        first, compress = self._g(START) * start, integrator.derivative.compress
        self.histories = [history_for(kernel, first, compress) for kernel in law.kernels]

    def _g(self, instant: Instant) -> float:
        return self.course(instant) if self.course else 1.0

    def split(self, interval: Interval, u: Array) -> tuple[float, Array]:
        last = self.course(interval.at(0)) * u if self.course else u
        known, weight = self.scheme.memory(self.histories, last, interval, self.theta)
        if not np.isfinite(weight):
            raise StepError("the memory kernel is NaN or overflows.")
        if self.course:
            weight *= self.course(interval.at(self.theta))
        return weight * self.theta, known + weight * u

    def accept(self, interval: Interval, u: Array, delta: Array) -> None:
        piece = self.scheme.closed_memory(interval)
        row = self.course(interval.at(1)) * u if self.course else u
        for history in self.histories:
            history.append(piece, row)

    def transform(self, change: Map) -> None:
        for history in self.histories:
            history.transform(change)

    def snapshot(self) -> Record:
        return {str(place): history.snapshot() for place, history in enumerate(self.histories)}

    def restore(self, record: Record) -> None:
        self.histories = [
            restored(history.kernel, record[str(place)])
            for place, history in enumerate(self.histories)
        ]
