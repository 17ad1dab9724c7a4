"""A caller's Python and DOLFINx functions, as parts of formulas."""

import inspect
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from app.base.errors import InputError
from app.formulas.symbols import SPACE, Expr, S, T, U, discrete, opaque

_NAMES = {"t": T, "time": T, "u": U}


def python_function(function: Callable[..., Any], variables: tuple[Expr, ...]) -> Expr:
    """f(s) or f(t); or f(x) with t and u if allowed, where x has three rows as in DOLFINx."""
    if hasattr(function, "function_space"):
        raise InputError("a DOLFINx Function cannot be used here. Give a function of the points x.")
    if not variables:
        raise InputError("expected a constant, not a function.")
    # One function is one symbol in all cases of a study, so that they share its matrices.
    wrap = _wrapped if isinstance(function, Hashable) else _wrapped.__wrapped__
    return wrap(function, variables)


@lru_cache(maxsize=64)
def _wrapped(function: Callable[..., Any], variables: tuple[Expr, ...]) -> Expr:
    if SPACE[0] not in variables:
        return opaque(function)(S if S in variables else T)
    if U in variables and [argument.name for argument in _positional(function)] == ["u"]:
        return opaque(function)(U)

    def call(x: Any, y: Any, z: Any, *others: Any) -> Any:
        return function(np.array([x, y, z]), *others)

    return opaque(call)(*SPACE, *_further_arguments(function, variables))


def vector_function(function: Any) -> tuple[Expr, ...]:
    """The components of a DOLFINx function, or of a Python function that returns them as rows."""
    if hasattr(function, "function_space"):
        if len(function.ufl_shape) > 1:
            raise InputError("this DOLFINx function is a tensor, and a velocity is a vector.")
        return tuple(discrete(function, i) for i in range(max(function.ufl_shape, default=1)))
    if hasattr(function, "ufl_shape"):
        raise InputError("interpolate this UFL expression into a dolfinx.fem.Function first.")
    arguments = (*SPACE, *_further_arguments(function, (*SPACE, T)))
    return tuple(opaque(partial(_row, function, axis))(*arguments) for axis in range(3))


def _row(function: Callable[..., Any], axis: int, x: Any, y: Any, z: Any, *time: float) -> Any:
    rows = function(np.array([x, y, z]), *time)
    if not isinstance(rows, list | tuple) and np.shape(rows) in ((), np.shape(x)):
        rows = [rows]
    return rows[axis] if axis < len(rows) else 0.0


def _positional(function: Callable[..., Any]) -> list[inspect.Parameter]:
    return [
        argument
        for argument in inspect.signature(function).parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    ]


def _further_arguments(function: Callable[..., Any], variables: tuple[Expr, ...]) -> list[Expr]:
    """What follows x. The name decides; else it is t and then u. Other optional ones are left."""
    arguments, further = _positional(function), []
    for argument, usual in zip(arguments[1:], (T, U, None), strict=False):
        if argument.default is argument.empty:
            further.append(_NAMES.get(argument.name, usual))
        elif _NAMES.get(argument.name) is T is usual and T in variables:
            further.append(T)
        else:
            break
    misplaced = bool(arguments) and arguments[0].name in _NAMES
    if misplaced or further not in ([], [T], [U], [T, U]) or not set(further) <= set(variables):
        forms = ["f(x)"]
        if T in variables:
            forms.append("f(x, t)")
        if U in variables:
            forms += ["f(u)", "f(x, u)", "f(x, t, u)"]
        raise InputError(f"this function must be {' or '.join(forms)}, where x holds the points.")
    return further
