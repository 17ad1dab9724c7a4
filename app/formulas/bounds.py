"""Bounds of a formula over pieces of space, by interval arithmetic.

Beside its range, each part of a formula has a bound on what samples might not show of it. That is
0 where every function's argument varies by less than the function takes to change its nature.
Round-off is not counted, and Γ and Mittag-Leffler's function are taken to be monotone.
"""

from collections.abc import Callable, Iterable
from functools import lru_cache, partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy

from app.base.arrays import Array
from app.base.instant import Instant
from app.formulas.evaluate import NUMERIC, Values, evaluator
from app.formulas.symbols import (
    NORMAL,
    SPACE,
    Discrete,
    Expr,
    Opaque,
    U,
    exp,
    maximum,
    minimum,
    step,
    varies_in_space,
)

SMOOTH_RANGE = 4.0  # Gauss's rule of degree 9 integrates eˣ over so long a range to 4e-7
LOW_DEGREE = 8  # a whole power up to this is as smooth as its base
# If an argument varies by n > 1 times the range over which its function is smooth, a rule may miss
# the share (n / ALL_UNSEEN)^UNSEEN_ORDER of the function's variation, up to the whole.
ALL_UNSEEN, UNSEEN_ORDER = 4.0, 16
BESIDE_ZERO = 1e-300

type Function = Callable[[Any], Any]


class Bounds(NamedTuple):
    """A formula lies between `low` and `high`, and is within `unseen` of a smooth function."""

    low: Any
    high: Any
    unseen: Any = 0.0
    span: Any = 0.0  # by how much arguments vary too much. As cells shrink, it falls first

    @property
    def width(self) -> Any:
        """Return the length of the range."""
        return self.high - self.low

    @property
    def greatest(self) -> Any:
        """Return the greatest absolute value in the range."""
        return np.maximum(-self.low, self.high)

    @property
    def least(self) -> Any:
        """Return the least absolute value in the range: its distance from 0."""
        return np.maximum(np.maximum(self.low, -self.high), 0.0)

    @property
    def changes_sign(self) -> Any:
        """Tell whether the range reaches to both sides of 0."""
        return (self.low < 0) & (self.high > 0)


def can_be_bounded(expr: Expr) -> bool:
    """Tell whether a formula is free of u, the normal, and Python functions or fields in space."""
    calls = (call for call in expr.atoms(Opaque) if not len(call.knots))
    return not (expr.has(U, Discrete, *NORMAL) or any(map(varies_in_space, calls)))


@lru_cache(maxsize=1024)
def is_linear(expr: Expr) -> bool:
    """Tell whether a formula is linear in space, with coefficients that may depend on time."""
    varying = [part for part in expr.args if varies_in_space(part)]
    is_linear_in_them = expr.is_Add or (expr.is_Mul and len(varying) == 1)
    return not varying or (is_linear_in_them and all(map(is_linear, varying)))


@lru_cache(maxsize=1024)
def _gradient(linear: Expr) -> list[Expr]:
    return [linear.diff(axis) for axis in SPACE if linear.has(axis)]


@lru_cache(maxsize=1024)
def surfaces(expr: Expr) -> list[Expr]:
    """Return formulas at whose zeros this one may peak or jump: first planes, then curved jumps."""
    inner = (call.args for call in sorted(expr.atoms(sympy.Function, sympy.Pow), key=str))
    planes = [part for parts in inner for part in parts if is_linear(part)]
    jumps = [call.args[0] for call in sorted(expr.atoms(step), key=str)]
    return list(filter(varies_in_space, dict.fromkeys(planes + jumps)))


def enclose(
    expr: Expr, corners: Array, instant: Instant, zoom: float = 1.0, noise: Array | float = 0.0
) -> Bounds:
    """Bound the formula over convex hulls, whose corners are given as (axis, corner, hull…).

    What is unseen is judged for samples that lie as if the hulls were `zoom` times as large.
    A corner within `noise` of a plane lies on it.
    """
    hulls = _Hulls({**dict(zip("xyz", corners, strict=True)), "t": instant}, zoom, noise)
    with np.errstate(all="ignore"):
        low, high, unseen, span, _ = np.broadcast_arrays(*hulls.bound(expr), corners[0, 0])
    return Bounds(low, high, np.nan_to_num(unseen, posinf=np.inf), np.nan_to_num(span))


