"""Operators that are assembled in every step: they hold u, or space and time inseparably."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.fem.assembly import Assembler, traits_of
from app.fem.integrals import Integral
from app.fem.loads import Tails
from app.formulas.symbols import KINKS, Opaque, U
from app.problem.coefficients import Coefficient, holds, mapped
from app.problem.terms import Term
from app.system.matrix import Matrix, Operator
from forms.operators import SOURCE, Components, Form
from forms.weak import Ufl


class NonlinearOperator:
    """N(u, t), and a Jacobian that stays as it is until it is asked to follow."""

    def __init__(self, assembler: Assembler, tails: Tails, term: Term) -> None:
        assert isinstance(term.operator, Form)
        self._assembler, self._form, self.key = assembler, term.operator, term.key
        self._u = assembler.unknowns.function(np.zeros(assembler.unknowns.size))
        residual = partial(assembler.of_u, self._form, u=self._u)
        self._vector = tails.assembling(term.coefficient, residual)
        self._slopes = list(self._jacobian_integrals(term.coefficient))
        parts = (part for parts in term.coefficient.values() for part in parts)
        self.kinked = any(kink.has(U) for part in parts for kink in part.atoms(*KINKS, Opaque))
        traits = traits_of(self._form)
        if self._form.flux and holds(term.coefficient, U):
            traits = traits._replace(symmetric=False)
        self.jacobian = Operator(Matrix(assembler.zero_matrix(), traits))

    def _jacobian_integrals(self, coefficient: Coefficient) -> Iterator[Integral]:
        """Yield the two parts of the product rule, with ∂c/∂u from SymPy."""
        assembler, form, u = self._assembler, self._form, self._u

        def of_slope(slope: Components, dx: Ufl) -> Ufl:
            change = [assembler.trial * part for part in slope]
            return form(change, 1 if form == SOURCE else u, assembler.test, dx)

        if form != SOURCE:
            yield assembler.bilinear(form, coefficient, assembler.quick_rule, u)
        if slope := mapped(coefficient, lambda _, c: sympy.diff(c, U)):
            yield assembler.integral(of_slope, slope, rule=assembler.quick_rule, u=u)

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
