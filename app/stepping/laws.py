"""What time does to u in a term: it takes its value, a derivative, or a convolution.

A law begins a `LawState`, which splits L u(t_{n−σ}) into a known part and the increments' part.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import StepError
from app.base.instant import START, TimeFactor
from app.stepping.compressed import history_for, restored
from app.stepping.grids import Intervals
from app.stepping.history import LawState, Split
from app.stepping.kernels import Exponentials, Kernel, Power
from app.stepping.schemes import Integrator


@dataclass(frozen=True)
class Value:
    """The law takes u^{n,σ} = (1 − σ) uⁿ + σ uⁿ⁻¹, the paper's (3.11)."""

    def typical_rate(self, end: float) -> float:
        """Return 1. A law's typical rate is how large L u is beside u, over a run."""
        return 1.0

    def begin(self, integrator: Integrator, start: Array) -> LawState:
        """Return a state that keeps nothing, as u^{n,σ} = uⁿ⁻¹ + θ δⁿ."""
        return _Present(integrator.theta)


@dataclass(frozen=True)
class Caputo:
    """The law takes D^α u, by the integrator's rule."""

    alpha: float

    @property
    def order(self) -> float:
        """Under a load, u starts like t to this power."""
        return self.alpha

    def typical_rate(self, end: Any) -> Any:
        """Return T^(−α), the size of D^α u beside a u that changes over the whole run."""
        return end**-self.alpha

    def begin(self, integrator: Integrator, start: Array) -> LawState:
        """Return the rule's state before any step. D^α sees only increments, and not u₀."""
        return integrator.derivative.begin(self.alpha, integrator.theta, len(start))


@dataclass(frozen=True, eq=False)
class Convolution:
    """The law takes ∫₀ᵗ b(t − τ) g(τ) u(τ) dτ by the scheme's rule. b is the kernels' sum."""

    kernels: tuple[Kernel, ...]
    time_factor: TimeFactor | None = None  # g, for an operator that changes in time

    def typical_rate(self, end: float) -> float:
        """Return 0, since it shares its operator with a term that sets the scale."""
        return 0.0

    def begin(self, integrator: Integrator, start: Array) -> LawState:
        """Return a state with one history for each kernel, which starts from g(0) u₀."""
        return _Memory(self, integrator, start)


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The law takes ∫₀ᵗ k(t − τ) u′(τ) dτ, where k is the kernels' sum. It needs Radau's method."""

    kernels: tuple[Power | Exponentials, ...]
    order: float  # of the Caputo derivative whose steps suit it
    is_bounded: bool  # then u jumps with its load, unless another derivative holds it back

    def typical_rate(self, end: Any) -> Any:
        """Return the mean of k over the run, which for Caputo's kernel is about T^(−α)."""
        return sum(kernel.mean(end) for kernel in self.kernels)

    def begin(self, integrator: Integrator, start: Array) -> LawState:
        """Raise, as the paper's schemes have no rule for it."""
        raise AssertionError("a case with a kernel takes Radau's method")


Derivative = Caputo | Relaxation  # a plain union, which isinstance takes
type Law = Value | Derivative | Convolution
VALUE = Value()


def needs_initial_rate(law: Law) -> bool:
    """Return whether the law is a derivative of an order above 1, which starts from u′(0) too."""
    return isinstance(law, Caputo) and law.alpha > 1


@lru_cache(maxsize=64)
def _midpoints(steps: int, theta: float) -> Array:
    """Return the matrix from the increments δⱼ to u^{n,σ} − u."""
    return np.tri(steps, k=-1) + theta * np.eye(steps)


class _Present(LawState):
    """The value keeps nothing of the past."""

    def __init__(self, theta: float) -> None:
        self.theta = theta

    def split(self, intervals: Intervals, u: Array) -> Split:
        return Split(_midpoints(len(intervals), self.theta), u)


class _Memory(LawState):
    """A convolution keeps a history for each kernel, of rows g uⁿ. A step's own is g u^{n,σ}."""

    def __init__(self, law: Convolution, integrator: Integrator, start: Array) -> None:
        self.time_factor = law.time_factor
        self.scheme, self.theta = integrator.scheme, integrator.theta
        first = self.time_factor(START) * start if self.time_factor else start
        compress = integrator.derivative.compress
        self.histories = [history_for(kernel, first, compress) for kernel in law.kernels]

    def split(self, intervals: Intervals, u: Array) -> Split:
        known, weights = self.scheme.memory(self.histories, intervals, self.theta)
        if not np.isfinite(weights).all():
            raise StepError("the memory kernel is NaN or overflows.")
        steps, coming = len(intervals), weights[:, 1:]
        own, of_ends = coming.diagonal(), coming * _midpoints(steps, 0)
        if self.time_factor:
            own = own * self.time_factor(intervals.at(self.theta))
            of_ends = np.where(of_ends, of_ends * self.time_factor(intervals.at(1)), 0.0)
        slopes = of_ends @ _midpoints(steps, 1) + own[:, None] * _midpoints(steps, self.theta)
        of_u = of_ends.sum(axis=1) + own
        of_last_row = weights[:, :1] * self.histories[0].last_row
        return Split(slopes, known + of_last_row + of_u[:, None] * u)

    def accept(self, intervals: Intervals, u: Array, deltas: Array) -> None:
        pieces = self.scheme.closed_memory(intervals)
        rows = (self.time_factor(intervals.at(1)) * u.T).T if self.time_factor else u
        for history in self.histories:
            history.append(pieces, rows)

    def transform(self, change: Map) -> None:
        for history in self.histories:
            history.transform(change)

    def snapshot(self) -> Record:
        return {str(place): history.snapshot() for place, history in enumerate(self.histories)}

    def restore(self, record: Record) -> None:
        for place, history in enumerate(self.histories):
            self.histories[place] = restored(history.kernel, record[str(place)])
