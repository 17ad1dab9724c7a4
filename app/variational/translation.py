"""Scalar UFL expressions in time as formulas, whose jumps, pulses and poles can then be found."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import sympy
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.corealg.traversal import unique_post_traversal

from app.formulas import symbols
from app.formulas.evaluate import TRIGONOMETRIC, fold, number
from app.formulas.symbols import SPACE, Expr, T
from app.variational.clock import Clock
from app.variational.markers import Integral
from forms.weak import Ufl

HALF = sympy.Rational(1, 2)


def _positive(a: Expr) -> Expr:
    return fold(symbols.step, a)


def _not(truth: Expr) -> Expr:
    return _positive(HALF - truth)


def _differ(a: Expr, b: Expr) -> Expr:
    return _positive(fold(symbols.absolute, a - b))


def _choice(truth: Expr, yes: Expr, no: Expr) -> Expr:
    """Return a conditional. Each summand has its own switch, which gives 0 even for a NaN."""
    summands = sympy.Add.make_args
    return sympy.Add(*(truth * a for a in summands(yes)), *(_not(truth) * a for a in summands(no)))


_FUNCTIONS = {
    **{name.capitalize(): getattr(sympy, name) for name in (*TRIGONOMETRIC, "erf")},
    **{name.capitalize(): getattr(sympy, name) for name in ("asin", "acos", "atan", "atan2")},
    "Exp": symbols.exp,
    "Ln": sympy.log,
    "Abs": symbols.absolute,
    "MinValue": symbols.minimum,
    "MaxValue": symbols.maximum,
    "Power": sympy.Pow,
}
# By UFL's name. A condition is 1 where it holds, and else 0.
_OPERATORS: dict[str, Callable[..., Expr]] = {
    **{name: partial(fold, function) for name, function in _FUNCTIONS.items()},
    "Sum": operator.add,
    "Product": operator.mul,
    "Division": lambda a, b: a * fold(sympy.Pow, b, number(-1)),
    "Sqrt": lambda a: fold(sympy.Pow, a, HALF),
    "Conditional": _choice,
    "GT": lambda a, b: _positive(a - b),
    "LT": lambda a, b: _positive(b - a),
    "GE": lambda a, b: _not(_positive(b - a)),
    "LE": lambda a, b: _not(_positive(a - b)),
    "NE": _differ,
    "EQ": lambda a, b: _not(_differ(a, b)),
    "NotCondition": _not,
    "AndCondition": lambda a, b: _positive(a + b - 3 * HALF),
    "OrCondition": lambda a, b: _positive(a + b - HALF),
}


class Translation:
    """A translation makes formulas of UFL expressions, and keeps the symbols that it gave them.

    Those stand for `integrals`, and for the entries of constants that update sets: see `readers`.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._known: dict[Ufl, Expr | None] = {}
        self.integrals: dict[Expr, Integral] = {}
        self.readers: dict[Expr, Any] = {}

    def __call__(self, expr: Ufl) -> Expr | None:
        """Return the formula, unless the expression holds a field, or what formulas lack."""
        for node in unique_post_traversal(expr):
            if node not in self._known:
                self._known[node] = self._of(node)
        return self._known[expr]

    def _of(self, node: Ufl) -> Expr | None:
        """Translate a node. The formulas of its operands are known."""
        if translate := _OPERATORS.get(type(node).__name__):
            operands = [self._known[operand] for operand in node.ufl_operands]
            return None if any(each is None for each in operands) else translate(*operands)
        if isinstance(node, classes.MultiIndex | classes.Label) or node.ufl_free_indices:
            return None
        if isinstance(node, classes.Variable | classes.Restricted):
            return self._known[node.ufl_operands[0]]
        if isinstance(node, classes.IndexSum) and not node.ufl_shape:  # as of a dot product
            return self(expand_indices(node))
        if isinstance(node, classes.Indexed):
            whole, index = node.ufl_operands
            if not whole._ufl_is_terminal_ and (entry := expand_indices(node)) != node:
                return self(entry)
            return self._entry(whole, tuple(map(int, index)))
        return None if node.ufl_shape else self._entry(node, ())

    def _entry(self, whole: Ufl, index: tuple[int, ...]) -> Expr | None:
        """Translate one entry of a terminal, or a scalar terminal for the index ()."""
        if isinstance(whole, classes.Zero | classes.RealValue):
            return number(float(whole))
        if isinstance(whole, classes.SpatialCoordinate):
            return SPACE[index[0]]
        if isinstance(whole, Integral):
            self.integrals[symbol := sympy.Symbol(f"integral{len(self.integrals)}")] = whole
            return symbol
        if whole is self._clock.time:
            return T
        if not isinstance(whole, fem.Constant):
            return None
        if not self._clock.changes(whole):
            return number(float(whole.value[index]))
        symbol = sympy.Symbol(f"constant{len(self.readers)}")
        self.readers[symbol] = self._clock.reader(whole, index)
        return symbol
