"""A user's own rule for the Caputo derivative."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import InputError, StepError
from app.stepping.grids import Intervals
from app.stepping.past import Past, Split

_CAUTIOUS_ORDER = 1.0  # for a rule that names none: a lower order gives a greater error estimate


@dataclass(frozen=True)
class OwnRule:
    """`rule.sigma(alpha)` is σ, and `rule.weights(alpha, steps)` is c_{n,1} … c_{n,n} for the steps
    τ_1 … τ_n. `rule.order(alpha)` is optional."""

    rule: Any
    compress: bool = True

    def sigma(self, alpha: float) -> float:
        sigma = self._of_order("sigma", alpha)
        if not 0 <= sigma < 1:
            raise InputError(
                f"time.derivative: σ must lie in [0, 1), and the rule gives {sigma:g}."
            )
        return sigma

    def order(self, alpha: float) -> float:
        return self._of_order("order", alpha) if hasattr(self.rule, "order") else _CAUTIOUS_ORDER

    def _of_order(self, name: str, alpha: float) -> float:
        given = getattr(self.rule, name)
        return float(given(alpha) if callable(given) else given)

    def begin(self, alpha: float, theta: float, size: int) -> Past:
        if theta != 1 - self.sigma(alpha):
            raise InputError(
                "time.derivative: several orders need one σ, and this rule's depends on the order."
            )
        return _AllIncrements(self.rule, alpha, size)


class _AllIncrements(Past):
    """Nothing is known of the weights, so every increment is kept, in room that doubles."""

    def __init__(self, rule: Any, alpha: float, size: int) -> None:
        self.rule, self.alpha, self.count = rule, alpha, 0
        self.rows, self.steps = np.zeros((1, size)), np.zeros(1)

    def split(self, intervals: Intervals, u: Array) -> Split:
        held, steps = self.count, np.append(self.steps[: self.count], intervals.length)
        c = np.zeros((len(intervals), len(steps)))
        for count, row in enumerate(c, held + 1):
            row[:count] = self._weights(steps[:count].copy())
        return Split(c[:, held:], c[:, :held] @ self.rows[:held])

    def _weights(self, steps: Array) -> Array:
        weights = np.asarray(self.rule.weights(self.alpha, steps), dtype=float)
        if weights.shape != steps.shape:
            raise InputError(
                f"time.derivative: for {len(steps)} steps the rule must give as many weights, "
                f"not an array of shape {weights.shape}."
            )
        if not (np.isfinite(weights).all() and weights[-1] > 0):
            raise StepError("the rule's weights must be finite, and the last one positive.")
        return weights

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
