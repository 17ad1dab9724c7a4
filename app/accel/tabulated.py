"""The load of a function of u alone, on many cells at once: NumPy evaluates the formula, and
tabulated.c carries values between the nodes and the quadrature points.

It has the rule of the compiled form. But that works out each cell's geometry anew in every call,
and takes several times as long.
"""

import ctypes
import math
from functools import cache
from typing import Any

import basix
import numpy as np
import sympy

from app.accel.loops import address, loops_beside
from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.assembly import Assembler
from app.fem.integrals import Integral
from app.formulas.evaluate import Evaluator, evaluator
from app.formulas.symbols import Expr, U, exp, opaque
from app.problem.coefficients import Coefficient
from forms.operators import SOURCE, Form
from meshes.reference import Indices

BATCH = 24_000  # quadrature points, so that the arrays of a formula stay in the cache
MULTIPLIED_OUT = 8  # up to this exponent: NumPy's power takes longer than all the rest
# NumPy and C agree on these even where u is outside their domain, as they do not on max or step.
_SMOOTH = (exp, sympy.log, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan)


def can_be_tabulated(assembler: Assembler, form: Form, coefficient: Coefficient) -> bool:
    """Return whether it is a smooth source of u alone, on straight simplices. All ranks ask."""
    mesh = assembler.mesh
    straight = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    plain = straight and mesh.geometry.dim == mesh.topology.dim and assembler.symmetry is None
    return (
        plain
        and form == SOURCE
        and all(place.boundary is None and place.neighbour is None for place in coefficient)
        and all(c.free_symbols <= {U} and _is_smooth(c) for (c,) in coefficient.values())
        and loops_beside(__file__, assembler.comm) is not None
    )


def _is_smooth(expr: Expr) -> bool:
    return all(isinstance(call, _SMOOTH) for call in expr.atoms(sympy.Function))


class _Batch(ctypes.Structure):
    """Some cells, as tabulated.c describes them."""

    _fields_ = [
        *((name, ctypes.c_int64) for name in ("cells", "nodes", "points")),
        *((name, ctypes.c_void_p) for name in ("places", "volumes", "shapes", "tests")),
    ]

    def __init__(self, places: Indices, volumes: Array, shapes: Array, tests: Array) -> None:
        places = places.astype(np.int32)
        self._tables = list(map(np.ascontiguousarray, (places, volumes, shapes, tests)))
        super().__init__(len(volumes), *shapes.shape, *map(address, self._tables))


class Tabulated(Integral):
    """A tabulated load is (c(u), v), assembled with no compiled form."""

    def __init__(self, assembler: Assembler, coefficient: Coefficient, u: Any) -> None:
        super().__init__(unknowns := assembler.unknowns, SOURCE, ())
        self._u = u.x.array
        self._loops = loops_beside(__file__, assembler.comm)
        element = unknowns.space.element.basix_element
        points, weights = basix.make_quadrature(element.cell_type, assembler.quick_rule)
        shapes = np.ascontiguousarray(element.tabulate(0, points)[0, :, :, 0].T)
        regions: dict[Expr, set[int]] = {}
        for place, (c,) in coefficient.items():
            regions.setdefault(c, set()).add(place.region)
        self._batches: list[tuple[Evaluator, _Batch]] = []
        length, tests = max(BATCH // len(weights), 1), weights * shapes
        for expr, marks in regions.items():
            formula = evaluator(_multiplied_out(expr))
            cells = unknowns.domain.cells(frozenset(marks))
            for start in range(0, len(cells), length):
                some = cells[start : start + length]
                places, volumes = unknowns.of_cells[some].T, _volumes(assembler.mesh, some)
                self._batches.append((formula, _Batch(places, volumes, shapes, tests)))

    def vector(self, instant: Instant = START) -> Array:
        """Return the load at the present u."""
        assert self._loops
        work = self.unknowns.work.array
        work[:] = 0
        given, load = address(self._u), address(work)
        with np.errstate(all="ignore"):
            for formula, batch in self._batches:
                at_points = np.empty(batch.points * batch.cells)
                self._loops.interpolate(ctypes.byref(batch), given, address(at_points))
                values = np.broadcast_to(formula({"u": at_points}), at_points.shape)
                values = np.ascontiguousarray(values, dtype=float)
                self._loops.add_tested(ctypes.byref(batch), address(values), load)
        return self.unknowns.gathered()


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
