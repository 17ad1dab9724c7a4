"""The discrete Caputo derivative, the paper's (3.4) written for increments:

D^α u(t_{n−σ}) ≈ Σ_j c_{n,j} (u^j − u^{j−1}),
    c_{n,j} = (a_{n,j} − b_{n,j} + b_{n,j−1}) / τ_j.

With k(t) = (t_{n−σ} − t)^(−α) / Γ(1 − α) and integrals over [t_{j−1}, t_j], for j < n,

    a_{n,j} = ∫ k dt,    b_{n,j} = 2 / (τ_j + τ_{j+1}) · ∫ k (t − t_{j−1/2}) dt.

a_{n,n} stops at t_{n−σ}, and b_{n,0} = b_{n,n} = 0. This is Alikhanov's L2-1σ formula. The two
integrals are the moments of `kernels.Power`; `_Increments` makes c_{n,j} of them.
"""

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import InputError, StepError
from app.stepping.compressed import history_for, restored
from app.stepping.grids import Intervals, graded
from app.stepping.history import LawState, Pieces, Split
from app.stepping.kernels import Exponentials, Kernel, Power

# The first increment after a jump is not small, however short its step. A parabola through it hands
# its round-off on to the next step, magnified by about the ratio of their lengths, and so on down a
# graded grid. Where the second step would magnify it by more than this, that step is straight.
MOST_MAGNIFICATION = 10
# A user's rule is tried on two grids, up to a time that is not 1, where a wrong power would hide.
_TRIED_STEPS, _TRIED_UNTIL = (32, 256), 0.37
_NEGLIGIBLE = 1e-6  # such an error need not fall
_STALLED = 0.85  # of the coarse grid's error: even an order of 0.1 leaves less on the fine one
_CAUTIOUS_ORDER = 1.0  # for a rule that names none: a lower order adds more steps at a time


class DerivativeRule(Protocol):
    """A rule gives the weights in D^α u(t_{n−σ}) ≈ Σ_j c_{n,j} (u^j − u^{j−1})."""

    @property
    def compress(self) -> bool:
        """If this is true, a power kernel may be replaced by a sum of exponentials."""

    def sigma(self, alpha: float) -> float:
        """Return σ: the equation is posed at t_{n−σ} = t_n − σ τ_n."""

    def order(self, alpha: float) -> float:
        """Return the order of convergence, on a grid that is graded enough."""

    def begin(self, alpha: float, theta: float, size: int) -> LawState:
        """Return the state of D^α before any step, for θ = 1 − σ and rows of this size."""


@dataclass(frozen=True)
class Alikhanov:
    """L2-1σ: u is a parabola on each finished step. At α = 1 it is Crank-Nicolson."""

    compress: bool = True

    def sigma(self, alpha: float) -> float:
        """Return α/2, at which the newest step's parabola adds nothing to its chord."""
        return alpha / 2

    def order(self, alpha: float) -> float:
        """Return 2, the order of u^{n,σ}. The formula itself has order 3 − α."""
        return 2.0

    def begin(self, alpha: float, theta: float, size: int) -> LawState:
        """Return the state of D^α before any step, with the weights a_{n,j} and b_{n,j}."""
        return _Increments(alpha, theta, size, parabolas=True, compress=self.compress)


@dataclass(frozen=True)
class L1:
    """u is linear on each step, so every b_{n,j} is 0. At α = 1 it is backward Euler."""

    compress: bool = True

    def sigma(self, alpha: float) -> float:
        """Return 0: the equation is posed at t_n."""
        return 0.0

    def order(self, alpha: float) -> float:
        """Return 2 − α, the order of the formula."""
        return 2 - alpha

    def begin(self, alpha: float, theta: float, size: int) -> LawState:
        """Return the state of D^α before any step, with the weights a_{n,j} alone."""
        return _Increments(alpha, theta, size, parabolas=False, compress=self.compress)


class _Increments(LawState):
    """The increments so far give the derivative in the coming steps."""

    def __init__(
        self, alpha: float, theta: float, size: int, parabolas: bool, compress: bool
    ) -> None:
        self.alpha, self.theta, self.parabolas = alpha, theta, parabolas
        self.last_length = 0.0
        no_past = Exponentials(np.zeros(1), np.zeros(1))
        kernel: Kernel = no_past if alpha == 1 else Power(1 / math.gamma(1 - alpha), alpha)
        self.history = history_for(kernel, np.zeros(size), compress)
        self._newest = theta ** (1 - alpha) / math.gamma(2 - alpha)  # a_{n,n} / τ_n^(1−α)
        # ∫ k (t − t_{n−1/2}) dt / (a_{n,n} τ_n) over the newest step, which σ = α/2 makes vanish.
        self._lever = (theta - (1 - alpha / 2)) / (2 - alpha) if parabolas else 0.0

    def split(self, intervals: Intervals, u: Array) -> Split:
        """Return c_{n,j} for the coming steps j, and the sum over those that have been taken."""
        tau, pieces = intervals.length, self._last_pieces(intervals)
        known, weights = self.history.preview(pieces, pieces, self.theta * tau)
        c, straight = weights.copy(), self._newest * tau**-self.alpha
        n = np.arange(len(tau))  # step n's own δ has column n + 1, and the δ before it column n
        c[n, n + 1] += straight
        if self._lever:  # σ belongs to a lower order, so the newest step needs its parabola too
            curve = 2 * straight * self._lever * tau / (tau + pieces.length) * ~intervals.fresh
            follows_a_jump = intervals.start == pieces.length
            magnification = curve * tau / pieces.length / (straight + curve)
            curve[follows_a_jump & (magnification > MOST_MAGNIFICATION)] = 0
            c[n, n + 1] += curve
            c[n, n] -= curve * tau / pieces.length
        return Split(c[:, 1:], known + c[:, :1] * self.history.last_row)

    def accept(self, intervals: Intervals, u: Array, deltas: Array) -> None:
        self.history.append(self._last_pieces(intervals), deltas)
        self.last_length = intervals.each[-1].length

    def _last_pieces(self, coming: Intervals) -> Pieces:
        """Return u' on the step j before each of these, from the parabola over j and j + 1.

        The mean δ_j / τ_j meets the kernel in a_{n,j}, and the slope in b_{n,j}. No parabola may
        span a jump in the data, so there it is a straight line.
        """
        length = np.concatenate([[self.last_length or coming.length[0]], coming.length[:-1]])
        if not self.parabolas:
            return Pieces(length, 1.0, 0.0)
        ratio = length * ~coming.fresh / coming.length
        share = ratio / (1 + ratio)
        return Pieces(length, 1.0, 0.0, -share, share * ratio)

    def transform(self, change: Map) -> None:
        self.history.transform(change)

    def snapshot(self) -> Record:
        return {"history": self.history.snapshot(), "last_length": self.last_length}

    def restore(self, record: Record) -> None:
        self.history = restored(self.history.kernel, record["history"])
        self.last_length = record["last_length"]


