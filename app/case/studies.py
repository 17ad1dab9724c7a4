"""The values that [sweep] and [fit] vary. They are checked only when a study needs them."""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.base.arrays import is_list, listed
from app.base.errors import InputError, shorten, suggestion
from app.case.dump import as_data
from app.case.load import MAX_FAULTS, with_values
from app.case.parameters import Parameters
from app.case.schema import Case
from app.formulas.tokens import folded

MAX_COMBINATIONS = 100_000
MAX_UNKNOWNS = 30
OPEN_END = 1e-9  # how near a fit may come to a bound that is itself no valid value, as 0 often is
NEAR_ZERO = (1e-30, 1e-18)  # of the start: the same for a bound of 0, which may lie decades away


@dataclass(frozen=True)
class Unknown:
    """A value to be fitted. The case is valid at both bounds, unless they are infinite."""

    name: str
    start: float
    low: float
    high: float
    identity: tuple[float, float]  # the bounds as a journal has them, before NEAR_ZERO widens them


def swept_values(case: Case) -> dict[str, list[float]]:
    """Return the values that [sweep] gives to each parameter or key."""
    if not case.sweep:
        raise InputError("the case has no [sweep]. It lists values, as in beta = [0.1, 0.2, 0.5].")
    values = read_each("sweep", case.sweep, lambda name, given: _swept(case, name, given))
    refuse_repeats("sweep", [name for name, _ in values.values()])
    named = dict(values.values())
    if (count := math.prod(map(len, named.values()))) > MAX_COMBINATIONS:
        raise InputError(f"sweep: {count:,} combinations exceed the limit of {MAX_COMBINATIONS:,}.")
    return named


def unknowns(case: Case) -> list[Unknown]:
    """Return what fit.vary names, each with its start and its bounds."""
    vary = case.fit.get("vary")
    if not isinstance(vary, Mapping) or not vary:
        raise InputError("fit.vary: give names with their bounds, as in { beta = [0.01, 5] }.")
    if len(vary) > MAX_UNKNOWNS:
        raise InputError(f"fit.vary: it has {len(vary)} names, and the limit is {MAX_UNKNOWNS}.")
    found = read_each("fit.vary", vary, lambda name, given: _unknown(case, name, given))
    refuse_repeats("fit.vary", [unknown.name for unknown in found.values()])
    return list(found.values())


def read_each[T](
    place: str, table: Mapping[str, Any], read: Callable[[str, Any], T]
) -> dict[str, T]:
    """Read each entry of a table, and report all faults together."""
    found, faults = {}, []
    for name, given in table.items():
        try:
            found[name] = read(name, given)
        except InputError as error:
            faults.append(f"{place}.{shorten(name)}: {error}")
    if faults:
        raise InputError("\n".join(faults[:MAX_FAULTS]))
    return found


def refuse_repeats(place: str, names: list[str]) -> None:
    """Raise an InputError if a name is listed twice."""
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{place}: {shorten(name)} is given twice.")


def _swept(case: Case, typed: str, given: Any) -> tuple[str, list[float]]:
    name, _ = resolve(case, typed)
    if isinstance(given, Mapping):
        return name, _range(case, given)
    values = given if isinstance(given, range) else listed(given)
    if not 1 <= len(values) <= MAX_COMBINATIONS:
        raise InputError(f"expected 1 to {MAX_COMBINATIONS:,} values, not {len(values):,}.")
    return name, numbers(case, values)


def _range(case: Case, given: Mapping[str, Any]) -> list[float]:
    needed = ("from", "to", "count")
    if not given.keys() >= set(needed):
        raise InputError("a range has three keys, as in { from = 0.4, to = 1, count = 7 }.")
    first, last, count = numbers(case, [given[key] for key in needed])
    log = given.get("log", False)
    if count != round(count) or not 2 <= count <= MAX_COMBINATIONS:
        raise InputError(f"count must be a whole number from 2 to {MAX_COMBINATIONS:,}.")
    if not isinstance(log, bool):
        raise InputError(f"log must be true or false, not {shorten(log)}.")
    if log and np.sign(first) * np.sign(last) <= 0:
        raise InputError("with log = true, from and to must have one sign, and not be 0.")
    inner = (np.geomspace if log else np.linspace)(first, last, round(count))[1:-1]
    rounded = [float(f"{value:.14g}") for value in inner]  # 0.7, not 0.7000000000000001
    return [first, *rounded, last]


