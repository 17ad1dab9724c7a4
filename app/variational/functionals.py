"""Scalar functionals of u. Those that are linear or quadratic need no pass over the mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Product

from app.base.arrays import Array
from app.base.instant import Instant, TimeFactor
from app.fem.kirchhoff import Kirchhoff
from app.formulas.evaluate import at_instant
from app.formulas.symbols import Expr
from app.system.matrix import Functional, Matrix
from app.variational.markers import Integral
from app.variational.space import Compiled, Space, compiled
from app.variational.splitting import Holds, Splitter
from app.variational.terms import MOST_WEIGHTS, Summand, Term, fixed_terms, summands_of
from forms.weak import Ufl

type Evaluation = Callable[[Any, Array], Any]
"""An evaluation gives a number from the products and u, or one for each row of u."""


class Functionals:
    """These make functions of u from formulas in integrals. Each integral is prepared once."""

    def __init__(self, space: Space, splitter: Splitter) -> None:
        self.space, self.splitter, self._translation = space, splitter, splitter.translation
        self._known: dict[Integral, Polynomial | Assembled] = {}

    @property
    def matrices(self) -> list[Matrix]:
        """The functionals so far ask for products with these matrices."""
        polynomials = (each for each in self._known.values() if isinstance(each, Polynomial))
        return [matrix for each in polynomials for matrix in each.matrices]

    @property
    def assembles(self) -> bool:
        """This is true if some functional so far needs u on the mesh."""
        return any(isinstance(functional, Assembled) for functional in self._known.values())

    def _of(self, symbol: Expr) -> "Polynomial | Assembled":
        """Return the functional of an integral's symbol."""
        if (integral := self._translation.integrals[symbol]) not in self._known:
            summands = list(summands_of(integral.form, self.splitter))
            is_polynomial = len(summands) <= MOST_WEIGHTS and all(
                each.kind.is_fixed and not each.weight.has(*self._translation.integrals)
                for each in summands
            )
            self._known[integral] = (
                Polynomial(self, summands)
                if is_polynomial
                else Assembled(self.space, integral.form)
            )
        return self._known[integral]

    def function(self, formula: Expr) -> Kirchhoff:
        """Return a formula in the time and in integrals, as a function of u and the instant."""
        functionals: dict[str, Any] = {}
        for symbol in sorted(formula.free_symbols, key=str):
            if symbol in self._translation.integrals:
                functionals[symbol.name] = self._of(symbol)
            elif read := self._translation.readers.get(symbol):
                functionals[symbol.name] = lambda _, __, instant, read=read: read(instant)
        return Kirchhoff(formula, functionals)

    def weight(self, formula: Expr) -> float | TimeFactor:
        """Return a formula without integrals as a function of the instant, or as a number."""
        return float(formula) if formula.is_number else self.time_factor(formula)

    def time_factor(self, formula: Expr) -> TimeFactor:
        """Return a formula without integrals as a function of the instant."""
        if not formula.has(*self._translation.readers):
            return at_instant(formula)
        function, no_u = self.function(formula), np.zeros(0)
        return lambda instant: function(None, no_u, instant)

    def is_positive(self, formula: Expr) -> bool:
        """Return whether a formula in polynomial integrals is plainly positive, whatever u is."""
        known = {}
        for symbol in sorted(formula.free_symbols & self._translation.integrals.keys(), key=str):
            if not isinstance(functional := self._of(symbol), Polynomial):
                return False
            known[symbol] = sympy.Dummy(real=True, nonnegative=functional.is_a_square or None)
        return bool(formula.xreplace(known).is_positive)


class Polynomial:
    """This is Σ weight(t) · (a number, a row times u, or uᵀ A u)."""

    def __init__(self, functionals: Functionals, summands: list[Summand]) -> None:
        self._holds = functionals.splitter.holds
        self._space, self.matrices = functionals.space, list[Matrix]()
        self._terms: list[tuple[TimeFactor, Evaluation]] = []
        self.is_a_square = True
        """It cannot be negative, as far as its weights and diagonals show."""
        for power in (0, 1, 2):
            own = [each for each in summands if each.kind.power == power]
            for term in fixed_terms(own, by_derivatives=power == 2):
                value = (self._constant, self._linear, self._quadratic)[power](term)
                self._terms.append((functionals.time_factor(term.outer), value))
                self.is_a_square &= power == 2 and bool(term.outer.is_positive)

    def _constant(self, term: Term) -> Evaluation:
        value = self._space.scalar(compiled(term.form))
        return lambda _, u: np.full(u.shape[:-1], value)

    def _linear(self, term: Term) -> Evaluation:
        space = self._space
        row = space.vector(compiled(ufl.replace(term.form, {space.u: space.test})))
        functional = Functional(space.comm, row[None])
        return lambda products, u: products.apply(functional, u)[..., 0]

    def _quadratic(self, term: Term) -> Evaluation:
        """Return u ↦ uᵀ A u. For inner(grad(u), grad(u)), A is the very matrix that F has."""
        space, form = self._space, map_integrand_dags(self._polarised, term.form)
        self.matrices.append(matrix := space.matrix(form, term.derivatives))
        is_negative = space.comm.allreduce(int((matrix.diagonal < 0).any()))
        self.is_a_square &= matrix.traits.symmetric and not is_negative
        return lambda products, u: products.product(matrix, u, u)

    def _polarised(self, node: Ufl, *operands: Ufl) -> Ufl:
        """Rebuild a node. In a product of two factors in u, put the trial and test functions."""
        space = self._space
        if isinstance(node, Product) and all(Holds.U in self._holds(each) for each in operands):
            pairs = zip(operands, (space.trial, space.test), strict=True)
            operands = tuple(ufl.replace(each, {space.u: argument}) for each, argument in pairs)
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    def __call__(self, products: Any, u: Array, instant: Instant) -> Any:
        """Return the value for one u, or for each row and its instant."""
        values = (weight(instant) * value(products, u) for weight, value in self._terms)
        return sum(values, np.zeros(u.shape[:-1]))


class Assembled:
    """Any other functional is assembled for each u."""

    def __init__(self, space: Space, form: Ufl) -> None:
        self._space, self._form = space, Compiled(form, space.clock)

    def __call__(self, products: Any, u: Array, instant: Instant) -> Any:
        """Return the value for one u, or for each row and its instant."""
        if u.ndim > 1:
            return np.array([self(products, *pair) for pair in zip(u, instant.each(), strict=True)])
        return self._space.scalar(self._space.prepared(self._form, instant, products.expand(u)))
