"""A caller's function space, and forms on it as matrices, vectors and numbers."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import cpp, fem, la
from ufl.algorithms.check_arities import ArityMismatch

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.base.instant import Instant
from app.runtime.parallel import total
from app.system.matrix import Matrix, Traits
from app.variational.clock import Clock
from app.variational.markers import Integral
from app.variational.splitting import lowered
from forms.compile import compile_form
from forms.weak import Ufl

ROUND_OFF = 1e-13  # of a product with a matrix


def compiled(form: Ufl) -> Any:
    """Return the DOLFINx form, or refuse what its compiler refuses."""
    try:
        return compile_form(form)
    except (ValueError, RuntimeError, AssertionError, ArityMismatch) as error:
        raise InputError(f"DOLFINx cannot compile a form: {shorten(repr(error), 300)}") from error


def function_with(values: Array, into: fem.Function) -> fem.Function:
    """Give a function these values at this rank's own unknowns, and return it."""
    into.x.array[: len(values)] = values
    into.x.scatter_forward()
    return into


class Space:
    """All matrices of a space share one pattern. Vectors hold this rank's own unknowns."""

    def __init__(self, u: fem.Function, clock: Clock, links_cells: bool) -> None:
        """A form that `links_cells` has integrals over interior facets."""
        space, self.u, self.clock = u.function_space, u, clock
        self.mesh, self.comm, numbering = space.mesh, space.mesh.comm, space.dofmap.index_map
        self.trial, self.test = ufl.TrialFunction(space), ufl.TestFunction(space)
        self.size: int = numbering.size_local * space.dofmap.index_map_bs
        self._work = la.vector(numbering, space.dofmap.index_map_bs)
        self._matrices: dict[Hashable, Matrix] = {}
        self._integrals: dict[Integral, Compiled] = {}
        self._mass_form = lowered(ufl.inner(self.trial, self.test) * ufl.dx)
        widest = self._mass_form  # no form has entries where this one has none
        if links_cells:
            widest = widest + ufl.inner(ufl.avg(self.trial), ufl.avg(self.test)) * ufl.dS
        form = compiled(widest)
        self._pattern = _filled(cpp.fem.petsc.create_matrix(form._cpp_object, None), form)
        if not links_cells:
            self._matrices[_key(widest)] = Matrix(self._pattern, Traits(symmetric=True))

    @cached_property
    def mass(self) -> Matrix:
        """This is the matrix of the L² product."""
        return self.matrix(self._mass_form, 0)

    def zero_matrix(self) -> Any:
        """Return an empty PETSc matrix."""
        return self._pattern.duplicate()

    def matrix(self, form: Ufl, derivatives: int) -> Matrix:
        """Return a bilinear form's matrix, which is shared: its entries must not be changed."""
        if (key := _key(form)) not in self._matrices:
            matrix = Matrix(_filled(self.zero_matrix(), compiled(form)), Traits())
            matrix.traits = self._traits(matrix, derivatives)
            self._matrices[key] = matrix
        return self._matrices[key]

    def _traits(self, matrix: Matrix, derivatives: int) -> Traits:
        """Test symmetry with a random vector, and whether the columns add up to 0 with ones."""
        probe = np.random.default_rng(self.comm.rank).normal(size=self.size)
        image, column_sums = matrix @ probe, matrix.transposed_times(np.ones(self.size))
        rows = image, image - matrix.transposed_times(probe), column_sums
        size, skew, sums = total(self.comm, np.square(rows).sum(axis=1)) ** 0.5
        return Traits(
            derivatives,
            symmetric=bool(skew <= ROUND_OFF * size),
            conservative=bool(sums < ROUND_OFF * size),
        )

    def vector(self, form: Any) -> Array:
        """Assemble a compiled linear form."""
        self._work.array[:] = 0
        fem.assemble_vector(self._work.array, form)
        self._work.scatter_reverse(la.InsertMode.add)
        return np.array(self._work.array[: self.size])

    def scalar(self, form: Any) -> float:
        """Assemble a compiled functional, over all ranks."""
        return float(self.comm.allreduce(fem.assemble_scalar(form)))

    def prepared(self, form: "Compiled", instant: Instant, u: Array | None = None) -> Any:
        """Return the DOLFINx form, after setting the data, u and the integrals that it reads."""
        if form.moves:
            self.clock.set(instant)
        if u is not None:
            function_with(u, into=self.u)
        for integral in form.integrals:
            if integral not in self._integrals:
                self._integrals[integral] = Compiled(integral.form, self.clock)
            integral.value = self.scalar(self.prepared(self._integrals[integral], instant))
        return form.form

    def refill(self, matrix: Matrix, form: Any) -> None:
        """Assemble anew. Entries that are not finite, as of √u's slope at 0, become 0."""
        mat = matrix.mat
        mat.zeroEntries()
        if not np.isfinite(_filled(mat, form).norm()):
            starts, columns, entries = mat.getValuesCSR()
            mat.setValuesCSR(starts, columns, np.where(np.isfinite(entries), entries, 0.0))
            mat.assemble()
        matrix.has_changed()


class Compiled:
    """A compiled form knows what must be set before it is assembled."""

    def __init__(self, form: Ufl, clock: Clock) -> None:
        self.form = compiled(form)
        self.integrals = [each for each in form.constants() if isinstance(each, Integral)]
        self.moves = any(map(clock.changes, data_of(form)))  # its data change in time


def data_of(form: Ufl) -> list[Any]:
    """Return the constants and functions of a form, with those of the integrals that it holds."""
    own = [*form.constants(), *form.coefficients()]
    return own + [d for each in own if isinstance(each, Integral) for d in data_of(each.form)]


def _key(form: Ufl) -> Hashable:
    """Return what two forms have in common only if their matrices are equal."""
    tags = tuple(id(integral.subdomain_data()) for integral in form.integrals())
    return form.signature(), tuple(form.coefficients()), tuple(form.constants()), tags


def _filled(mat: Any, form: Any) -> Any:
    """Add a compiled bilinear form's entries to a PETSc matrix, and return that."""
    packed = fem.pack_constants(form), fem.pack_coefficients(form)
    cpp.fem.petsc.assemble_matrix(mat, form._cpp_object, *packed, [])
    mat.assemble()
    return mat
