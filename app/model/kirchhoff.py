"""The coefficient M, and the measures of u that it may depend on."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from app.base.arrays import Array
from app.base.instant import Course, Instant
from app.formulas.evaluate import evaluator
from app.formulas.symbols import MEASURES, Expr, Opaque
from app.model.functional import Functional
from app.model.matrix import Matrix

type Quadratic = list[tuple[float | Course, Matrix]]
"""Σ weight · uᵀ matrix u."""


class Products(Protocol):
    """Of coefficients in some basis, or of values on the mesh: one vector, or a row for each."""

    def product(self, matrix: Matrix, u: Array, v: Array) -> Any: ...

    def apply(self, functional: Functional, u: Array) -> Array: ...


class Kirchhoff:
    def __init__(self, expr: Expr) -> None:
        self.expr, self._function = expr, evaluator(expr)
        self.takes_arrays = not expr.has(Opaque)  # a caller's function gets one number at a time
        self.needs = [symbol.name for symbol in MEASURES if expr.has(symbol)]

    def __call__(self, measure: Callable[[str], Any], instant: Instant) -> Any:
        """At one instant or many. The caller decides what NumPy does about NaN."""
        values: dict[str, Any] = {"t": instant}
        for name in self.needs:
            values[name] = np.float64(measure(name))
        if not instant.many:
            return float(self._function(values))
        return self._function(values)

    def of_one(self, measures: "Measures", products: Products) -> Callable[[Array, Instant], float]:
        """As a function of one vector, with the least overhead: it is called in every step."""
        function, needs, of = self._function, self.needs, measures.of

        def kirchhoff(u: Array, instant: Instant) -> float:
            values: dict[str, Any] = {"t": instant}
            for name in needs:
                values[name] = np.float64(of(products, u, instant, name))
            return float(function(values))

        return kirchhoff


class Measures(NamedTuple):
    """∫u, ‖u‖ and s = ∫ a |∇u|², from the unknown."""

    volumes: Functional
    l2: Quadratic
    gradient: Quadratic
    energy: Quadratic
    unsplit_energy: Callable[[Array, Instant], float] | None  # of values on the mesh
    level: float
    size: float  # of the domain

    def of(self, products: Products, u: Array, instant: Instant, name: str) -> Any:
        """By the name that it has in formulas. For many instants, u has a row for each."""
        if name != "s":
            return (self.integral if name == "integral" else self.norm)(products, u)
        energy = inner(products, self.energy, u, u, instant)
        if self.unsplit_energy:
            energy += self.unsplit_energy(u, instant)
        return abs(energy)  # round-off may leave it a little below 0

    def integral(self, products: Products, u: Array) -> Any:
        return products.apply(self.volumes, u)[..., 0] + self.level * self.size

    def norm(self, products: Products, u: Array) -> Any:
        return self.with_level(products, u, inner(products, self.l2, u, u))

    def with_level(self, products: Products, u: Array, square: Any) -> Any:
        """‖u‖, from the square of the norm that it has without its level."""
        if self.level:
            square = square + self.level * (2 * self.integral(products, u) - self.level * self.size)
        return np.sqrt(np.maximum(square, 0.0))


def inner(
    products: Products, form: Quadratic, u: Array, v: Array, instant: Instant | None = None
) -> Any:
    value = 0.0
    for weight, matrix in form:
        if callable(weight):
            assert instant
            weight = weight(instant)
        value += weight * products.product(matrix, u, v)
    return value