class _Hulls:
    """Each part of a formula is bounded once over the same hulls."""

    def __init__(self, variables: Values, zoom: float, noise: Array | float) -> None:
        self._variables, self._zoom, self._noise = variables, zoom, noise
        self._known: dict[Expr, Bounds] = {}

    def bound(self, part: Expr) -> Bounds:
        if part not in self._known:
            self._known[part] = self._bound(part)
        return self._known[part]

    def _bound(self, part: Expr) -> Bounds:
        variables, of = self._variables, self.bound
        if not varies_in_space(part):
            value = evaluator(part)(variables)
            return Bounds(value, value)
        if is_linear(part):
            values = evaluator(part)(variables)
            slope = sum(np.abs(evaluator(each)(variables)) for each in _gradient(part))
            ends = values.min(axis=0), values.max(axis=0)
            return Bounds(*(np.where(np.abs(end) < self._noise * slope, 0.0, end) for end in ends))
        if part.is_Add:
            return Bounds(*map(sum, zip(*map(of, part.args), strict=True)))
        if part.is_Mul:
            return reduce(_product, map(of, part.args))
        if (plainer := _rewritten(part)) is not None:
            return of(plainer)
        if isinstance(part, sympy.atan2):
            return _angle(*map(of, part.args))
        if isinstance(part, maximum | minimum):
            a, b = part.args
            return _choice(part, of(a), of(b), of(a - b))
        if isinstance(part, Opaque | Discrete) and not can_be_bounded(part):
            return Bounds(-1.0, 1.0)  # nothing is known, and any steady range will do
        return _function(part, [of(argument) for argument in part.args], self._zoom)


def enclose_in_box(expr: Expr, box: Array, times: Array) -> Bounds:
    """Bound the formula at each time, over the box between these two corners."""
    corners = np.array(list(product(*map(np.unique, box.T)))).T
    return enclose(expr, corners[..., None], Instant.plain(times))


def bounds(expr: Expr, box: Array, times: Array) -> tuple[Array, Array]:
    """Return a lower and an upper bound at each time, over the box between these two corners."""
    low, high, *_ = enclose_in_box(expr, box, times)
    return low + np.zeros_like(times), high + np.zeros_like(times)


def _rewritten(part: Expr) -> Expr | None:
    """Write a varying power, tan or cot in functions that can be bounded. Others give None."""
    if part.is_Pow and varies_in_space(part.exp):
        return exp(part.exp * sympy.log(part.base))
    if isinstance(part, sympy.tan | sympy.cot):
        ratio = sympy.sin(*part.args) / sympy.cos(*part.args)
        return ratio if isinstance(part, sympy.tan) else 1 / ratio
    return None


