"""The variables of formulas, and the functions that SymPy lacks or would rewrite."""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy

type Expr = Any

X, Y, Z = SPACE = sympy.symbols("x y z")
T = sympy.Symbol("t", positive=True)
U = sympy.Symbol("u")
NORMAL = sympy.symbols("n_x n_y n_z")  # outward, on facets
S, INTEGRAL, L2_NORM = MEASURES = sympy.symbols("s integral l2_norm")


class Varied(sympy.Symbol):  # type: ignore[misc]
    """A parameter that a study varies. It stays in the weights, and out of the matrices."""


class step(sympy.Function):  # type: ignore[misc]
    """1 for a positive argument, else 0. Its jumps are found and handled apart from calculus."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return sympy.S.Zero


class exp(sympy.Function):  # type: ignore[misc]
    """SymPy's own turns exp(1000.0 − 2000 t) into a product whose first factor overflows."""

    def fdiff(self, argindex: int = 1) -> Expr:
        return self


class absolute(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        return 2 * step(self.args[0]) - 1


class maximum(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        first = step(self.args[0] - self.args[1])
        return first if argindex == 1 else step(self.args[1] - self.args[0])


class minimum(sympy.Function):  # type: ignore[misc]
    def fdiff(self, argindex: int = 1) -> Expr:
        first = step(self.args[1] - self.args[0])
        return first if argindex == 1 else step(self.args[0] - self.args[1])


class mittag_leffler(sympy.Function):  # type: ignore[misc]
    """E_{a,b}(z), for constant a and b."""

    def fdiff(self, argindex: int = 3) -> Expr:
        """Term by term, as a (k + 1) = (ak + a + b − 1) + (1 − b)."""
        a, b, z = self.args
        return (mittag_leffler(a, a + b - 1, z) + (1 - b) * mittag_leffler(a, a + b, z)) / a


class Opaque(sympy.Function):  # type: ignore[misc]
    """A measured table or a Python function: it can be called, and nothing else is known."""

    call: Callable[..., Any]
    knots: Any

    def fdiff(self, argindex: int = 1) -> Expr:
        function: Any = type(self)
        return _difference_quotient(function, argindex - 1)(*self.args)


class Discrete(sympy.Function):  # type: ignore[misc]
    """One component of a caller's DOLFINx function. Only forms can evaluate it."""

    function: Any
    component: int


KINKS = (step, absolute, maximum, minimum)
_serial = itertools.count()
_NUDGE = 1e-6  # near the cube root of round-off, where a central difference is at its best


def opaque(call: Callable[..., Any], knots: Any = ()) -> Any:
    """A new SymPy function that stands for `call`. Knots are arguments at which it has kinks."""
    members = {"call": staticmethod(call), "knots": knots}
    return type(f"opaque{next(_serial)}", (Opaque,), members)


def discrete(function: Any, component: int) -> Expr:
    members = {"function": function, "component": component}
    return type(f"discrete{next(_serial)}", (Discrete,), members)(*SPACE)


@cache
def _difference_quotient(function: Any, place: int) -> Any:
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
    """Of a vector, or of a tensor row by row. A scalar is its one component."""
    return tuple(expr) if isinstance(expr, sympy.Tuple) else (expr,)


def varies_in_space(expr: Expr) -> bool:
    return bool(expr.has(*SPACE, *NORMAL))


def spelt_variables(expr: Expr) -> set[Expr]:
    """Those that the user wrote. Functions and fields take x, y and z on any mesh."""
    wholesale = [call for call in expr.atoms(Opaque, Discrete) if call.args[:3] == tuple(SPACE)]
    return set(expr.xreplace({call: sympy.Dummy() for call in wholesale}).free_symbols)


def switches_on_u(expr: Expr) -> bool:
    return any(switch.has(*MEASURES) for switch in expr.atoms(step))


def is_smooth(expr: Expr) -> bool:
    """Whether the formula is free of kinks, roots and logarithms in space."""
    rough = expr.atoms(*KINKS, Opaque, Discrete, sympy.log, sympy.atan2, sympy.asin, sympy.acos)
    rough |= {power.base for power in expr.atoms(sympy.Pow) if not power.exp.is_Integer}
    return not any(map(varies_in_space, rough))
