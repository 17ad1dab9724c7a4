"""The choices that turn an equation into steps."""

from dataclasses import dataclass
from functools import cached_property

from app.stepping.caputo import DerivativeRule
from app.stepping.schemes import Scheme


@dataclass(frozen=True)
class Integrator:
    scheme: Scheme
    derivative: DerivativeRule
    orders: tuple[float, ...]  # of all Caputo derivatives in the equation

    @cached_property
    def theta(self) -> float:
        """1 − σ. All orders share one σ, and only that of the least order is stable for all."""
        return 1 - self.derivative.sigma(min(self.orders))

    @property
    def order(self) -> float:
        """Of convergence, on a grid that is graded enough."""
        return self.derivative.order(max(self.orders))
