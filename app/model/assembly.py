"""The finite element space, and integrals of formulas over it."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc

from app.base.arrays import Array
from app.base.instant import START, Instant
from app.formulas.evaluate import at_instant, at_points
from app.formulas.symbols import Expr, varies_in_space
from app.model.matrix import Matrix
from app.model.regions import Patch, Pieces
from app.runtime.parallel import together
from forms import weak
from forms.compile import compile_form
from forms.formulas import Translation
from meshes import reference
from meshes.domain import Domain, node_points

COARSE = 10_000  # cells: up to here, data get a far more accurate rule

type Build = Callable[..., weak.Ufl]
"""A function of forms.weak, awaiting the formulas and then the measure."""


class Assembler:
    def __init__(self, domain: Domain, degree: int) -> None:
        self.domain, self.mesh, self.comm = domain, domain.mesh, domain.mesh.comm
        self.degree = degree
        self.space = fem.functionspace(self.mesh, reference.lagrange(domain.kind, degree))
        self.size: int = self.space.dofmap.index_map.size_local
        self._work = la.vector(self.space.dofmap.index_map)
        self._pattern: Any = None
        extra = 0 if domain.cell_count > COARSE else 2 if self.mesh.topology.dim == 3 else 6
        self.rule, self.fine_rule = 2 * degree + 2, 2 * degree + 2 + extra
        # For what is assembled in every step. Its error is of a higher order than the elements'.
        self.quick_rule = 2 * degree if domain.cell_count > COARSE else self.rule

    @cached_property
    def points(self) -> Array:
        """Where this rank's own unknowns are, as three rows."""
        return np.array(node_points(self.space)[: self.size].T, order="C")

    def function(self, values: Array, into: Any = None) -> Any:
        function = fem.Function(self.space, name="u") if into is None else into
        function.x.array[: self.size] = values
        function.x.scatter_forward()
        return function

    def summed(self, indices: reference.Indices, values: Array | float) -> Array:
        """A vector with these entries, some perhaps owned by other ranks, added up."""
        self._work.array[:] = 0
        self._work.array[indices] = values
        self._work.scatter_reverse(la.InsertMode.add)
        return np.array(self._work.array[: self.size])

    def integral(self, build: Build, patch: Patch, *formulas: Expr, rule: int = 0) -> "Integral":
        return Integral(self, build, patch, formulas, rule or self.fine_rule)

    def load(self, pieces: Iterable[tuple[Patch, Expr]]) -> Array:
        loads = (self.integral(partial(weak.load, self.space), *piece) for piece in pieces)
        return sum((load.vector() for load in loads), np.zeros(self.size))

    def matrix(self, build: Build, pieces: Pieces) -> Matrix:
        """All matrices share one pattern, so they can be combined entry by entry."""
        build = partial(build, self.space)
        forms = [self.integral(build, *piece, rule=self.rule).at(START) for piece in pieces]
        if self._pattern is None:
            whole = self.integral(build, Patch(), pieces[0][1], rule=self.rule).form
            mat = self._pattern = petsc.create_matrix(whole)
        else:
            mat = self._pattern.duplicate()
        for form in forms:
            petsc.assemble_matrix(mat, form)
        mat.assemble()
        return Matrix(mat)


class Integral:
    """A compiled form, whose formulas are set to a given time before it is assembled."""

    def __init__(
        self, assembler: Assembler, build: Build, patch: Patch, formulas: Iterable[Expr], rule: int
    ) -> None:
        self.assembler, mesh = assembler, assembler.mesh
        parts = [Translation(expr, mesh, assembler.degree + 1) for expr in formulas]
        self._constants = [(c, at_instant(expr)) for part in parts for c, expr in part.constants]
        self._fields = [field for part in parts for field in part.fields]
        measure = ufl.dx(domain=mesh, degree=rule)
        if patch.entities is not None:
            kind = "dx" if patch.entities.ndim == 1 else "ds"
            data = [(1, patch.entities.ravel())]
            measure = ufl.Measure(kind, mesh, 1, {"quadrature_degree": rule}, data)
        self.form = compile_form(build(*(part.value for part in parts), measure))

    def at(self, instant: Instant) -> Any:
        with np.errstate(all="ignore"):
            for constant, value in self._constants:
                constant.value = value(instant)
        for function, expr in self._fields:
            with together(self.assembler.comm):
                function.interpolate(partial(at_points, expr, instant=instant))
        return self.form

    def vector(self, instant: Instant = START) -> Array:
        work = self.assembler._work
        work.array[:] = 0
        fem.assemble_vector(work.array, self.at(instant))
        work.scatter_reverse(la.InsertMode.add)
        return np.array(work.array[: self.assembler.size])

    def scalar(self, instant: Instant = START) -> float:
        return float(self.assembler.comm.allreduce(fem.assemble_scalar(self.at(instant))))


def uniform_value(pieces: Pieces) -> float | None:
    """The number, if the pieces are one number everywhere."""
    values = {expr for _, expr in pieces}
    return float(values.pop()) if len(values) == 1 and not varies_in_space(pieces[0][1]) else None
