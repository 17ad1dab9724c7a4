"""The kinds of value in a case, and how each is read from what the user typed."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import sympy
from pydantic import BeforeValidator, PlainValidator, ValidationInfo
from pydantic_core import PydanticCustomError

from app.base.errors import InputError, shorten, suggestion
from app.case.parameters import AlreadyReportedError, Parameters
from app.formulas.symbols import MEASURES, SPACE, Expr, S, T, opaque


@dataclass(frozen=True)
class Formula:
    """What the user gave (a number, a text or a Python function), and its SymPy tree."""

    given: Any
    expr: Expr

    def __str__(self) -> str:
        return "a Python function" if callable(self.given) else shorten(self.given)


type ByRegion = Formula | dict[str, Formula]


def constant(value: int) -> Formula:
    return Formula(value, sympy.Integer(value))


def _reader(read: Callable[[Any, Parameters], Any]) -> Callable[[Any, ValidationInfo], Any]:
    """Hand our own errors to pydantic, which collects them with their places."""

    def validate(value: Any, info: ValidationInfo) -> Any:
        assert isinstance(info.context, Parameters), "cases are made by make_case or load_case"
        try:
            return read(value, info.context)
        except InputError as error:
            kind = "reported" if isinstance(error, AlreadyReportedError) else "input"
            raise PydanticCustomError(kind, "{text}", {"text": str(error)}) from None

    return validate


def _number(value: Any, parameters: Parameters) -> float:
    expr = parameters.formula(value)
    if not expr.is_Number:
        raise InputError(f'expected a constant, but "{shorten(value)}" varies.')
    return float(expr)


def _whole(value: Any, parameters: Parameters) -> int:
    number = _number(value, parameters)
    if abs(number - round(number)) > 1e-12 * abs(number):
        raise InputError(f"expected a whole number, not {number:g}.")
    return round(number)


def _formula(value: Any, parameters: Parameters, variables: tuple[Expr, ...]) -> Formula:
    if callable(value):
        return Formula(value, _python_function(value, variables))
    expr = parameters.formula(value)
    if strangers := expr.free_symbols - set(variables):
        found, allowed = (", ".join(sorted(map(str, names))) for names in (strangers, variables))
        raise InputError(f"this formula may depend on {allowed}, but not on {found}.")
    return Formula(value, expr)


def _python_function(function: Callable[..., Any], variables: tuple[Expr, ...]) -> Expr:
    """f(s) or f(t); or f(x) or f(x, t), where x has three rows as in DOLFINx."""
    if hasattr(function, "function_space"):
        raise InputError("a DOLFINx Function cannot be used here. Give a function of the points x.")
    if SPACE[0] not in variables:
        return opaque(function)(S if S in variables else T)

    def call(x: Any, y: Any, z: Any, *time: float) -> Any:
        return function(np.array([x, y, z]), *time)

    arguments = (*SPACE, T) if _takes_time(function, T in variables) else SPACE
    return opaque(call)(*arguments)


def _takes_time(function: Callable[..., Any], allowed: bool) -> bool:
    """It needs a second argument, or has an optional one that is named as the time."""
    arguments = [
        argument
        for argument in inspect.signature(function).parameters.values()
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD)
    ]
    needed = sum(argument.default is argument.empty for argument in arguments)
    timed = [argument.name in ("t", "time") for argument in arguments[:2]]
    if timed[:1] == [True] or needed > 1 + allowed:
        form = "f(x) or f(x, t)" if allowed else "f(x)"
        raise InputError(f"this function must be {form}, where x holds the points.")
    return allowed and (needed == 2 or any(timed))


def formula_in(*variables: Expr, regions: bool = False) -> PlainValidator:
    def read(value: Any, parameters: Parameters) -> ByRegion:
        if not (regions and isinstance(value, Mapping) and value):
            return _formula(value, parameters, variables)
        return {str(name): _formula(part, parameters, variables) for name, part in value.items()}

    return PlainValidator(_reader(read))


def one_of(*options: str) -> BeforeValidator:
    def squeeze(word: str) -> str:
        return "".join(filter(str.isalnum, word.casefold().replace("σ", "sigma")))

    def read(value: Any, _: Parameters) -> str:
        for option in options:
            if squeeze(str(value)) == squeeze(option):
                return option
        hint = suggestion(str(value), options)
        raise InputError(f'"{shorten(value)}" is unknown.{hint} Choose from: {", ".join(options)}.')

    return BeforeValidator(_reader(read))


def _listed(value: Any) -> Any:
    return tuple(value) if isinstance(value, list | tuple | np.ndarray) else (value,)


LISTED = BeforeValidator(_listed)
Number = Annotated[float, BeforeValidator(_reader(_number))]
Whole = Annotated[int, BeforeValidator(_reader(_whole))]
OfSolution = Annotated[Formula, formula_in(*MEASURES, T)]
OfTime = Annotated[Formula, formula_in(T)]
OfSpace = Annotated[Formula, formula_in(*SPACE)]
OfSpaceAndTime = Annotated[Formula, formula_in(*SPACE, T)]
Material = Annotated[ByRegion, formula_in(*SPACE, regions=True)]
Source = Annotated[ByRegion, formula_in(*SPACE, T, regions=True)]
