"""A source that is assembled again and again, on many cells at once: NumPy evaluates the formula,
and tabulated.c carries values between the nodes and the quadrature points.

It has the rule of the compiled form. But that works out each cell's geometry anew in every call,
and takes several times as long.
"""

import ctypes
from typing import Any

import basix
import numpy as np
import sympy

from app.accel.formulas import is_elementary
from app.accel.loops import address, loops_beside
from app.base.arrays import Array
from app.base.instant import START, Instant
from app.fem.assembly import Assembler
from app.formulas.evaluate import Evaluator, evaluator
from app.formulas.symbols import SPACE, Expr, T, U, absolute, exp, maximum, minimum
from app.problem.coefficients import Coefficient
from forms.operators import SOURCE, Form
from meshes.reference import Indices

BATCH = 48_000  # quadrature points, so that the arrays of a formula stay in the cache
# NumPy and C agree on these, even outside their domains.
_SMOOTH = (exp, sympy.log, sympy.sin, sympy.cos, sympy.sinh, sympy.cosh, sympy.tanh, sympy.atan)
_KINKS = (absolute, maximum, minimum)  # on these they agree only where no argument is NaN


def can_be_tabulated(assembler: Assembler, form: Form, coefficient: Coefficient) -> bool:
    """Return whether it is a plain source in straight simplices. All ranks must ask."""
    mesh = assembler.mesh
    straight = mesh.ufl_domain().is_piecewise_linear_simplex_domain()
    plain = straight and mesh.geometry.dim == mesh.topology.dim and assembler.symmetry is None
    formulas = {parts[0] for parts in coefficient.values()}
    return (
        plain
        and form == SOURCE
        and all(place.boundary is None and place.neighbour is None for place in coefficient)
        and all(map(_is_the_same_in_c, formulas))
        and not any(assembler.narrow.may_miss(c, assembler.quick_rule) for c in formulas)
        and loops_beside(__file__, assembler.comm) is not None
    )


def _is_the_same_in_c(expr: Expr) -> bool:
    """Return whether NumPy gives the values of a compiled form, which leaves time to NumPy too."""
    if expr.free_symbols <= {T} or expr in (*SPACE, U):
        return True
    if isinstance(expr, _KINKS):
        return all(is_elementary(part, len(SPACE)) for part in expr.args)
    is_known = expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, _SMOOTH)
    return is_known and all(map(_is_the_same_in_c, expr.args))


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


class Tabulated:
    """A tabulated load is (c(x, t, u), v), assembled with no compiled form."""

    def __init__(self, assembler: Assembler, coefficient: Coefficient, u: Any = None) -> None:
        self.unknowns = unknowns = assembler.unknowns
        self._u = None if u is None else u.x.array
        self._loops = loops_beside(__file__, assembler.comm)
        element, geometry = unknowns.space.element.basix_element, assembler.mesh.geometry
        points, weights = basix.make_quadrature(element.cell_type, assembler.quick_rule)
        shapes = np.ascontiguousarray(element.tabulate(0, points)[0, :, :, 0].T)
        regions: dict[Expr, set[int]] = {}
        for place, (c,) in coefficient.items():
            regions.setdefault(c, set()).add(place.region)
        self._batches: list[tuple[Evaluator, dict[str, Array], _Batch]] = []
        length, tests = max(BATCH // len(weights), 1), weights * shapes
        for expr, marks in regions.items():
            cells = unknowns.domain.cells(frozenset(marks))
            axes = [axis for axis in range(geometry.dim) if expr.has(SPACE[axis])]
            for start in range(0, len(cells), length):
                some = cells[start : start + length]
                corners = geometry.x[geometry.dofmaps[0][some], : geometry.dim]
                first, edges = corners[:, 0], corners[:, 1:] - corners[:, :1]
                x = {"xyz"[a]: (first[:, a] + points @ edges[..., a].T).ravel() for a in axes}
                volumes = np.abs(np.linalg.det(edges))
                batch = _Batch(unknowns.of_cells[some].T, volumes, shapes, tests)
                self._batches.append((evaluator(expr), x, batch))

    def vector(self, instant: Instant = START) -> Array:
        """Return the load at this instant, and at the present u."""
        assert self._loops
        work = self.unknowns.work.array
        work[:] = 0
        load = address(work)
        with np.errstate(all="ignore"):
            for formula, x, batch in self._batches:
                u = np.empty(batch.points * batch.cells)
                if self._u is not None:
                    self._loops.interpolate(ctypes.byref(batch), address(self._u), address(u))
                values = np.broadcast_to(formula({**x, "t": instant, "u": u}), u.shape)
                values = np.ascontiguousarray(values, dtype=float)
                self._loops.add_tested(ctypes.byref(batch), address(values), load)
        return self.unknowns.gathered()
