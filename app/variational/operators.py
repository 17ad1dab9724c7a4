"""A form's terms as the operators and the equation of a System."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import sympy
import ufl
from ufl import classes
from ufl.algorithms import extract_type

from app.base.arrays import Array
from app.base.errors import InputError
from app.base.instant import Instant
from app.fem.operators import SAMPLES
from app.formulas.symbols import Expr
from app.problem.kernels import kernels_of, relaxation
from app.stepping.equation import DiscreteTerm
from app.stepping.laws import VALUE, Caputo, Convolution, Law, needs_initial_rate
from app.system.matrix import Matrix, Operator, Traits
from app.variational.functionals import Functionals
from app.variational.markers import InTime
from app.variational.space import Compiled, Space
from app.variational.splitting import Holds, lowered
from app.variational.terms import PLAIN, Summand, Term

_KINKS = (classes.Condition, classes.Abs, classes.MinValue, classes.MaxValue)
_OUTSIDE = (
    "F: app.integral cannot stand outside this caputo or convolution. Put it under the law if that "
    "is meant, or divide the equation by it."
)


class FormOperator:
    """N(u, t) is assembled in every step. Its Jacobian takes the integrals in it for constants."""

    key = "F"

    def __init__(self, functionals: Functionals, term: Term, sign: float) -> None:
        self._space = space = functionals.space
        form = term.form if sign > 0 else -term.form
        slope = lowered(ufl.derivative(form, space.u, space.trial))
        self._value = Compiled(form, space.clock)
        self._slope = None if slope.empty() else Compiled(slope, space.clock)
        holds, unknown = functionals.splitter.holds, Holds.U | Holds.INTEGRAL
        kinks = [node for node in extract_type(form, _KINKS) if holds(node) & unknown]
        self.kinked = bool(kinks)
        self.switches = any(isinstance(kink, classes.Condition) for kink in kinks)
        self.moves, self.is_nonlocal = self._value.moves, bool(self._value.integrals)
        is_a_reaction = not term.derivatives and not space.u.ufl_shape
        traits = Traits(term.derivatives, symmetric=is_a_reaction)
        self.jacobian = Operator(Matrix(space.zero_matrix(), traits), term.law.is_derivative)
        self.magnitude: Array | float = 0.0

    def __call__(self, u: Array, instant: Instant) -> Array:
        """Return N(u, t)."""
        value = self._space.vector(self._space.prepared(self._value, instant, u))
        self.magnitude = np.abs(value)
        return value

    def linearise(self, u: Array, instant: Instant) -> None:
        """Assemble the Jacobian at u."""
        if self._slope:
            self._space.refill(self.jacobian.matrix, self._space.prepared(self._slope, instant, u))


def common_coefficient(summands: list[Summand], functionals: Functionals) -> Expr | None:
    """Return the κ of the fast path, if integrals enter only through that one positive factor."""
    integrals = functionals.splitter.translation.integrals
    nonlocal_ones = [each for each in summands if (each.outer * each.weight).has(*integrals)]
    if not nonlocal_ones or not all(
        each.kind.is_fixed and each.kind.power == 1 and not each.law.is_derivative
        for each in nonlocal_ones
    ):
        return None
    weights = [each.outer * each.weight for each in nonlocal_ones]
    _, first = weights[0].as_independent(*integrals, as_Add=False)
    for formula in (first, -first):
        factors = sympy.Tuple(*(sympy.cancel(weight / formula) for weight in weights))
        if not factors.has(*integrals) and functionals.is_positive(formula):
            return formula
    return None


class Operators:
    """The distinct operators are numbered: the `linear` ones, and apart the `nonlinear`.

    F = 0 is multiplied by `sign`, so that the derivative of a scalar comes in with a plus.
    """

    def __init__(
        self,
        functionals: Functionals,
        linear: list[Term],
        nonlinear: list[Term],
        kappa: Expr,
        end: float,
    ) -> None:
        self._functionals, self._kappa, self._end = functionals, kappa, end
        self._law = cache(self._make_law)
        space = functionals.space
        pairs = [(term, self._operator(space, term)) for term in linear]
        pairs.sort(key=lambda pair: not pair[1].inertial)
        self.sign = self._sign(pairs)
        self.linear = list(dict.fromkeys(operator for _, operator in pairs))
        self.linear_terms = [
            self._discrete(self.linear.index(operator), term, self.sign) for term, operator in pairs
        ]
        self.nonlinear = [FormOperator(functionals, term, self.sign) for term in nonlinear]
        self.nonlinear_terms = [self._discrete(place, t, 1) for place, t in enumerate(nonlinear)]
        for term, operator in zip(self.nonlinear_terms, self.nonlinear, strict=True):
            _check_nonlinear(term, operator)
        if not any(operator.inertial for operator in self.linear):
            self._add_an_empty_mass(space)

    def _operator(self, space: Space, term: Term) -> Operator:
        matrix = space.matrix(ufl.replace(term.form, {space.u: space.trial}), term.derivatives)
        if not np.isfinite(matrix.mat.norm()):
            raise InputError("F: a coefficient is NaN or infinite somewhere on the mesh.")
        return Operator(matrix, term.law.is_derivative)

    def _sign(self, pairs: list[tuple[Term, Operator]]) -> float:
        """Return −1 if the first term, which is a derivative if any is, is negative; and else 1."""
        if not pairs or not pairs[0][0].outer.is_number:
            return 1.0
        term, (matrix, _) = pairs[0]
        trace = self._functionals.space.comm.allreduce(matrix.diagonal.sum())
        return -1.0 if float(term.outer) * trace < 0 else 1.0

    def _make_law(self, law: InTime, inner: Expr) -> Law:
        """Return the stepper's law. A convolution takes the `inner` weight under its integral."""
        if law.order is not None:
            return Caputo(law.order)
        if law.kernel is not None:
            return relaxation(law.kernel, self._end)
        if law.memory is None:
            return VALUE
        time_factor = None if inner == PLAIN else self._functionals.time_factor(inner)
        return Convolution(tuple(kernels_of(law.memory, self._end)), time_factor)

    def _discrete(self, place: int, term: Term, sign: float) -> DiscreteTerm:
        """Return the stepper's term for the operator of this number, with κ out of its weight."""
        integrals, weight = self._functionals.splitter.translation.integrals, term.outer
        if by_kirchhoff := weight.has(*integrals):
            weight = sympy.cancel(weight / self._kappa)
        if weight.has(*integrals) or (by_kirchhoff and term.law.is_derivative):
            raise InputError(_OUTSIDE)
        law = self._law(term.law, term.inner)
        return DiscreteTerm(place, law, self._functionals.weight(sign * weight), bool(by_kirchhoff))

    def _add_an_empty_mass(self, space: Space) -> None:
        """Put a zero matrix under a derivative first, as the solvers count on such a term."""
        law = next((t.law for t, own in self._nonlinear_pairs if own.inertial), Caputo(1.0))
        self.linear.insert(0, Operator(Matrix(space.zero_matrix(), Traits(symmetric=True)), True))
        later = (term._replace(operator=term.operator + 1) for term in self.linear_terms)
        self.linear_terms = [DiscreteTerm(0, law), *later]

    @property
    def _nonlinear_pairs(self) -> Iterator[tuple[DiscreteTerm, Operator]]:
        return ((term, self.nonlinear[term.operator].jacobian) for term in self.nonlinear_terms)

    @property
    def pairs(self) -> list[tuple[DiscreteTerm, Operator]]:
        """These are all terms, each with its matrix or Jacobian."""
        linear = ((term, self.linear[term.operator]) for term in self.linear_terms)
        return [*linear, *self._nonlinear_pairs]

    def typical(self) -> Array:
        """Return the usual factor of each operator and Jacobian, as two rows for p + κ q."""
        operators = self.linear + [operator.jacobian for operator in self.nonlinear]
        typical = np.zeros((2, len(operators)))
        instants = Instant.plain(self._end * (np.arange(SAMPLES) + 0.5) / SAMPLES)
        for term, operator in self.pairs:
            with np.errstate(all="ignore"):
                weight = term.weight(instants) if callable(term.weight) else term.weight
            size = np.nan_to_num(np.abs(weight), posinf=0).mean() * term.law.typical_rate(self._end)
            typical[int(term.by_kirchhoff), operators.index(operator)] += size
        return typical


def _check_nonlinear(term: DiscreteTerm, operator: FormOperator) -> None:
    if term.by_kirchhoff:
        raise InputError(_OUTSIDE)
    if needs_initial_rate(term.law) and (operator.moves or operator.is_nonlocal):
        raise InputError(
            "F: under an order above 1 a form must hold neither the time nor app.integral, as its "
            "rate at t = 0 is not known. Take the product as a field of its own."
        )
