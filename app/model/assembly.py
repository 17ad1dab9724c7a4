"""Matrices and load vectors. Each is assembled once, however many runs on this mesh ask for it."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from app.base.arrays import Array
from app.formulas.broadcast import is_elementary
from app.formulas.products import as_products
from app.formulas.symbols import Expr, T
from app.model import stencils
from app.model.box_integrals import FORMS, BoxLoad
from app.model.box_products import ProductLoad
from app.model.coefficients import ONE, Coefficient, Components, Place, key_of, normalised
from app.model.integrals import Integral, Integrand
from app.model.loops import Loops
from app.model.matrix import Matrix, Traits
from app.model.packed import Packed
from app.model.segments import compiled_loops
from app.model.unknowns import Unknowns
from forms import weak
from forms.weak import MASS, SOURCE, Form, Ufl
from meshes.boxes import Boxes

COARSE = 10_000  # cells: up to here, data get a far more accurate rule
EXTRA_DEGREES = {1: 6, 2: 6, 3: 2}  # of that rule, by dimension: in 3D its points grow too fast
PACKED_SHARE = 0.25  # of a matrix's entries: a packed copy that keeps more is not worth its memory


class Assembler:
    def __init__(self, unknowns: Unknowns, symmetry: str | None = None) -> None:
        self.unknowns, self.mesh, self.comm = unknowns, unknowns.mesh, unknowns.comm
        self.trial, self.test = ufl.TrialFunction(unknowns.space), ufl.TestFunction(unknowns.space)
        self.symmetry, self.body = symmetry, weak.whole_body(symmetry, self.mesh)
        self.everywhere: Coefficient = {Place(m): (ONE,) for m in unknowns.domain.present_regions}
        coarse = unknowns.domain.cell_count <= COARSE
        self.rule = 2 * unknowns.degree + 2
        self.fine_rule = self.rule + (EXTRA_DEGREES[self.mesh.topology.dim] if coarse else 0)
        # For what is assembled in every step. Its error is of a higher order than the elements'.
        self.quick_rule = self.rule if coarse else 2 * unknowns.degree
        self._pattern: Any = None
        self._in_use: dict[Hashable, Any] = {}
        self._earlier: dict[Hashable, Any] = {}

    def once[V](self, key: Hashable, make: Callable[[], V]) -> V:
        if key not in self._in_use:
            self._in_use[key] = self._earlier.pop(key) if key in self._earlier else make()
        found: V = self._in_use[key]
        return found

    def begin_model(self) -> None:
        """What the last model did not ask for is let go."""
        self._earlier, self._in_use = self._in_use, {}

    def integral(
        self,
        integrand: Integrand,
        coefficient: Coefficient,
        *formulas: Expr,
        rule: int = 0,
        u: Any = None,
    ) -> Integral:
        def weighted(*arguments: Any) -> Ufl:
            return self.body * integrand(*arguments)

        return Integral(self.unknowns, weighted, coefficient, formulas, rule or self.fine_rule, u)

    @cached_property
    def boxes(self) -> Boxes:
        return Boxes(self.unknowns.domain, self.unknowns.space)

    def on_boxes(self, form: Form, coefficient: Coefficient, *formulas: Expr) -> Components | None:
        """The coefficient, if the integral can be taken box by box, which pays on a fine mesh."""
        domain, axes = self.unknowns.domain, self.mesh.geometry.dim
        plain = not (self.symmetry or self.unknowns.cut) and form in FORMS
        if not (domain.lattice and domain.cell_count > COARSE and plain):
            return None
        if coefficient.keys() != self.everywhere.keys():
            return None
        (c,) = coefficient.values()  # a box is one region
        return c if all(is_elementary(expr, axes) for expr in (*c, *formulas)) else None

    def linear(self, form: Form, coefficient: Coefficient, phi: Expr, rule: int = 0) -> Integral:
        """The form, with the formula φ in the place of u."""
        if c := self.on_boxes(form, coefficient, phi):
            return self._box_load(form, c, phi, rule or self.fine_rule)

        def integrand(c: weak.Components, given: Ufl) -> Ufl:
            return form.integrand(c, given, self.test, self.mesh)

        return self.integral(integrand, coefficient, phi, rule=rule)

    def _box_load(self, form: Form, c: Components, phi: Expr, rule: int) -> BoxLoad:
        """Sum factorisation pays for a source that is assembled again and again."""
        source, axes = c[0] * phi, self.mesh.geometry.dim
        if form == SOURCE and source.has(T) and (terms := as_products(source, axes)):
            return ProductLoad(self.unknowns, self.boxes, source, terms, rule)
        return BoxLoad(self.unknowns, self.boxes, form, c, phi, rule)

    def bilinear(self, form: Form, coefficient: Coefficient, rule: int, u: Any = None) -> Integral:
        def integrand(c: weak.Components) -> Ufl:
            return form.integrand(c, self.trial, self.test, self.mesh)

        return self.integral(integrand, coefficient, rule=rule, u=u)

    def load(self, coefficient: Coefficient, form: Form = SOURCE, phi: Expr = ONE) -> Array:
        """The result may be shared, and must not be changed."""
        if not coefficient:
            return np.zeros(self.unknowns.size)
        factor, shape = normalised(coefficient)
        key = "load", form, key_of(shape), phi
        return factor * self.once(key, lambda: self.linear(form, shape, phi).vector())

    def column_sums(self, coefficient: Coefficient) -> Array:
        """(c, v) again, from the mass matrix of c if there is one already."""
        factor, shape = normalised(coefficient)
        if matrix := self._in_use.get((MASS, key_of(shape))):
            return np.asarray(factor * (matrix @ np.ones(self.unknowns.size)))
        return self.load(coefficient)

    def matrix(self, form: Form, coefficient: Coefficient) -> Matrix:
        def make() -> Matrix:
            matrix = Matrix(self.assembled(form, coefficient), traits_of(form))
            matrix.packed = self._packed(matrix.mat)
            return matrix

        return self.once((form, key_of(coefficient)), make)

    @cached_property
    def loops(self) -> Loops | None:
        """Those for packed matrices, if these pay on this mesh."""
        return compiled_loops(self.comm) if self.unknowns.suit_packing else None

    def _packed(self, mat: Any) -> Packed | None:
        if self.loops is None:
            return None
        packed = Packed.of(self.loops, mat)
        kept = self.comm.allreduce(len(packed.own.values))
        entries = mat.getInfo(mat.InfoType.GLOBAL_SUM)["nz_used"]
        return packed if kept < PACKED_SHARE * entries else None

    def assembled(self, form: Form, coefficient: Coefficient) -> Any:
        is_pattern = self._pattern is None and coefficient == self.everywhere
        c = self.on_boxes(form, coefficient)
        if c and all(part.is_Number for part in c):
            rows = stencils.of_form(self.boxes, form, list(map(float, c)))
            mat = (
                stencils.room(self.unknowns, self.boxes, rows) if is_pattern else self.zero_matrix()
            )
            stencils.add_to(mat, self.boxes, rows)
        else:
            integral = self.bilinear(form, coefficient, self.rule)
            mat = integral.room() if is_pattern else self.zero_matrix()
            integral.add_to(mat)
        mat.assemble()
        if is_pattern:
            self._pattern = mat
        return mat

    def zero_matrix(self) -> Any:
        """All matrices share one pattern, so they can be combined entry by entry."""
        if self._pattern is None:
            self.matrix(MASS, self.everywhere)
        return self._pattern.duplicate()


def traits_of(form: Form) -> Traits:
    return Traits(form.derivatives, form.symmetric, conservative=form.flux is not None)
