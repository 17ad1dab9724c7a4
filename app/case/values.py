"""The kinds of value in a case, and how each is read from what the user typed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Annotated, Any

import numpy as np
import sympy
from pydantic import BeforeValidator, PlainValidator, ValidationInfo
from pydantic_core import PydanticCustomError

from app.base.arrays import is_list, listed
from app.base.errors import InputError, shorten, suggestion
from app.case.functions import python_function, vector_function
from app.case.nodal import AtNodes, CopiedFunction
from app.case.parameters import AlreadyReportedError, Parameters
from app.formulas.symbols import GRADIENT, MEASURES, SPACE, Discrete, Expr, T, U, step

MAX_DERIVATIVES = 20
_ROUND_OFF = 1e-12  # by this share, a formula may miss the whole number that it means
LATEST, FOREVER = 1e30, 1e31  # the greatest time.end, and the time that stands for the steady state
_HOLDING_U = "source, diffusivity, storage, velocity, inflow and rate"
GRIDS = ("auto", "graded", "uniform", "two-part", "resolved")


@dataclass(frozen=True)
class Formula:
    """What the user gave (a number, a text or a Python function), and its SymPy tree."""

    given: Any
    expr: Expr  # of a vector or a tensor, a Tuple of its components
    general: Expr  # the same, with the parameters that a study varies as symbols

    def __str__(self) -> str:
        if callable(self.given):
            return "a DOLFINx function" if self.expr.has(Discrete, AtNodes) else "a Python function"
        return shorten(str(self.given).replace("'", ""))


type ByRegion = Formula | dict[str, Formula]
type Order = float | dict[str, float]
type Read = Callable[[Any, Parameters], Any]


def constant(value: int) -> Formula:
    """Make the formula of a whole number, as a key's default."""
    return _unvaried(value, sympy.Integer(value))


def _unvaried(given: Any, expr: Expr) -> Formula:
    """Make a formula in which no parameter is kept as a symbol."""
    return Formula(given, expr, expr)


def _reader(read: Read) -> Callable[[Any, ValidationInfo], Any]:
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
    return parameters.constant(value)


def _whole(value: Any, parameters: Parameters) -> int:
    number = _number(value, parameters)
    if abs(number - round(number)) > _ROUND_OFF * abs(number):
        raise InputError(f"expected a whole number, not {number:g}.")
    return round(number)


def _order(value: Any, parameters: Parameters) -> float:
    order = _number(value, parameters)
    if not 0 < order <= 2:
        limit = "at most 2" if order > 2 else "greater than 0"
        raise InputError(f"it must be {limit}, not {value}.")
    return order


def _scalar(*variables: Expr) -> Read:
    """Make a reader of a number, a formula or a Python function in these variables."""

    def read(value: Any, parameters: Parameters) -> Formula:
        if isinstance(value, CopiedFunction):
            return _unvaried(value, value.expr)
        if callable(value):
            return _unvaried(value, python_function(value, variables))
        expr = parameters.formula(value)
        if strangers := expr.free_symbols - set(variables):
            found, allowed = (", ".join(sorted(map(str, s))) for s in (strangers, variables))
            if not variables:
                raise InputError(f"expected a constant, but this formula depends on {found}.")
            hint = f" Only {_HOLDING_U} may hold u." if U in strangers else ""
            raise InputError(f"this formula may depend on {allowed}, but not on {found}.{hint}")
        return Formula(value, expr, parameters.general(value, expr))

    return read


def _storage(value: Any, parameters: Parameters) -> Any:
    if callable(value):
        raise InputError("give a formula, or a table under [parameters], as its slope is needed.")
    formula = _scalar(*SPACE, U)(value, parameters)
    if any(switch.has(U) for switch in formula.expr.atoms(step)):
        raise InputError("it must not jump with u. Write a latent heat with tanh, a kink with max.")
    return formula


def _joined(given: Any, parts: list[Formula]) -> Formula:
    """Make one formula of the entries of a vector or a tensor."""
    expr = sympy.Tuple(*(part.expr for part in parts))
    return Formula(given, expr, sympy.Tuple(*(part.general for part in parts)))


