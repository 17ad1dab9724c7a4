"""The coefficient M, and the measures of u that it may depend on."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.evaluate import evaluator
from app.formulas.symbols import Expr, Opaque
from app.system.matrix import Functional, Products, Quadratic, inner

type Measure = Callable[[Any, Array, Instant], Any]
"""Gives a number from the products, u and the instant; or one for each row of u."""


class Measures(NamedTuple):
    """The measures ∫u, ‖u‖ and s = ∫ a |∇u|² are found from the unknown."""

    volumes: Functional
    l2: Quadratic
    energy: Quadratic
    unsplit_energy: Callable[[Array, Instant], float] | None  # of values on the mesh
    offset: float
    size: float  # of the domain

    def s(self, products: Products, u: Array, instant: Instant) -> Any:
        """Return the energy s."""
        energy = inner(products, self.energy, u, u, instant)
        if self.unsplit_energy:
            energy += self.unsplit_energy(u, instant)
        return abs(energy)  # round-off may leave it a little below 0

    def integral(self, products: Products, u: Array, _: Instant | None = None) -> Any:
        """Return ∫u."""
        return products.apply(self.volumes, u)[..., 0] + self.offset * self.size

    def norm(self, products: Products, u: Array, _: Instant) -> Any:
        """Return ‖u‖."""
        return self.with_offset(products, u, inner(products, self.l2, u, u))

    def with_offset(self, products: Products, u: Array, square: Any) -> Any:
        """Return ‖u‖, from the square of the norm that it has without its offset."""
        if offset := self.offset:
            square = square + offset * (2 * self.integral(products, u) - offset * self.size)
        return np.sqrt(np.maximum(square, 0.0))

    def kirchhoff(self, expr: Expr) -> "Kirchhoff":
        """Return the coefficient with this formula, as a function of the unknown."""
        found = Kirchhoff(expr, {"s": self.s, "integral": self.integral, "l2_norm": self.norm})
        found.takes_arrays &= not self.unsplit_energy
        found.matrices = [matrix for _, matrix in self.energy]
        return found


class Kirchhoff:
    """M is a formula in t and some measures, which are given by their names in it."""

    def __init__(self, expr: Expr, measures: Mapping[str, Measure]) -> None:
        self.expr, self._function = expr, evaluator(expr)
        self.takes_arrays = not expr.has(Opaque)  # a caller's function gets one number at a time
        held = {symbol.name for symbol in expr.free_symbols}
        self.needs = {name: measure for name, measure in measures.items() if name in held}
        self.matrices: list[Any] = []

    def __call__(self, products: Any, u: Array, instant: Instant) -> Any:
        """Return M at one instant or many. The caller decides what NumPy does about NaN."""
        values: dict[str, Any] = {"t": instant}
        for name, measure in self.needs.items():
            values[name] = np.float64(measure(products, u, instant))
        return self._function(values) if instant.many else float(self._function(values))
