"""Operators that are assembled in every step: they hold u, or space and time inseparably."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.symbols import KINKS, Opaque, U
from app.model.assembly import Assembler, traits_of
from app.model.coefficients import Coefficient, holds, mapped
from app.model.integrals import Integral
from app.model.loads import Tails
from app.model.matrix import Matrix, Operator
from app.model.tabulated import Tabulated, can_be_tabulated
from app.model.terms import Entry
from forms.weak import SOURCE, Components, Form, Ufl


class NonlinearOperator:
    """N(u, t), and a Jacobian that stays as it is until it is asked to follow."""

    def __init__(self, assembler: Assembler, tails: Tails, entry: Entry) -> None:
        assert isinstance(entry.operator, Form)
        self._assembler, self._form, self.key = assembler, entry.operator, entry.key
        self._u = assembler.unknowns.function(np.zeros(assembler.unknowns.size))
        self._vector = self._assembling(tails, entry.coefficient)
        self._slopes = list(self._jacobian_integrals(entry.coefficient))
        parts = (part for parts in entry.coefficient.values() for part in parts)
        self.kinked = any(kink.has(U) for part in parts for kink in part.atoms(*KINKS, Opaque))
        traits = traits_of(self._form)
        if self._form.flux and holds(entry.coefficient, U):
            traits = traits._replace(symmetric=False)
        self.jacobian = Operator(Matrix(assembler.zero_matrix(), traits))

    def _assembling(self, tails: Tails, coefficient: Coefficient) -> Callable[[Instant], Array]:
        if not can_be_tabulated(self._assembler, self._form, coefficient):
            return tails.assembling(coefficient, self._residual)
        tabulated, u = Tabulated(self._assembler, coefficient), self._u.x.array
        return lambda _: tails.attach(tabulated.vector(u))

    def _integral(self, coefficient: Coefficient, factor: Ufl) -> Integral:
        """The form at the present u, with its coefficient multiplied by the factor."""
        assembler, operand = self._assembler, 1 if self._form == SOURCE else self._u

        def integrand(c: Components) -> Ufl:
            scaled = [factor * part for part in c]
            return self._form.integrand(scaled, operand, assembler.test, assembler.mesh)

        return assembler.integral(integrand, coefficient, rule=assembler.quick_rule, u=self._u)

    def _residual(self, coefficient: Coefficient) -> Integral:
        return self._integral(coefficient, 1)

    def _jacobian_integrals(self, coefficient: Coefficient) -> Any:
        """By the product rule, with ∂c/∂u from SymPy."""
        assembler = self._assembler
        if self._form != SOURCE:
            yield assembler.bilinear(self._form, coefficient, assembler.quick_rule, self._u)
        if slope := mapped(coefficient, lambda _, c: sympy.diff(c, U)):
            yield self._integral(slope, assembler.trial)

    def __call__(self, u: Array, instant: Instant) -> Array:
        """With a load's tail."""
        self._assembler.unknowns.function(u, into=self._u)
        return self._vector(instant)

    def linearise(self, u: Array, instant: Instant) -> None:
        """Where the slope is infinite, as that of √u is at 0, the iteration does without it."""
        self._assembler.unknowns.function(u, into=self._u)
        matrix = self.jacobian.matrix
        for integrals in (self._slopes, self._slopes[:-1]):
            matrix.mat.zeroEntries()
            for integral in integrals:
                integral.add_to(matrix.mat, instant)
            matrix.mat.assemble()
            matrix.has_changed()
            if np.isfinite(self._assembler.comm.allreduce(matrix.diagonal.sum())):
                return