def _multiply(a: Any, b: Any) -> Any:
    """Multiply so that 0 times anything is 0, be it infinite or undefined."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _product(a: Bounds, b: Bounds) -> Bounds:
    low, high = _extremes(_multiply(*ends) for ends in product(a[:2], b[:2]))
    unseen = _multiply(a.unseen, b.greatest) + _multiply(a.greatest, b.unseen)
    return Bounds(low, high, unseen, a.span + b.span)


def _extremes(candidates: Iterable[Any]) -> tuple[Any, Any]:
    """Return the least and the greatest of the candidates that are not NaN."""
    values = list(candidates)
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _choice(part: Expr, a: Bounds, b: Bounds, difference: Bounds) -> Bounds:
    """Bound max(a, b) or min(a, b), which has a kink where the difference changes sign."""
    choose = NUMERIC[type(part).__name__]
    low, high = choose(a.low, b.low), choose(a.high, b.high)
    unseen = np.where(difference.changes_sign, np.inf, a.unseen + b.unseen)
    span = a.span + b.span + np.where(difference.changes_sign, difference.width, 0.0)
    return Bounds(low, high, np.fmin(unseen, high - low), span)


def _angle(y: Bounds, x: Bounds) -> Bounds:
    """Bound atan2(y, x). Off its cut, it takes its extremes in the corners of a box."""
    is_cut = (x.low <= 0) & (y.low <= 0) & (y.high >= 0)
    low, high = _extremes(np.atan2(*corner) for corner in product(y[:2], x[:2]))
    unseen = np.where(is_cut, 2 * np.pi, _multiply(high - low, (x.unseen + y.unseen) > 0))
    return Bounds(np.where(is_cut, -np.pi, low), np.where(is_cut, np.pi, high), unseen)


def _function(part: Expr, arguments: list[Bounds], zoom: float) -> Bounds:
    """Bound a function of one argument that varies. Any others are constant in space."""
    name = type(part).__name__
    if part.is_Pow:
        a, exponent = arguments[0], arguments[1].low
        low, high = _monotone(lambda base: np.power(base, exponent), a)
        is_polynomial = part.exp.is_Integer and 0 <= part.exp <= LOW_DEGREE
        scale = (
            np.inf if is_polynomial else a.least * np.minimum(1, SMOOTH_RANGE / np.abs(exponent))
        )
    elif isinstance(part, Opaque):
        a = arguments[0]
        low, high, scale = _table(part, a)
    else:
        constants, a = map(float, part.args[:-1]), arguments[-1]
        low, high = _RANGES.get(name, _monotone)(partial(NUMERIC[name], *constants), a)
        scale = _SCALES.get(name, _beside_poles)(a)
    lengths = np.where(a.width == 0, 0.0, zoom * a.width / scale)
    own = np.where(lengths <= 1, 0.0, np.fmin(lengths / ALL_UNSEEN, 1) ** UNSEEN_ORDER)
    inherited = np.where(a.unseen == 0, 0.0, np.fmin(a.unseen / a.width, 1))
    span = a.span + _multiply(own, np.where(lengths < np.inf, lengths, a.width))
    return Bounds(low, high, _multiply(high - low, np.maximum(own, inherited)), span)


def _monotone(function: Function, a: Bounds) -> tuple[Any, Any]:
    """Return the range of a function that is monotone on each side of 0."""
    inner = (np.clip(x, a.low, a.high) for x in (-BESIDE_ZERO, 0.0, BESIDE_ZERO))
    return _extremes(map(function, (a.low, a.high, *inner)))


def _around_one(function: Function, a: Bounds) -> tuple[Any, Any]:
    """Return the range of a monotone function whose domain ends at ±1."""
    inner = (np.clip(x, a.low, a.high) for x in (-1.0, 1.0))
    return _extremes(map(function, (a.low, a.high, *inner)))


def _wave(crest: float, function: Function, a: Bounds) -> tuple[Any, Any]:
    """Return the range of sin or cos, which is 1 at the crest."""

    def holds(phase: float) -> Any:
        return np.ceil((a.low - phase) / (2 * np.pi)) <= (a.high - phase) / (2 * np.pi)

    low, high = _extremes(map(function, a[:2]))
    return np.where(holds(crest + np.pi), -1.0, low), np.where(holds(crest), 1.0, high)


def _switch(function: Function, a: Bounds) -> tuple[Any, Any]:
    """Return the range of a step, without its value at 0 itself, which adds to no integral."""
    return function(np.where(a.low == 0, a.high, a.low)), function(a.high)


def _table(call: Expr, a: Bounds) -> tuple[Any, Any, Any]:
    """Return a table's range, and its scale: it is straight but for a kink at each row."""
    low, high = np.broadcast_arrays(a.low, a.high)
    first, stop = np.searchsorted(call.knots, low, "right"), np.searchsorted(call.knots, high)
    rows, spans = np.append(call.call(call.knots), 0.0), np.stack([first, stop], axis=-1).ravel()
    within = (
        np.where(first < stop, extreme.reduceat(rows, spans)[::2].reshape(low.shape), np.nan)
        for extreme in (np.minimum, np.maximum)
    )
    ends = map(call.call, (low, high))
    return *_extremes([*ends, *within]), np.where(first < stop, 0.0, np.inf)


def _kink(a: Bounds) -> Any:
    """Return the scale of a function that is straight but for a kink or a jump at 0."""
    return np.where(a.changes_sign, 0.0, np.inf)


def _beside_poles(a: Bounds) -> Any:
    """Return the scale of a function such as tanh, which has poles near 0, off the real axis."""
    return np.maximum(a.least, SMOOTH_RANGE / 2)


def _from_one(a: Bounds) -> Any:
    """Return the scale of a function that is singular at ±1: the distance from there."""
    return np.minimum(*(Bounds(a.low - end, a.high - end).least for end in (-1, 1)))


_ENDING_AT_ONE = ("asin", "acos", "atanh", "acosh")
_RANGES: dict[str, Callable[[Function, Bounds], tuple[Any, Any]]] = {
    "sin": partial(_wave, np.pi / 2),
    "cos": partial(_wave, 0.0),
    "step": _switch,
    **dict.fromkeys(_ENDING_AT_ONE, _around_one),
}
# A function's scale is the longest range of its argument over which it is smooth.
_SCALES: dict[str, Callable[[Bounds], Any]] = {
    **dict.fromkeys(("exp", "sin", "cos", "sinh", "cosh"), lambda _: SMOOTH_RANGE),
    **dict.fromkeys(("erf", "erfc"), lambda a: SMOOTH_RANGE / (2 + 2 * a.least)),
    **dict.fromkeys(("log", "gamma", "coth"), lambda a: a.least),
    **dict.fromkeys(("step", "absolute"), _kink),
    **dict.fromkeys(_ENDING_AT_ONE, _from_one),
}
