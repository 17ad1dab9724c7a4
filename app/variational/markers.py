"""caputo, convolution and integral, which UFL lacks. Each marks the form with a constant."""

from collections.abc import Iterator
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import has_type
from ufl.classes import Product, Sum

from app.base.arrays import Array
from app.base.errors import InputError
from app.case.load import make_case
from app.formulas.evaluate import at_times, number
from app.formulas.symbols import Expr
from forms.weak import Ufl

ONE = ufl.as_ufl(1)
ONE_ORDER = "caputo: the order must be one number, for all times. Each subdomain may have its own."


class InTime(NamedTuple):
    """A law in time is a derivative of some order or with a kernel, a convolution, or none."""

    order: float | None = None
    kernel: Expr | None = None
    memory: Expr | None = None

    @property
    def is_derivative(self) -> bool:
        """A derivative acts on the form's changes, and so not on its value at t = 0."""
        return self.order is not None or self.kernel is not None

    def at(self, times: Array) -> Array:
        """Return rows of numbers that tell this law from any other: 0 for what it lacks."""
        kernels = (at_times(each or number(0), times) for each in (self.kernel, self.memory))
        return np.array([np.full_like(times, self.order or 0), *kernels])


class LawMarker(ufl.Constant):  # type: ignore[misc]
    """An integrand that is multiplied by a marker stands under its law. DOLFINx refuses it."""

    def __init__(self, domain: Any, law: InTime, order: fem.Constant | None) -> None:
        """The `order` is the caller's constant that the law's was read from, if any."""
        super().__init__(domain)
        self.law, self.order = law, order


class Integral(fem.Constant):  # type: ignore[misc]
    """This constant is set to the value of its `form`, before any form that holds it is read."""

    def __init__(self, form: Ufl) -> None:
        super().__init__(form.ufl_domains()[0], 0.0)
        self.form = form


def caputo(form: Ufl, order: float | fem.Constant | None = None, *, kernel: Any = None) -> Ufl:
    """Return Caputo's derivative of a form, of an order above 0 and up to 2.

    With a `kernel` k in its place, return ∫ k(t − τ) ∂form/∂τ dτ. k is a formula in t or a
    function, and completely monotone.
    """
    if (order is None) == (kernel is None):
        raise InputError("caputo: give either an order or a kernel.")
    if kernel is not None:
        return _marked("caputo", form, InTime(kernel=_kernel("caputo", kernel)))
    constant = order if isinstance(order, fem.Constant) and not order.ufl_shape else None
    if constant is None and not isinstance(order, Real):
        raise InputError(ONE_ORDER)
    alpha = float(order)  # type: ignore[arg-type]
    if not 0 < alpha <= 2:
        raise InputError(f"caputo: the order must be above 0 and at most 2, not {alpha:g}.")
    return _marked("caputo", form, InTime(order=alpha), constant)


def convolution(form: Ufl, kernel: Any) -> Ufl:
    """Return ∫₀ᵗ b(t − τ) form(τ) dτ. The kernel b is a formula in t, or a function of arrays."""
    return _marked("convolution", form, InTime(memory=_kernel("convolution", kernel)))


def integral(form: Ufl) -> Ufl:
    """Return a scalar functional of u, such as its energy, to use as a number inside forms."""
    require_form("integral", form)
    if form.arguments() or has_a_law(form):
        raise InputError("integral: its form must hold no test function, caputo or convolution.")
    return Integral(form)


def has_a_law(form_or_integrand: Ufl) -> bool:
    """Tell whether some term is under caputo or convolution."""
    return bool(has_type(form_or_integrand, LawMarker))


def require_form(name: str, form: Any) -> None:
    """Refuse anything but a sum of integrals."""
    if isinstance(form, ufl.equation.Equation):
        raise InputError(f"{name}: give the form alone, with all terms on one side and no ==.")
    if not isinstance(form, ufl.Form) or form.empty():
        raise InputError(f"{name}: expected a UFL form that is not 0. Is its measure, dx, missing?")


def _kernel(name: str, given: Any) -> Expr:
    """Return the kernel as a formula, checked as the key equation.memory of a case would be."""
    if isinstance(given, ufl.core.expr.Expr):
        raise InputError(f'{name}: give the kernel as a formula, like "exp(-t)", or as a function.')
    try:
        kernel = make_case({"equation": {"memory": given}}).equation.memory.expr
        at_times(kernel, np.ones(2))
    except TypeError:
        raise InputError(
            f"{name}: the kernel must take an array of times. Use NumPy in it."
        ) from None
    except InputError as error:
        raise InputError(str(error).replace("equation.memory", f"{name}'s kernel")) from None
    return kernel


def _marked(name: str, form: Ufl, law: InTime, order: fem.Constant | None = None) -> Ufl:
    """Return the form with each integrand multiplied by a marker of the law."""
    require_form(name, form)
    if has_a_law(form):
        raise InputError(
            f"{name}: its form already holds caputo or convolution, and they cannot be nested. "
            "Give the inner one a field of its own."
        )
    marker = LawMarker(form.ufl_domains()[0], law, order)
    return ufl.Form([each.reconstruct(marker * each.integrand()) for each in form.integrals()])


def unmarked(integrand: Ufl, factor: Ufl = ONE) -> Iterator[tuple[Ufl, InTime, Ufl]]:
    """Yield the factor that stands outside a law, the law, and what stands under it."""
    if not has_a_law(integrand):
        yield ONE, InTime(), factor * integrand
    elif isinstance(integrand, Sum):
        for summand in integrand.ufl_operands:
            yield from unmarked(summand, factor)
    elif isinstance(integrand, Product):
        other, marked = sorted(integrand.ufl_operands, key=has_a_law)
        if isinstance(marked, LawMarker):
            yield factor, marked.law, other
        else:
            yield from unmarked(marked, factor * other)
    else:
        raise InputError("F: what caputo and convolution return may only be added up and scaled.")