def _vector(entry: Read, most: int = 3) -> Read:
    def read(value: Any, parameters: Parameters) -> Formula:
        parts = listed(value)
        if not 1 <= len(parts) <= most:
            raise InputError(f"expected 1 to {most} values, not {len(parts)}.")
        return _joined(value, [entry(part, parameters) for part in parts])

    return read


def _component(value: Any, parameters: Parameters) -> Any:
    """Read one component of a velocity. A formula may hold u, but a Python function may not."""
    variables = (*SPACE, T) if callable(value) else (*SPACE, T, U)
    return _scalar(*variables)(value, parameters)


def _velocity(value: Any, parameters: Parameters) -> Formula:
    parts = vector_function(value) if callable(value) else parameters.vector_field(value)
    if parts:
        return _unvaried(value, sympy.Tuple(*parts))
    formula: Formula = _vector(_component)(value, parameters)
    return formula


def _tensor(entry: Read) -> Read:
    """Make a reader of one value, a diagonal, or the rows of a symmetric matrix."""

    def read(value: Any, parameters: Parameters) -> Any:
        if not is_list(value):
            return entry(value, parameters)
        axes = range(len(value))
        diagonal = not any(map(is_list, value))
        square = all(is_list(row) and len(row) == len(value) for row in value)
        if not (1 <= len(value) <= 3 and (diagonal or square)):
            raise InputError("a tensor is a diagonal, as [2, 1], or square, as [[2, 1], [1, 3]].")
        rows = [[value[i] if i == j else 0 for j in axes] for i in axes] if diagonal else value
        entries = [[entry(part, parameters) for part in row] for row in rows]
        for i, j in combinations(axes, 2):
            if sympy.expand_mul(entries[i][j].expr - entries[j][i].expr) != 0:
                raise InputError(
                    f"the tensor must be symmetric, but row {i + 1} has {entries[i][j]} where row "
                    f"{j + 1} has {entries[j][i]}."
                )
        return _joined(value, [part for row in entries for part in row])

    return read


def _by_region(entry: Read) -> Read:
    def read(value: Any, parameters: Parameters) -> Any:
        if not (isinstance(value, Mapping) and value):
            return entry(value, parameters)
        if {"file", "field"} <= value.keys():
            raise InputError("give the field a name under [parameters], and write that name here.")
        return {str(name): entry(part, parameters) for name, part in value.items()}

    return read


def _per_derivative(entry: Read) -> Read:
    def read(value: Any, parameters: Parameters) -> Any:
        if not is_list(value):
            return entry(value, parameters)
        if not 1 <= len(value) <= MAX_DERIVATIVES:
            raise InputError(f"expected 1 to {MAX_DERIVATIVES} values, not {len(value)}.")
        parts = tuple(entry(part, parameters) for part in value)
        return parts if len(parts) > 1 else parts[0]

    return read


def _of_columns(value: Any, parameters: Parameters) -> Formula:
    """Read a formula in the columns of the series, which are checked once the mesh is known."""
    return _unvaried(value, parameters.formula(value, columns=True))


def _integrand(value: Any, parameters: Parameters) -> Formula:
    expr, known = parameters.formula(value, columns=True), (*SPACE, T, U, *GRADIENT)
    if strangers := expr.free_symbols - set(known):
        name = min(map(str, strangers))
        hint = suggestion(name, [*map(str, known), *parameters.scope])
        raise InputError(
            f'it may hold x, y, z, t, u, u_x, u_y, u_z and parameters, not "{shorten(name)}".{hint}'
        )
    return _unvaried(value, expr)


def _grid(value: Any, parameters: Parameters) -> str | tuple[float, ...]:
    if not is_list(value):
        return str(_choice(*GRIDS)(value, parameters))
    times = [float(t) if isinstance(t, float) else _number(t, parameters) for t in value]
    times = times if times[:1] == [0] else [0.0, *times]
    if len(times) < 2 or not (np.diff(times) > 0).all() or not np.isfinite(times).all():
        raise InputError("a list of times must rise from 0.")
    return tuple(times)


def asks_for_steady(end: Any) -> bool:
    """Tell whether time.end, as it was typed, means the steady state."""
    return str(end).strip().casefold() in ("steady", "inf", "infinity")


