"""SymPy trees as UFL.

Whatever does not vary in space becomes a Constant, so that one compiled form serves every value of
the parameters and every time. What UFL cannot express becomes a Function. The caller fills both.
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import basix
import basix.ufl
import numpy as np
import sympy
import ufl
from dolfinx import fem
from mpi4py import MPI

from forms.weak import Ufl

type Expr = Any

_AXES, _NORMAL, _U = sympy.symbols("x y z"), sympy.symbols("n_x n_y n_z"), sympy.Symbol("u")
_LOCAL = (*_AXES, *_NORMAL, _U)
_MULTIPLIED_OUT = 8  # C's pow takes longer than all the rest of a cell
_NEAR = 0.1  # in cells: how far outside another mesh a point may lie, and still read its function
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
    """A translation turns formulas into UFL, and lists the formula behind each placeholder.

    `sampled_u` is there if a field needs u. The caller fills it too.
    """

    def __init__(self, mesh: Any, degree: int, u: Ufl = None) -> None:
        self.constants: list[tuple[Any, Expr]] = []
        self.fields: list[tuple[Any, Expr]] = []
        self.sampled_u: Any = None
        self._mesh, self._degree = mesh, degree
        self._known: dict[Expr, Ufl] = dict(zip(_AXES, ufl.SpatialCoordinate(mesh), strict=False))
        self._known |= dict(zip(_NORMAL, ufl.FacetNormal(mesh), strict=False)) | {_U: u}

    def of(self, expr: Expr) -> Ufl:
        """Return the formula as UFL."""
        if not expr.has(*_LOCAL):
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
            base, literal = self.of(expr.base), expr.exp.is_Integer
            if literal and 0 < abs(expr.exp) <= _MULTIPLIED_OUT:
                product = math.prod([base] * abs(int(expr.exp)))
                return product if expr.exp > 0 else 1 / product
            return base ** (int(expr.exp) if literal else self.of(expr.exp))
        if function := _FUNCTIONS.get(type(expr).__name__):
            return function(*map(self.of, expr.args))
        if hasattr(expr, "component"):
            given = self._on_this_mesh(expr.function)
            return given[expr.component] if given.ufl_shape else given
        return self._field(expr)

    def _operands(self, expr: Expr) -> list[Ufl]:
        """Return the terms or factors, with all that are constant in space gathered into one."""
        uniform = [part for part in expr.args if not part.has(*_LOCAL)]
        varying = [part for part in expr.args if part.has(*_LOCAL)]
        parts = [expr.func(*uniform), *varying] if uniform else varying
        return [self.of(part) for part in parts]

    def _product(self, expr: Expr) -> Ufl:
        """Return the product, which a closed switch makes 0 even where a factor is undefined."""
        product = math.prod(self._operands(expr))
        for factor in expr.args:
            if type(factor).__name__ == "step":
                product = ufl.conditional(ufl.gt(self.of(factor), 0), product, 0.0)
        return product

    def _field(self, expr: Expr) -> Ufl:
        function = fem.Function(_samples(self._mesh, self._degree))
        if expr.has(_U) and self.sampled_u is None:
            self.sampled_u = fem.Function(function.function_space)
        self.fields.append((function, expr))
        return function

    def _on_this_mesh(self, function: Any) -> Ufl:
        if function.function_space.mesh is self._mesh:
            return function
        return _carried_over(function, self._mesh, self._degree)


def _samples(mesh: Any, degree: int, shape: tuple[int, ...] | None = None) -> Any:
    """Return a space with its nodes inside the cells, so that a jump at their faces stays sharp."""
    variant = basix.LagrangeVariant.gl_centroid
    element = basix.ufl.element("DG", mesh.basix_cell(), degree, variant, shape=shape)
    return fem.functionspace(mesh, element)


@lru_cache(maxsize=4)
def _carried_over(function: Any, mesh: Any, degree: int) -> Any:
    """Interpolate a caller's function on another mesh of its domain, such as a refined one."""
    source = function.function_space.mesh
    target = fem.Function(_samples(mesh, degree, function.ufl_shape or None))
    cells, theirs = (_own_cells(each) for each in (mesh, source))
    widest = source.comm.allreduce(source.h(source.topology.dim, theirs).max(initial=0), MPI.MAX)
    links = fem.create_interpolation_data(
        target.function_space, function.function_space, cells, padding=_NEAR * widest
    )
    target.interpolate_nonmatching(function, cells, links)
    if mesh.comm.allreduce(int((links.src_owner < 0).any())):
        target.x.array[:] = np.nan  # it does not cover the mesh, and assembly says so
    return target


def _own_cells(mesh: Any) -> Any:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
