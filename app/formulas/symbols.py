"""The variables of formulas, and the functions that SymPy lacks or would rewrite."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy

from app.base.errors import InputError

type Expr = Any

MOST_STAIRS = 100  # jumps of a held table that is written out as a sum of steps
_NUDGE = 1e-6  # near the cube root of round-off, where a central difference is at its best

X, Y, Z = SPACE = sympy.symbols("x y z")
T = sympy.Symbol("t", positive=True)
U = sympy.Symbol("u")
GRADIENT = sympy.symbols("u_x u_y u_z")
NORMAL = sympy.symbols("n_x n_y n_z")  # outward, on facets
S, INTEGRAL, L2_NORM = MEASURES = sympy.symbols("s integral l2_norm")


class Varied(sympy.Symbol):  # type: ignore[misc]
    """A parameter that a study varies. It stays in the weights, and out of the matrices."""


class step(sympy.Function):  # type: ignore[misc]
    """1 for a positive argument, else 0. Its jumps are found and handled apart from calculus."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 0, the derivative away from the jump."""
        return sympy.S.Zero


class exp(sympy.Function):  # type: ignore[misc]
    """e^a. SymPy's own turns exp(1000.0 − 2000 t) into a product whose first factor overflows."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the function itself, which is its own derivative."""
        return self


class absolute(sympy.Function):  # type: ignore[misc]
    """|a|, with a derivative that is written with `step`."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return the sign of the argument."""
        return 2 * step(self.args[0]) - 1


class maximum(sympy.Function):  # type: ignore[misc]
    """The greater of two arguments."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 1 where this argument is the greater one, and else 0."""
        return step(self.args[argindex - 1] - self.args[2 - argindex])


class minimum(sympy.Function):  # type: ignore[misc]
    """The lesser of two arguments."""

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 1 where this argument is the lesser one, and else 0."""
        return step(self.args[2 - argindex] - self.args[argindex - 1])


class mittag_leffler(sympy.Function):  # type: ignore[misc]
    """E_{a,b}(z), for constant a and b."""

    def fdiff(self, argindex: int = 3) -> Expr:
        """Differentiate term by term, as a (k + 1) = (ak + a + b − 1) + (1 − b)."""
        a, b, z = self.args
        return (mittag_leffler(a, a + b - 1, z) + (1 - b) * mittag_leffler(a, a + b, z)) / a


class Opaque(sympy.Function):  # type: ignore[misc]
    """A measured table or a Python function: it can be called, and nothing else is known."""

    call: Callable[..., Any]
    knots: Any

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return a central difference quotient."""
        return _difference_quotient(self.func, argindex - 1)(*self.args)


class Staircase(Opaque):
    """A table that keeps each value until its next knot. Like a `step`, it jumps there."""

    @classmethod
    def eval(cls, argument: Expr) -> Expr | None:
        """Write a staircase in space or in u as a sum of steps, whose jumps can be located."""
        if not argument.has(*SPACE, U):
            return None
        values = cls.call(cls.knots)
        jumps = [(at, by) for at, by in zip(cls.knots[1:], np.diff(values), strict=True) if by]
        if len(jumps) > MOST_STAIRS:
            raise InputError(f"a held table in space or in u may jump {MOST_STAIRS} times at most.")
        steps = (float(by) * step(argument - float(at)) for at, by in jumps)
        return sympy.Add(float(values[0]), *steps)

    def fdiff(self, argindex: int = 1) -> Expr:
        """Return 0, the derivative away from the jumps."""
        return sympy.S.Zero


class Discrete(sympy.Function):  # type: ignore[misc]
    """One component of a caller's DOLFINx function. Only forms can evaluate it."""

    function: Any
    component: int


KINKS = (step, absolute, maximum, minimum)
_serial = itertools.count()


def opaque(
    call: Callable[..., Any], knots: Any = (), kind: type[Opaque] = Opaque, name: str = ""
) -> Any:
    """Make a SymPy function that stands for `call`. Knots are arguments at which it has kinks."""
    members = {"call": staticmethod(call), "knots": knots}
    return type(name or f"opaque{next(_serial)}", (kind,), members)


def staircase(knots: Any, values: Any) -> Any:
    """Make a SymPy function that has each of the values from its knot on."""

    def call(argument: Any) -> Any:
        return values[np.maximum(np.searchsorted(knots, argument, side="right") - 1, 0)]

    return opaque(call, knots, Staircase)


def discrete(function: Any, component: int) -> Expr:
    """Make an expression in x, y and z that stands for one component of a DOLFINx function."""
    members = {"function": function, "component": component}
    return type(f"discrete{next(_serial)}", (Discrete,), members)(*SPACE)


@cache
def _difference_quotient(function: Any, place: int) -> Any:
    """Make the SymPy function of the slope of an opaque one in its argument at this place."""

    def slope(*arguments: Any) -> Any:
        at = arguments[place]
        nudge = _NUDGE * (np.max(np.abs(at), initial=0) or 1)
        above, below = (
            function.call(*arguments[:place], at + shift, *arguments[place + 1 :])
            for shift in (nudge, -nudge)
        )
        return (above - below) / (2 * nudge)

    return opaque(slope)


def components(expr: Expr) -> tuple[Expr, ...]:
    """Return the entries of a vector, or of a tensor row by row. A scalar has one."""
    return tuple(expr) if isinstance(expr, sympy.Tuple) else (expr,)


def varies_in_space(expr: Expr) -> bool:
    """Tell whether the formula holds a coordinate or the normal."""
    return bool(expr.has(*SPACE, *NORMAL))


def spelt_variables(expr: Expr) -> set[Expr]:
    """Return the variables that the user wrote. Functions and fields always take x, y and z."""
    of_space = [call for call in expr.atoms(Opaque, Discrete) if call.args[:3] == tuple(SPACE)]
    return set(expr.xreplace({call: sympy.Dummy() for call in of_space}).free_symbols)


def switches_on_u(expr: Expr) -> bool:
    """Tell whether a step in the formula depends on a measure of u, such as the energy s."""
    return any(switch.has(*MEASURES) for switch in expr.atoms(step))


def is_smooth(expr: Expr) -> bool:
    """Tell whether the formula is free of kinks, roots and logarithms in space."""
    rough = expr.atoms(*KINKS, Opaque, Discrete, sympy.log, sympy.atan2, sympy.asin, sympy.acos)
    rough |= {power.base for power in expr.atoms(sympy.Pow) if not power.exp.is_Integer}
    return not any(map(varies_in_space, rough))
