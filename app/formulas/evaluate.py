"""A formula as a NumPy function, made of closures: no text is ever run as code."""

import math
import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import START, Instant, TimeFactor
from app.formulas import special
from app.formulas.symbols import SPACE, Expr, Opaque, Staircase, T, step, varies_in_space

ROUND_OFF = 1e-15  # in a t + b at its root, relative to b
NEARLY_ZERO = 1e-100  # the time at which a formula's limit at t = 0 is taken
MULTIPLIED_OUT = 8  # the greatest exponent: each product adds its round-off

type Values = Mapping[str, Any]
type Evaluator = Callable[[Values], Any]


def _from_scipy(name: str) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        import scipy.special  # slow to import, and seldom needed

        return getattr(scipy.special, name)(*arguments)

    return call


def _step(a: Any) -> Any:
    if isinstance(a, float):  # NumPy takes ten times as long for one number
        return 1.0 if a > 0 else 0.0 if a <= 0 else a
    return np.heaviside(a, 0.0)


def _power(base: Any, exponent: Any) -> Any:
    """Take low whole and half powers of an array by products and a root, ten times as fast."""
    is_low = np.ndim(base) and isinstance(exponent, float) and 0 < abs(exponent) <= MULTIPLIED_OUT
    if not (is_low and (2 * exponent).is_integer()):
        return np.power(base, exponent)
    whole, half = divmod(abs(exponent), 1)
    product = reduce(operator.mul, [base] * int(whole) + ([np.sqrt(base)] if half else []))
    return product if exponent > 0 else 1 / product


TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_AS_IN_NUMPY = ("exp", "log", "atan2", "absolute", "maximum", "minimum")
NUMERIC: dict[str, Callable[..., Any]] = {
    **{arc + name: getattr(np, arc + name) for name in TRIGONOMETRIC for arc in ("", "a")},
    **{name: getattr(np, name) for name in _AS_IN_NUMPY},
    **{name: _from_scipy(name) for name in ("erf", "erfc", "gamma", "polygamma")},
    "cot": lambda a: 1 / np.tan(a),
    "coth": lambda a: 1 / np.tanh(a),
    "step": _step,
    "mittag_leffler": special.mittag_leffler,
    "Pow": _power,
}


@lru_cache(maxsize=1024)
def evaluator(expr: Expr) -> Evaluator:
    """Return a function of the variables' values by name, where "t" is an Instant."""
    if expr.is_Atom and not expr.is_Symbol:
        number = float(expr)
        return lambda _: number
    if expr == T:
        return lambda values: values["t"].origin + values["t"].offset
    if expr.is_Symbol:
        return lambda values: values[expr.name]
    if line := linear_in_time(expr):
        return _line(*line)
    if expr.is_Add:  # numbers meet first, so that each costs no pass over the points
        parts = [evaluator(term) for term in sorted(expr.args, key=varies_in_space)]
        return lambda values: reduce(operator.add, [part(values) for part in parts])
    if expr.is_Mul:
        return _product(expr)
    return _call(expr)


def _call(expr: Expr) -> Evaluator:
    """Return the evaluator of a function. One that may jump in time is read at the `side`."""
    function = expr.call if isinstance(expr, Opaque) else NUMERIC[type(expr).__name__]
    parts = [evaluator(argument) for argument in expr.args]
    if isinstance(expr, step | Staircase) and expr.free_symbols == {T}:
        return lambda values: function(parts[0]({"t": Instant.plain(values["t"].side)}))
    if isinstance(expr, Opaque) and expr.args[:4] == (*SPACE, T):  # a Python function
        return lambda values: function(
            *(values[x] for x in "xyz"), values["t"].side, *(part(values) for part in parts[4:])
        )
    return lambda values: function(*[part(values) for part in parts])


def linear_in_time(expr: Expr) -> tuple[float, float] | None:
    """Return (a, b) if the formula is the sum a t + b."""
    if not expr.is_Add:
        return None
    intercept, rest = expr.as_coeff_Add()
    slope, variable = rest.as_coeff_Mul()
    return (float(slope), float(intercept)) if variable == T else None


def _line(slope: float, intercept: float) -> Evaluator:
    """Return an evaluator of a t + b that is exact just after a breakpoint at its root."""

    def line(values: Values) -> Any:
        base = slope * values["t"].origin + intercept
        return base * (abs(base) > ROUND_OFF * abs(intercept)) + slope * values["t"].offset

    return line


def _product(expr: Expr) -> Evaluator:
    """Return the evaluator of a product, in which a step of 0 cancels whatever it multiplies.

    So step(t - 1) * sqrt(t - 1) is no NaN before t = 1.
    """
    switches = [evaluator(factor) for factor in expr.args if isinstance(factor, step)]
    others = [evaluator(factor) for factor in expr.args if not isinstance(factor, step)]

    def product(values: Values) -> Any:
        return reduce(operator.mul, [part(values) for part in others])

    def switched(values: Values) -> Any:
        gate = reduce(operator.mul, [switch(values) for switch in switches])
        if not others:
            return gate
        if isinstance(gate, float):
            return gate * product(values) if gate else gate
        return np.where(gate == 0, 0.0, gate * product(values))

    return switched if switches else product


def at_instant(expr: Expr) -> TimeFactor:
    """Make a function of a formula in t alone. The caller decides what NumPy does about NaN."""
    function = evaluator(expr)

    def value(instant: Instant) -> Any:
        result = function({"t": instant})
        if instant.many:
            return result
        if instant is START and math.isnan(result):  # t² log t and sin(t)/t have limits
            return float(function({"t": Instant.plain(NEARLY_ZERO)}))
        return float(result)

    return value


def at_times(expr: Expr, times: Array) -> Array:
    """Evaluate a formula in t alone at ordinary times."""
    with np.errstate(all="ignore"):
        return np.asarray(evaluator(expr)({"t": Instant.plain(times)}) + np.zeros_like(times))


def at_points(expr: Expr, points: Array, instant: Instant, u: Array | None = None) -> Array:
    """Evaluate a formula in space, time and u, at points given as three rows."""
    with np.errstate(all="ignore"):
        values = evaluator(expr)({**dict(zip("xyz", points, strict=True)), "t": instant, "u": u})
    return np.asarray(values + np.zeros(points.shape[1]))


def fold(function: Any, *arguments: Expr) -> Expr:
    """Apply a SymPy function, in floating point if its arguments are numbers."""
    if not all(argument.is_Number for argument in arguments):
        return function(*arguments)
    with np.errstate(all="ignore"):
        return number(float(NUMERIC[function.__name__](*map(float, arguments))))


def number(value: float) -> Expr:
    """Make a SymPy number. Small whole ones stay exact, so that x^2 is a polynomial."""
    whole = abs(value) <= 1000 and value == int(value)
    return sympy.Integer(int(value)) if whole else sympy.Float(value)