@dataclass(frozen=True)
class OwnRule:
    """This wraps a user's own rule for the derivative, and checks what that gives.

    `rule.sigma(alpha)` is σ, and `rule.weights(alpha, steps)` is c_{n,1} … c_{n,n} for the steps
    τ_1 … τ_n. `rule.order(alpha)` is optional.
    """

    rule: Any
    compress: bool = True

    def sigma(self, alpha: float) -> float:
        """Return the user's σ, which must lie in [0, 1)."""
        sigma = self._of_order("sigma", alpha)
        if not 0 <= sigma < 1:
            raise InputError(
                f"time.derivative: σ must lie in [0, 1), and the rule gives {sigma:g}."
            )
        return sigma

    def order(self, alpha: float) -> float:
        """Return the order that the user's rule claims, or else 1."""
        return self._of_order("order", alpha) if hasattr(self.rule, "order") else _CAUTIOUS_ORDER

    def _of_order(self, name: str, alpha: float) -> float:
        """Return the rule's attribute of this name, which is a number or a function of α."""
        given = getattr(self.rule, name)
        return float(given(alpha) if callable(given) else given)

    def lasting_error(self, alpha: float, grading: float) -> float | None:
        """Return the rule's relative error for u = t + t², if more steps do not lower it."""
        coarse, fine = (self._error(alpha, graded(_TRIED_UNTIL, n, grading)) for n in _TRIED_STEPS)
        return fine if fine > max(_NEGLIGIBLE, _STALLED * coarse) else None

    def _error(self, alpha: float, times: Array) -> float:
        """Return the relative error of D^α (t + t²) in the last step of this grid."""
        steps = np.diff(times)
        now = times[-1] - self.sigma(alpha) * steps[-1]
        exact = sum(
            math.factorial(p) * now ** (p - alpha) / math.gamma(p + 1 - alpha) for p in (1, 2)
        )
        found = _weights_of(self.rule, alpha, steps) @ np.diff(times + times**2)
        return float(abs(found / exact - 1))

    def begin(self, alpha: float, theta: float, size: int) -> LawState:
        """Return a state that keeps every increment, and asks the rule for each row of c."""
        if theta != 1 - self.sigma(alpha):
            raise InputError(
                "time.derivative: several orders need one σ, and this rule's depends on the order."
            )
        return _AllIncrements(self.rule, alpha, size)


def _weights_of(rule: Any, alpha: float, steps: Array) -> Array:
    weights = np.asarray(rule.weights(alpha, steps), dtype=float)
    if weights.shape != steps.shape:
        raise InputError(
            f"time.derivative: for {len(steps)} steps the rule must give as many weights, "
            f"not an array of shape {weights.shape}."
        )
    if not (np.isfinite(weights).all() and weights[-1] > 0):
        raise StepError("the rule's weights must be finite, and the last one positive.")
    return weights


class _AllIncrements(LawState):
    """Nothing is known of the weights, so every increment is kept, in room that doubles."""

    def __init__(self, rule: Any, alpha: float, size: int) -> None:
        self.rule, self.alpha, self.count = rule, alpha, 0
        self.rows, self.steps = np.zeros((1, size)), np.zeros(1)

    def split(self, intervals: Intervals, u: Array) -> Split:
        held, steps = self.count, np.append(self.steps[: self.count], intervals.length)
        c = np.zeros((len(intervals), len(steps)))
        for count, row in enumerate(c, held + 1):
            row[:count] = _weights_of(self.rule, self.alpha, steps[:count].copy())
        return Split(c[:, held:], c[:, :held] @ self.rows[:held])

    def accept(self, intervals: Intervals, u: Array, deltas: Array) -> None:
        held, self.count = self.count, self.count + len(deltas)
        if self.count > len(self.rows):
            self.rows = np.pad(self.rows[:held], ((0, self.count), (0, 0)))
            self.steps = np.pad(self.steps[:held], (0, self.count))
        self.rows[held : self.count], self.steps[held : self.count] = deltas, intervals.length

    def transform(self, change: Map) -> None:
        self.rows = change(self.rows[: self.count])

    def snapshot(self) -> Record:
        return {"rows": self.rows[: self.count], "steps": self.steps[: self.count]}

    def restore(self, record: Record) -> None:
        self.rows, self.steps, self.count = record["rows"], record["steps"], len(record["steps"])
