"""An assembler that takes the short cuts of this package, wherever one applies."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from app.accel import box_integrals, segments
from app.accel.box_integrals import FORMS, BoxForm, BoxLoad, ProductLoad
from app.accel.formulas import as_products, is_elementary
from app.accel.lattice import Boxes, suits_packing
from app.accel.loops import Loops, loops_beside
from app.accel.packed import Packed
from app.accel.tabulated import Tabulated, can_be_tabulated
from app.base.arrays import Array
from app.base.instant import START
from app.fem.assembly import COARSE, Assembler
from app.fem.integrals import Difference, LinearForm
from app.formulas.symbols import Expr, T
from app.problem.coefficients import ONE, Coefficient, Components, holds
from app.runtime.parallel import total
from app.system.matrix import Matrix
from forms.operators import SOURCE, Form

PACKED_SHARE = 0.25  # of a matrix's entries: a packed copy that keeps more is not worth its memory


class FastAssembler(Assembler):
    """A fast assembler gives the results of the plain one, to round-off."""

    @cached_property
    def boxes(self) -> Boxes:
        """The mesh consists of these boxes, if it has a lattice."""
        return Boxes(self.unknowns.domain, self.unknowns.space)

    @cached_property
    def loops(self) -> Loops | None:
        """These are the loops for packed matrices, if they pay on this mesh and compile."""
        pays = suits_packing(self.unknowns.domain, self.unknowns.space) and not self.unknowns.cut
        return loops_beside(segments.__file__, self.comm) if pays else None

    def on_boxes(self, form: Form, coefficient: Coefficient, *formulas: Expr) -> Components | None:
        """Return the coefficient, if the integral can be taken box by box and the mesh is fine."""
        domain, axes = self.unknowns.domain, self.mesh.geometry.dim
        plain = not (self.symmetry or self.unknowns.cut) and form in FORMS
        if not (domain.lattice and domain.cell_count > COARSE and plain):
            return None
        if coefficient.keys() != self.everywhere.keys():
            return None
        (c,) = coefficient.values()  # a box is one region
        parts = (*c, *formulas)
        if not all(is_elementary(expr, axes) for expr in parts):
            return None
        return None if any(self.narrow.may_miss(expr, self.rule) for expr in parts) else c

    def linear(self, form: Form, coefficient: Coefficient, phi: Expr, rule: int = 0) -> LinearForm:
        """Integrate box by box. A source that moves has its sums factorised, or is tabulated."""
        if not (c := self.on_boxes(form, coefficient, phi)):
            moves = rule == self.quick_rule and phi == ONE and holds(coefficient, T)
            if moves and can_be_tabulated(self, form, coefficient):
                return Tabulated(self, coefficient)
            return super().linear(form, coefficient, phi, rule)
        source, axes, rule = c[0] * phi, self.mesh.geometry.dim, rule or self.fine_rule
        if form == SOURCE and source.has(T) and (terms := as_products(source, axes)):
            return ProductLoad(self.unknowns, self.boxes, source, terms, rule)
        return BoxLoad(self.unknowns, self.boxes, form, c, phi, rule)

    def of_u(self, form: Form, coefficient: Coefficient, u: Any) -> LinearForm:
        """Tabulate a smooth source."""
        if can_be_tabulated(self, form, coefficient):
            return Tabulated(self, coefficient, u)
        return super().of_u(form, coefficient, u)

    def _matrix(self, form: Form, coefficient: Coefficient) -> Matrix:
        matrix = super()._matrix(form, coefficient)
        if self.loops:
            packed, mat = Packed.of(self.loops, matrix.mat), matrix.mat
            entries = mat.getInfo(mat.InfoType.GLOBAL_SUM)["nz_used"]
            if self.comm.allreduce(len(packed.own.values)) < PACKED_SHARE * entries:
                matrix.multiplier = packed
        return matrix

    def _filled(self, form: Form, coefficient: Coefficient, mat: Any) -> Any:
        c = self.on_boxes(form, coefficient)
        if not (c and all(part.is_Number for part in c)):
            return super()._filled(form, coefficient, mat)
        rows = box_integrals.stencils_of(self.boxes, form, list(map(float, c)))
        mat = mat or box_integrals.matrix_for(self.unknowns, self.boxes, rows)
        box_integrals.add_stencils(mat, self.boxes, rows)
        return mat

    def _box_form(
        self, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
    ) -> BoxForm | None:
        c = self.on_boxes(form, coefficient, *(formula for formula, _ in functions))
        return BoxForm(self.boxes, form, c, functions, self.fine_rule) if c else None

    def gram(self, form: Form, coefficient: Coefficient, functions: Sequence[Difference]) -> Array:
        """Take the products box by box."""
        if by_box := self._box_form(form, coefficient, functions):
            return total(self.comm, by_box.sums(START, loads=False, gram=True)[1])
        return super().gram(form, coefficient, functions)

    def loads_and_gram(
        self, form: Form, coefficient: Coefficient, functions: Sequence[Difference]
    ) -> tuple[Array, Array]:
        """Take both in one pass over the boxes."""
        if not (by_box := self._box_form(form, coefficient, functions)):
            return super().loads_and_gram(form, coefficient, functions)
        lattices, own = by_box.sums(START, loads=True, gram=True)
        loads = [self.unknowns.summed(self.boxes.numbers, each) for each in lattices]
        return np.reshape(loads, (len(functions), self.unknowns.size)), total(self.comm, own)
