"""A user's own rule for the Caputo derivative."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from app.base.arrays import Array, Map, Record
from app.base.errors import InputError, StepError
from app.stepping.grids import Interval
from app.stepping.past import Past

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

    def split(self, interval: Interval, u: Array) -> tuple[float, Array]:
        steps = np.append(self.steps[: self.count], interval.length)
        weights = np.asarray(self.rule.weights(self.alpha, steps), dtype=float)
        if weights.shape != steps.shape:
            raise InputError(
                f"time.derivative: for {len(steps)} steps the rule must give as many weights, "
                f"not an array of shape {weights.shape}."
            )
        if not (np.isfinite(weights).all() and weights[-1] > 0):
            raise StepError("the rule's weights must be finite, and the last one positive.")
        return float(weights[-1]), weights[:-1] @ self.rows[: self.count]

    def accept(self, interval: Interval, u: Array, delta: Array) -> None:
        if self.count == len(self.rows):
            more = self.count + 1
            self.rows = np.pad(self.rows, ((0, more), (0, 0)))
            self.steps = np.pad(self.steps[: self.count], (0, more))
        self.rows[self.count], self.steps[self.count] = delta, interval.length
        self.count += 1

    def transform(self, change: Map) -> None:
        self.rows = change(self.rows[: self.count])

    def snapshot(self) -> Record:
        return {"rows": self.rows[: self.count], "steps": self.steps[: self.count]}

    def restore(self, record: Record) -> None:
        self.rows, self.steps, self.count = record["rows"], record["steps"], len(record["steps"])
