"""A form's terms, sorted by their cost: matrices, loads, and what is assembled in each step."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import sympy
import ufl
from dolfinx import fem
from ufl import classes

from app.base.errors import InputError
from app.formulas.evaluate import number
from app.formulas.symbols import Expr
from app.variational.markers import ONE, InTime, unmarked
from app.variational.splitting import Holds, Kind, Splitter, lowered
from forms.weak import Ufl

MOST_WEIGHTS = 24  # each is compiled apart. Terms with more are assembled together, in each step
PLAIN = sympy.Integer(1)


class Summand(NamedTuple):
    """A summand of a form is  outer · law (kind.weight · shape)."""

    outer: Expr
    law: InTime
    kind: Kind
    shape: Ufl  # an integral
    weight: Expr  # kind.weight, as a formula

    @property
    def whole(self) -> Ufl:
        """This is the integral that stands under the law."""
        return self.shape.reconstruct(self.kind.weight * self.shape.integrand())

    @property
    def derivatives(self) -> int:
        """This is its number of derivatives in space, up to 2. A term between cells has 2."""
        across = self.shape.integral_type() == "interior_facet"
        return 2 if across else min(self.kind.derivatives, 2)


class Term(NamedTuple):
    """A term is  outer · law (inner · form).  Under no law, its weight is the outer one."""

    outer: Expr
    law: InTime
    inner: Expr
    form: Ufl
    derivatives: int


def summands_of(form: Ufl, splitter: Splitter) -> Iterator[Summand]:
    """Take a form apart. A factor that is constant in time goes under its law."""
    for integral in lowered(form).integrals():
        for factor, law, inner in unmarked(integral.integrand()):
            if not splitter.holds(factor) & (Holds.TIME | Holds.INTEGRAL):
                factor, inner = ONE, factor * inner
            if (outer := splitter.translation(factor)) is None:
                raise InputError(
                    "F: a factor outside caputo or convolution must be an elementary function of "
                    "the time. Set a Constant to it in update."
                )
            for kind, shape in splitter(inner).items():
                weight = splitter.translation(kind.weight)
                yield Summand(outer, law, kind, integral.reconstruct(shape), weight)


def fixed_terms(summands: list[Summand], by_derivatives: bool = True) -> list[Term]:
    """Add up the shapes whose laws are the same, and whose weights differ only by a number."""
    groups: dict[tuple[Expr, InTime, Expr, int], list[tuple[float, Ufl]]] = defaultdict(list)
    for each in summands:
        factor, weight = each.weight.as_coeff_Mul()
        outer, inner = (weight, PLAIN) if each.law == InTime() else (each.outer, weight)
        key = outer, each.law, inner, each.derivatives * by_derivatives
        groups[key].append(_without_numbers(float(factor), each.shape))
    terms = []
    for (outer, law, inner, derivatives), shapes in groups.items():
        if first := next((factor for factor, _ in shapes if factor), 0):
            form = ufl.Form([_scaled(factor / first, shape) for factor, shape in shapes])
            terms.append(Term(number(first) * outer, law, inner, form, derivatives))
    return terms


def _without_numbers(factor: float, shape: Ufl) -> tuple[float, Ufl]:
    """Take the leading numbers out, so that a form and its negative can share one matrix."""
    integrand = shape.integrand()
    while isinstance(integrand, classes.Product):
        first, second = integrand.ufl_operands
        if not isinstance(first, classes.RealValue):
            break
        factor, integrand = factor * float(first), second
    return factor, shape.reconstruct(integrand)


def _scaled(factor: float, shape: Ufl) -> Ufl:
    """Return factor · shape. A Constant, unlike a number, needs no compilation for a new value."""
    if factor == 1:
        return shape
    return shape.reconstruct(fem.Constant(shape.ufl_domain(), factor) * shape.integrand())


def assembled_terms(summands: list[Summand]) -> list[Term]:
    """Add up what must be assembled in each step. Reactions stay apart, as they may make u grow."""
    groups: dict[tuple[Expr, InTime, bool], list[Summand]] = defaultdict(list)
    for each in summands:
        groups[each.outer, each.law, each.derivatives > 0].append(each)
    return [
        Term(outer, law, PLAIN, ufl.Form([s.whole for s in own]), max(s.derivatives for s in own))
        for (outer, law, _), own in groups.items()
    ]


class Sorted(NamedTuple):
    """The summands are sorted by what they cost in a step."""

    linear: list[Summand]  # a weight times a fixed matrix
    loads: list[Summand]  # a weight times a fixed vector
    moving: list[Summand]  # loads that are assembled anew for each time
    nonlinear: list[Summand]  # all others, which are assembled for each u


def sort_by_cost(summands: list[Summand], integrals: set[Expr], has_kirchhoff: bool) -> Sorted:
    """Sort the summands. Only if one `has_kirchhoff` may a linear one's weight hold `integrals`."""
    found = Sorted([], [], [], [])
    for each in summands:
        kind, is_plain = each.kind, each.law == InTime()
        is_local, is_steady = not each.weight.has(*integrals), each.weight.is_number
        # Whether the law can take the weight along: a derivative takes only a number.
        suits_law = is_steady if each.law.is_derivative else is_local
        if kind.power == 0 and is_plain and is_local:
            (found.moving if kind.moves else found.loads).append(each)
        elif kind.power == 0 and each.law.is_derivative and is_steady and not kind.moves:
            continue  # the derivative of a constant
        elif kind.power == 1 and not kind.moves and (suits_law or (is_plain and has_kirchhoff)):
            found.linear.append(each)
        else:
            found.nonlinear.append(each)
    for fixed, assembled in ((found.loads, found.moving), (found.linear, found.nonlinear)):
        if len({each.weight.as_coeff_Mul()[1] for each in fixed}) > MOST_WEIGHTS:
            assembled += [each for each in fixed if not each.weight.is_number]
            fixed[:] = [each for each in fixed if each.weight.is_number]
    return found