def _end(value: Any, parameters: Parameters) -> float:
    if asks_for_steady(value):
        return FOREVER
    if not 1 / LATEST <= (end := _number(value, parameters)) <= LATEST:
        raise InputError(f'it must be from {1 / LATEST:g} to {LATEST:g}, or "steady", not {end:g}.')
    return end


def _derivative(value: Any, parameters: Parameters) -> Any:
    if isinstance(value, str | int | float):
        return _choice("auto", "radau", "l2-1sigma", "l1")(value, parameters)
    if isinstance(value, type) or not all(hasattr(value, name) for name in ("sigma", "weights")):
        raise InputError(
            "a rule of your own is an object with sigma(alpha) and weights(alpha, steps)."
        )
    return value


def _estimate(value: Any, _: Parameters) -> bool | str:
    choices: dict[str, bool | str] = {"auto": "auto", "true": True, "false": False}
    if str(value).casefold() not in choices:
        raise InputError(f'expected true, false or "auto", not {shorten(value)}.')
    return choices[str(value).casefold()]


def _choice(*options: str) -> Read:
    def squeeze(word: str) -> str:
        return "".join(filter(str.isalnum, word.casefold().replace("σ", "sigma")))

    def read(value: Any, _: Parameters) -> str:
        for option in options:
            if squeeze(str(value)) == squeeze(option):
                return option
        hint = suggestion(str(value), options)
        raise InputError(f'"{shorten(value)}" is unknown.{hint} Choose from: {", ".join(options)}.')

    return read


def one_of(*options: str) -> BeforeValidator:
    """Make a validator that takes one of these words, in any case and punctuation."""
    return BeforeValidator(_reader(_choice(*options)))


def _read_by(read: Read) -> PlainValidator:
    return PlainValidator(_reader(read))


LISTED = BeforeValidator(listed)
Number = Annotated[float, BeforeValidator(_reader(_number))]
Whole = Annotated[int, BeforeValidator(_reader(_whole))]
Constant = Annotated[Formula, _read_by(_scalar())]
OfSolution = Annotated[Formula, _read_by(_scalar(*MEASURES, T))]
OfTime = Annotated[Formula, _read_by(_scalar(T))]
OfSpaceAndTime = Annotated[Formula, _read_by(_scalar(*SPACE, T))]
OfColumns = Annotated[Formula, _read_by(_of_columns)]
Integrand = Annotated[ByRegion, _read_by(_by_region(_integrand))]
Rate = Annotated[Formula, _read_by(_scalar(T, U))]
Inflow = Annotated[Formula, _read_by(_scalar(*SPACE, T, U))]
Initial = Annotated[ByRegion, _read_by(_by_region(_scalar(*SPACE)))]
Kernel = Annotated[ByRegion, _read_by(_by_region(_scalar(T)))]
Storage = Annotated[ByRegion, _read_by(_by_region(_storage))]
Reaction = Annotated[ByRegion, _read_by(_by_region(_scalar(*SPACE, T)))]
Source = Annotated[ByRegion, _read_by(_by_region(_scalar(*SPACE, T, U)))]
Diffusivity = Annotated[ByRegion, _read_by(_by_region(_tensor(_scalar(*SPACE, T, U))))]
Velocity = Annotated[ByRegion, _read_by(_by_region(_velocity))]
Dispersivity = Annotated[ByRegion, _read_by(_by_region(_vector(_scalar(*SPACE), most=2)))]
PartitionCoefficient = Annotated[ByRegion, _read_by(_by_region(_scalar()))]
Orders = Annotated[Order | tuple[Order, ...], _read_by(_per_derivative(_by_region(_order)))]
OneOrder = Annotated[float, _read_by(_order)]
Capacities = Annotated[
    ByRegion | tuple[ByRegion, ...], _read_by(_per_derivative(_by_region(_scalar(*SPACE))))
]
End = Annotated[float, _read_by(_end)]
GridChoice = Annotated[str | tuple[float, ...], _read_by(_grid)]
DerivativeChoice = Annotated[Any, _read_by(_derivative)]
EstimateChoice = Annotated[bool | str, _read_by(_estimate)]
