"""SymPy trees as UFL.

Whatever does not vary in space becomes a Constant, so that one compiled form serves every value of
the parameters and every time. What UFL cannot express becomes a Function. The caller fills both.
"""

import math
from collections.abc import Callable
from typing import Any

import basix
import basix.ufl
import sympy
import ufl
from dolfinx import fem

from forms.weak import Ufl

type Expr = Any

_AXES = sympy.symbols("x y z")
_SAME_NAME = ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "asin", "acos", "atan", "erf")
_FUNCTIONS: dict[str, Callable[..., Ufl]] = {
    **{name: getattr(ufl, name) for name in _SAME_NAME},
    "log": ufl.ln,
    "atan2": ufl.atan2,
    "absolute": abs,
    "maximum": ufl.max_value,
    "minimum": ufl.min_value,
    "step": lambda a: ufl.conditional(ufl.gt(a, 0), 1.0, 0.0),
}


class Translation:
    """A formula as `value`, with the placeholders in it and the formulas that they stand for."""

    def __init__(self, expr: Expr, mesh: Any, degree: int) -> None:
        self.constants: list[tuple[Any, Expr]] = []
        self.fields: list[tuple[Any, Expr]] = []
        self._mesh, self._degree = mesh, degree
        self._known: dict[Expr, Ufl] = dict(zip(_AXES, ufl.SpatialCoordinate(mesh), strict=False))
        self.value = self._visit(expr)

    def _visit(self, expr: Expr) -> Ufl:
        if not expr.has(*_AXES):
            self.constants.append((fem.Constant(self._mesh, 0.0), expr))
            return self.constants[-1][0]
        if expr not in self._known:
            self._known[expr] = self._compound(expr)
        return self._known[expr]

    def _compound(self, expr: Expr) -> Ufl:
        if expr.is_Add:
            return sum(self._operands(expr))
        if expr.is_Mul:
            return self._product(expr)
        if expr.is_Pow:
            base, literal = self._visit(expr.base), expr.exp.is_Integer
            return base ** (int(expr.exp) if literal else self._visit(expr.exp))
        if function := _FUNCTIONS.get(type(expr).__name__):
            return function(*map(self._visit, expr.args))
        return self._field(expr)

    def _operands(self, expr: Expr) -> list[Ufl]:
        """The terms or factors, with all that are constant in space gathered into one."""
        uniform = [part for part in expr.args if not part.has(*_AXES)]
        varying = [part for part in expr.args if part.has(*_AXES)]
        return [self._visit(part) for part in [expr.func(*uniform)] * bool(uniform) + varying]

    def _product(self, expr: Expr) -> Ufl:
        """A closed switch gives 0, even if another factor is undefined there."""
        product = math.prod(self._operands(expr))
        for factor in expr.args:
            if type(factor).__name__ == "step":
                product = ufl.conditional(ufl.gt(self._visit(factor), 0), product, 0.0)
        return product

    def _field(self, expr: Expr) -> Ufl:
        """Sampled inside the cells, so a jump along their faces stays sharp."""
        variant = basix.LagrangeVariant.gl_centroid
        cell = self._mesh.basix_cell()
        element = basix.ufl.element("DG", cell, self._degree, lagrange_variant=variant)
        self.fields.append((fem.Function(fem.functionspace(self._mesh, element)), expr))
        return self.fields[-1][0]
