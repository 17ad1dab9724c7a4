"""A kernel's formula, as the kinds of kernel that stepping has histories for."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import sympy

from app.base.errors import InputError
from app.case.values import FOREVER
from app.formulas.calculus import power_of_time
from app.formulas.evaluate import at_times
from app.formulas.symbols import Expr, Opaque, T, step
from app.stepping.exponentials import BRIEFEST, fit
from app.stepping.kernels import Exponentials, Fitted, General, Kernel, Power
from app.stepping.laws import Relaxation

MOST_TERMS = 1000  # that multiplying a kernel out may make
# The misfits that will do. A memory that is fitted less well can still keep every step.
OF_A_KERNEL, OF_A_MEMORY = 1e-9, 1e-12
AHEAD = 1e3  # runs: the fit reaches so far if it can, so that a resumed run may end later
# Quadrature needs t·b(t) to fall by this factor between these two shares of the end time.
_NEAR, _FAR, _FALL = 1e-100, 1e-50, 1e-3
_UNDERFLOW = 1e-60
_LOOKED_AT = np.geomspace(1e-6, 0.999, 200)  # shares of the run. At t = 1 a formula may be 0/0
_A_DECADE = BRIEFEST * np.array([1e4, 1e5])  # of the run: early, but well inside any fit
_NOISE = 1e-8  # of a kernel's value
_BOUNDED = 1.01  # a kernel that grows by less, from the farther of those shares to the nearer
_LEAST_ORDER = 0.25  # a fit has a fastest mode, so its steps need be no finer than for this order


def _parted(b: Expr) -> tuple[list[Power | Exponentials], Expr]:
    """Return the exponentials and the integrable powers, which need no fit, and the rest."""
    exponentials, powers, rest = [], list[Power | Exponentials](), []
    for term in _summands(b):
        if (rate := _rate(term)) is not None:
            exponentials.append((at_times(term, np.zeros(1))[0], rate))
        elif (power := power_of_time(term)) and power[1] > -1:
            powers.append(Power(power[0], -power[1]))
        else:
            rest.append(term)
    fading = [Exponentials(*np.array(exponentials).T)] if exponentials else []
    return [*powers, *fading], sympy.Add(*rest)


def _summands(b: Expr) -> list[Expr]:
    small = math.prod(len(part.args) for part in b.atoms(sympy.Add)) < MOST_TERMS
    return list(filter(None, sympy.Add.make_args(sympy.expand_mul(b) if small else b)))


def _rate(term: Expr) -> float | None:
    """Return λ if the term is c exp(−λt)."""
    is_fading = not term.has(Opaque, step) and (rate := -term.diff(T) / term).is_number
    return float(rate) if is_fading else None


@lru_cache(maxsize=64)
def _fitted(k: Expr, end: float, reach: float, within: float) -> Fitted:
    factors = (sympy.Mul.make_args(term) for term in _summands(k))
    shifts = {sum(filter(None, map(_rate, own))) for own in factors}
    return fit(partial(at_times, k), end, reach, sorted(s for s in shifts if s > 0), within)


def _fault(k: Expr, end: float) -> str | None:
    """Say how a kernel plainly fails to be completely monotone, if it does."""
    values = at_times(k, times := end * _LOOKED_AT)
    for fault, is_wrong in (
        ("it is not a finite number", ~np.isfinite(values)),
        ("it is negative", values < -_NOISE * np.abs(values).max()),
        ("it rises", np.diff(values) > _NOISE * np.abs(values[1:]) + _UNDERFLOW),
    ):
        if is_wrong.any():
            return f"{fault} at t = {times[is_wrong.argmax()]:.3g}"
    return None


@lru_cache(maxsize=64)
def relaxation(k: Expr, end: float) -> Relaxation:
    """Return the law k ∗ u′, or refuse a kernel that is not completely monotone."""
    kernels, rest = _parted(k)
    if rest != 0 or not all(map(_is_monotone, kernels)):
        kernels = [_of_any_kernel(k, end)]
    law = Relaxation(tuple(kernels), 1.0, False)
    earlier, later = law.typical_rate(end * _A_DECADE)
    near, far = at_times(k, end * np.array([_NEAR, _FAR]))
    if not near > _BOUNDED * far:
        return replace(law, is_bounded=True)
    power = math.log10(earlier / later)
    return replace(law, order=max(power, _LEAST_ORDER) if isinstance(kernels[0], Fitted) else power)


def _is_monotone(kernel: Power | Exponentials) -> bool:
    if isinstance(kernel, Power):
        return kernel.weight > 0 < kernel.beta
    return bool((kernel.weights > 0).all() and (kernel.rates >= 0).all())


def _of_any_kernel(k: Expr, end: float) -> Fitted:
    if not (fault := _fault(k, end)):
        for reach in (AHEAD * end, end):
            if (fitted := _fitted(k, end, reach, OF_A_KERNEL)).misfit <= OF_A_KERNEL:
                return fitted
        if fitted.misfit == math.inf:
            raise InputError("equation.kernel: it must be integrable at t = 0, as t^(-0.99) is.")
        fault = f"the nearest such sum is off by {fitted.misfit:.1g} of its integral"
    raise InputError(
        "equation.kernel: it must be completely monotone, which is to say a sum or an integral of "
        f"fading exponentials with positive weights, and {fault}."
    )


def kernels_of(b: Expr, end: float) -> Iterator[Kernel]:
    """Split a memory into exponentials and powers, and a rest that is fitted if it can be."""
    kernels, rest = _parted(b)
    yield from kernels
    if rest == 0:
        return
    general = _general(rest, end)
    sign = next((sign for sign in (1, -1) if not _fault(sign * rest, end)), 0)
    fitted = _fitted(sign * rest, end, AHEAD * end, OF_A_MEMORY) if sign else None
    if fitted and fitted.misfit <= OF_A_MEMORY:
        yield replace(fitted, weights=sign * fitted.weights, exact=general)
    else:
        yield general


def _general(b: Expr, end: float) -> General:
    if end == FOREVER:
        raise InputError(
            'equation.memory: with time.end = "steady" it must be a sum of exponentials and '
            "powers. Take its integral off equation.kirchhoff instead, or give a late end."
        )
    times = end * np.array([_NEAR, _FAR])
    near, far = np.abs(times * at_times(b, times))
    if not near <= _FALL * far + _UNDERFLOW:
        raise InputError(
            "equation.memory: the kernel must be integrable at t = 0. A term c*t^(-β) needs "
            "β < 1, and any other term may grow at most like t^(-0.94)."
        )
    return General(partial(at_times, b))
