"""The memory kernel b(t), as the kinds of kernel that stepping has histories for."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import sympy

from app.base.errors import InputError
from app.case.values import FOREVER
from app.formulas.calculus import power_of_time
from app.formulas.evaluate import at_times
from app.formulas.symbols import Expr, Opaque, T, step
from app.stepping.kernels import Exponentials, General, Kernel, Power

MOST_TERMS = 1000  # that multiplying b out may make
# Quadrature needs t·b(t) to fall by this factor between these two shares of the end time.
_NEAR, _FAR, _FALL = 1e-100, 1e-50, 1e-3
_UNDERFLOW = 1e-60


def kernels_of(b: Expr, end: float) -> Iterator[Kernel]:
    """Split b into exponentials and powers, whose histories are cheap, and a general rest."""
    small = math.prod(len(part.args) for part in b.atoms(sympy.Add)) < MOST_TERMS
    exponentials, rest = [], []
    for term in filter(None, sympy.Add.make_args(sympy.expand_mul(b) if small else b)):
        if not term.has(Opaque, step) and (rate := -term.diff(T) / term).is_number:
            exponentials.append((at_times(term, np.zeros(1))[0], float(rate)))
        elif (power := power_of_time(term)) and power[1] > -1:
            factor, exponent = power
            yield Power(factor, -exponent)
        else:
            rest.append(term)
    if exponentials:
        yield Exponentials(*np.array(exponentials).T)
    if rest:
        yield _general(sympy.Add(*rest), end)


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