def _unknown(case: Case, typed: str, bounds: Any) -> Unknown:
    name, current = resolve(case, typed)
    if current is None:
        raise InputError("give this key a value in the case, for the fit to start from.")
    if not is_list(bounds) or len(bounds) != 2:
        raise InputError("expected two bounds, as in [0.01, 5]. Either may be -inf or inf.")
    low, high = (b if b in (-math.inf, math.inf) else numbers(case, [b])[0] for b in bounds)
    if not low < high:
        raise InputError(f"the lower bound {low:g} must be below the upper bound {high:g}.")
    (start,) = numbers(case, [current])
    if not low <= start <= high:
        raise InputError(
            f"the fit starts from the case's own value, {start:g}, which is not within "
            f"[{low:g}, {high:g}]. Change either."
        )
    valid_low, valid_high = _valid(case, name, low, start), _valid(case, name, high, start)
    low = _near_zero(case, name, valid_low, start) if low == 0 else valid_low
    high = _near_zero(case, name, valid_high, start) if high == 0 else valid_high
    return Unknown(name, start, low, high, (valid_low, valid_high))


def _near_zero(case: Case, name: str, valid: float, start: float) -> float:
    """Return what stands for a bound of 0, given a value that is valid."""
    for share in NEAR_ZERO if valid else ():
        with suppress(InputError):
            with_values(case, {name: share * start})
            return share * start
    return valid


def _valid(case: Case, name: str, bound: float, start: float) -> float:
    """Return the bound if the case is valid there, and else a value just inside it."""
    if math.isinf(bound):
        return bound
    inside = bound + OPEN_END * (start - bound)
    irrational = bound + (start - bound) / math.pi  # a key that takes whole numbers fails here
    for value in (irrational, inside):
        try:
            with_values(case, {name: value})
        except InputError as error:
            raise InputError(f"the case must be valid between the bounds. {error}") from None
    try:
        with_values(case, {name: bound})
    except InputError:
        return inside
    return bound


def numbers(case: Case, values: Iterable[Any]) -> list[float]:
    """Return the values of numbers, or of constant formulas in the parameters."""
    return list(map(Parameters(case._given).constant, values))


def resolve(case: Case, typed: str) -> tuple[str, Any]:
    """Return the name as the case spells it, and its value there, or None if it is not set."""
    data = as_data(case)
    path = [part.strip() for part in typed.split(".")]
    if len(path) == 1:
        path = ["equation" if folded(typed) == "alpha" else "parameters", *path]
    value: Any = data
    for depth, part in enumerate(path):
        if not isinstance(value, dict):
            raise InputError(f"{'.'.join(path[:depth])} is no table, so it has no keys.")
        alike = [key for key in value if folded(key) == folded(part)]
        if not alike and path[0] == "parameters":
            hint = suggestion(part, value) or ' A key is written with its section: "time.end".'
            raise InputError(f"there is no such parameter.{hint}")
        if not alike:
            return _unset_key(case, typed), None
        path[depth] = part if part in alike else alike[0]
        value = value[path[depth]]
    if isinstance(value, list) and len(value) == 1:
        (value,) = value
    if isinstance(value, list | dict):
        raise InputError(
            "this is not one number. Name the part that varies under [parameters], and vary that."
        )
    return ".".join(path).removeprefix("parameters."), value


def _unset_key(case: Case, name: str) -> str:
    """Return the name of a key that has no value in the case, or refuse it if it is no key."""
    try:
        with_values(case, {name: 1})
    except InputError as error:
        if any(words in str(error) for words in ("unknown key", "belongs under")):
            raise
    return name
