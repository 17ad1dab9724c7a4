"""The load of a function of u alone, by NumPy on many cells at once.

It has the rule of the compiled form. But that works out each cell's geometry anew in every call,
and takes twice as long.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
import sympy

from app.base.arrays import Array
from app.formulas.evaluate import Evaluator, evaluator
from app.formulas.symbols import Expr, U, exp, opaque
from app.model.assembly import Assembler
from app.model.coefficients import Coefficient
from forms.weak import SOURCE, Form
from meshes.reference import Indices

BATCH = 24_000  # quadrature points, so that the arrays of a formula stay in the cache
MULTIPLIED_OUT = 8  # up to this exponent: NumPy's power takes longer than all the rest
# NumPy and C agree on these even where u is outside their domain, as they do not on max or step.
_SMOOTH = (exp, sympy.log, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan)


def can_be_tabulated(assembler: Assembler, form: Form, coefficient: Coefficient) -> bool:
    """Sources that are smooth formulas of u, in simplices with straight sides."""
    mesh = assembler.mesh
    straight = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    plain = straight and mesh.geometry.dim == mesh.topology.dim and assembler.symmetry is None
    return (
        plain
        and form == SOURCE
        and all(place.boundary is None and place.neighbour is None for place in coefficient)
        and all(c.free_symbols <= {U} and _is_smooth(c) for (c,) in coefficient.values())
    )


def _is_smooth(expr: Expr) -> bool:
    return all(isinstance(call, _SMOOTH) for call in expr.atoms(sympy.Function))


class _Batch(NamedTuple):
    formula: Evaluator
    nodes: Indices  # a column for each cell
    volumes: Array  # over that of the reference cell


class Tabulated:
    """(c(u), v)."""

    def __init__(self, assembler: Assembler, coefficient: Coefficient) -> None:
        self._unknowns = unknowns = assembler.unknowns
        element = unknowns.space.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, assembler.quick_rule)
        self._shapes = np.ascontiguousarray(element.tabulate(0, points)[0, :, :, 0])
        self._tests = np.ascontiguousarray(weights * self._shapes.T)
        regions: dict[Expr, set[int]] = {}
        for place, (c,) in coefficient.items():
            regions.setdefault(c, set()).add(place.region)
        self._batches, length = [], max(BATCH // len(weights), 1)
        for expr, marks in regions.items():
            formula, cells = (
                evaluator(_multiplied_out(expr)),
                unknowns.domain.cells(frozenset(marks)),
            )
            for start in range(0, len(cells), length):
                some = cells[start : start + length]
                nodes = np.ascontiguousarray(unknowns.of_cells[some].T)
                self._batches.append(_Batch(formula, nodes, _volumes(assembler.mesh, some)))

    def vector(self, u: Array) -> Array:
        """u has the values at other ranks' nodes too."""
        work = self._unknowns.work.array
        work[:] = 0
        with np.errstate(all="ignore"):
            for formula, nodes, volumes in self._batches:
                places = nodes.astype(np.intp)
                at_points = self._shapes @ u.take(places, mode="wrap")  # the fastest mode
                np.multiply(formula({"u": at_points}), volumes, out=at_points)
                np.add.at(work, places.ravel(), (self._tests @ at_points).ravel())
        return self._unknowns.gathered()


def _volumes(mesh: Any, cells: Indices) -> Array:
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][cells], : mesh.topology.dim]
    return np.asarray(np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])))


def _multiplied_out(expr: Expr) -> Expr:
    def is_low_power(part: Expr) -> bool:
        return bool(part.is_Pow and part.exp.is_Integer and 1 < part.exp <= MULTIPLIED_OUT)

    return expr.replace(is_low_power, lambda power: _power(int(power.exp))(power.base))


@cache
def _power(exponent: int) -> Any:
    return opaque(lambda base: math.prod([base] * (exponent - 1), start=base))
