"""The variables of formulas, and the functions that SymPy lacks or would rewrite."""

import itertools
from collections.abc import Callable
from typing import Any

import sympy

type Expr = Any

X, Y, Z = SPACE = sympy.symbols("x y z")
T = sympy.Symbol("t", positive=True)
S, INTEGRAL, L2_NORM = MEASURES = sympy.symbols("s integral l2_norm")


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
    """E_{a,b}(z). Users write b = 1; its derivative has b = a."""

    def fdiff(self, argindex: int = 3) -> Expr:
        a, _, z = self.args
        return mittag_leffler(a, a, z) / a


class Opaque(sympy.Function):  # type: ignore[misc]
    """A measured table or a Python function: it can be called, and nothing else is known."""

    call: Callable[..., Any]
    knots: Any


KINKS = (step, absolute, maximum, minimum)
_serial = itertools.count()


def opaque(call: Callable[..., Any], knots: Any = ()) -> Any:
    """A new SymPy function that stands for `call`. Knots are arguments at which it has kinks."""
    members = {"call": staticmethod(call), "knots": knots}
    return type(f"opaque{next(_serial)}", (Opaque,), members)


def varies_in_space(expr: Expr) -> bool:
    return bool(expr.has(*SPACE))


def switches_on_u(expr: Expr) -> bool:
    return any(switch.has(*MEASURES) for switch in expr.atoms(step))


def is_smooth(expr: Expr) -> bool:
    """Whether the formula is free of kinks, roots and logarithms in space."""
    rough = expr.atoms(*KINKS, Opaque, sympy.log, sympy.atan2, sympy.asin, sympy.acos)
    rough |= {power.base for power in expr.atoms(sympy.Pow) if not power.exp.is_Integer}
    return not any(map(varies_in_space, rough))
