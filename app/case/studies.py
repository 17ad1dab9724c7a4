"""The tables [sweep] and [fit]. They are checked only when a study needs them."""

import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from app.base.arrays import Record, is_list, listed
from app.base.errors import InputError, shorten, suggestion
from app.case.dump import as_data
from app.case.keys import RANGE_KEYS, parameters_among
from app.case.load import make_case, with_values
from app.case.parameters import Parameters
from app.case.schema import Case
from app.case.tables.source import unit_named
from app.case.tables.table import Table, read_table
from app.formulas.tokens import folded, plain_name

MAX_COMBINATIONS = 100_000
MAX_UNKNOWNS = 30
MAX_EXPERIMENTS = 200
WEIGHTS = ("equal", "scatter")
OPEN_END = 1e-9  # how near a fit may come to a bound that is itself no valid value, as 0 often is


@dataclass(frozen=True)
class Unknown:
    """A value to be fitted. The case is valid at both bounds, unless they are infinite."""

    name: str
    start: float
    low: float
    high: float


def swept_values(case: Case) -> dict[str, list[float]]:
    """Return the values that [sweep] gives to each parameter or key."""
    if not case.sweep:
        raise InputError("the case has no [sweep]. It lists values, as in beta = [0.1, 0.2, 0.5].")
    values = _each("sweep", case.sweep, lambda name, given: _swept(case, name, given))
    named = _distinct("sweep", list(values.values()))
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
    found = _each("fit.vary", vary, lambda name, given: _unknown(case, name, given))
    return list(_distinct("fit.vary", [(each.name, each) for each in found.values()]).values())


def weights_of(case: Case) -> str | None:
    """Return fit.weights, if it is given."""
    if (given := case.fit.get("weights")) is None:
        return None
    if (word := folded(str(given)).strip()) not in WEIGHTS:
        hint = suggestion(word, WEIGHTS) or " For known noise, give a table its `sd`."
        raise InputError(f'fit.weights: expected "equal" or "scatter", not {shorten(given)}.{hint}')
    return word


def experiments_of(case: Case) -> dict[str, Record]:
    """Return the keys of each experiment, by name. Those of [fit] itself have none."""
    named = case.fit.get("experiments", {})
    if not isinstance(named, Mapping) or not all(isinstance(p, Mapping) for p in named.values()):
        raise InputError('fit.experiments: expected NAME = { set = { … }, data.mass = "a.csv" }.')
    if len(named) > MAX_EXPERIMENTS:
        raise InputError(
            f"fit.experiments: there are {len(named):,}, and the limit is {MAX_EXPERIMENTS}."
        )
    for name in named:  # each has a folder
        if not re.fullmatch(r"\w(?:[\w .%+-]{0,58}[\w%+-])?", name):
            raise InputError(
                f'fit.experiments: "{shorten(name)}" cannot name a folder. Use up to 60 letters, '
                "digits, spaces and the signs _ . % + -."
            )
    _distinct("fit.experiments", [(name.casefold(), None) for name in named])
    has_its_own = not named or {"data", "target"} & case.fit.keys()
    return ({"": case.fit} if has_its_own else {}) | dict(named)


def prediction_of(case: Case) -> Record | None:
    """Return the keys of fit.predict, if the case asks for a prediction."""
    given = case.fit.get("predict", False)
    if not isinstance(given, bool | dict):
        raise InputError("fit.predict: expected true, or its settings, as in { set = { R = 2 } }.")
    return given if isinstance(given, dict) else {} if given else None


def under_settings(case: Case, place: str, settings: Any) -> tuple[Case, frozenset[str]]:
    """Return the case with what a `set` gives, and the names of all that is set."""
    if not isinstance(settings, Mapping):
        raise InputError(f'{place}.set: expected values, as in {{ R = 2, "time.end" = 10 }}.')
    try:
        changed = make_case(case, settings) if settings else case
    except InputError as error:
        raise InputError(
            "\n".join(f"{place}.set: {line}" for line in str(error).splitlines())
        ) from None
    for name in changed.parameters.keys() - case.parameters.keys():
        if plain_name(name) in changed._unused:
            hint = suggestion(name, case.parameters) or ' A key has its section: "time.end".'
            raise InputError(f'{place}.set: there is no parameter "{shorten(name)}".{hint}')
    typed = set(map(folded, _dotted_keys(settings)))
    varied = (_resolve(case, name)[0] for name in case.fit["vary"])
    return changed, frozenset(n for n in varied if _is_set(n, typed, settings, case))


def _dotted_keys(settings: Mapping[str, Any]) -> Iterator[str]:
    for key, value in settings.items():
        inner = _dotted_keys(value) if isinstance(value, Mapping) else ()
        yield from [f"{key}.{rest}" for rest in inner] or [key]


def _is_set(name: str, keys: set[str], settings: Mapping[str, Any], case: Case) -> bool:
    """Two parameters may differ in their capitals alone."""
    if "." in name:
        return any(f"{folded(name)}.".startswith(f"{key}.") for key in keys)
    return plain_name(name) in parameters_among(settings, case._given)


def measured_curves(case: Case, place: str, data: Any) -> dict[str, Table]:
    """Read the tables of some `data`, by the column of the series that each is compared with."""
    if not isinstance(data, Mapping) or not data:
        raise InputError(
            f'{place}: give columns with their tables, as in {{ mass = "curve.csv" }}.'
        )
    curves = _each(place, data, lambda _, given: _curve(given))
    units = [unit_named(case.output.units.get("t", "")), *(own.unit for own in curves.values())]
    for column, table in curves.items():
        if "unit" not in data[column] and (doubt := table.unit_doubt(units)):
            raise InputError(f"{place}.{shorten(column)}: {doubt}")
    return curves


def targets_in(case: Case, place: str, target: Any) -> dict[str, float]:
    """Return the value that each event, peak or column is to have."""
    if not isinstance(target, Mapping) or not target:
        raise InputError(
            f"{place}: give events or columns with their values, as in {{ t80 = 12 }}."
        )
    return _each(place, target, lambda _, given: _numbers(case, [given])[0])


def _each[T](place: str, table: Mapping[str, Any], read: Callable[[str, Any], T]) -> dict[str, T]:
    """All faults are reported together."""
    found, faults = {}, []
    for name, given in table.items():
        try:
            found[name] = read(name, given)
        except InputError as error:
            faults.append(f"{place}.{shorten(name)}: {error}")
    if faults:
        raise InputError("\n".join(faults[:MAX_UNKNOWNS]))
    return found


def _distinct[T](place: str, pairs: list[tuple[str, T]]) -> dict[str, T]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{place}: {shorten(name)} is given twice.")
    return dict(pairs)


def _swept(case: Case, typed: str, given: Any) -> tuple[str, list[float]]:
    name, _ = _resolve(case, typed)
    if isinstance(given, Mapping):
        return name, _range(case, given)
    values = given if isinstance(given, range) else listed(given)
    if not 1 <= len(values) <= MAX_COMBINATIONS:
        raise InputError(f"expected 1 to {MAX_COMBINATIONS:,} values, not {len(values):,}.")
    return name, _numbers(case, values)


def _range(case: Case, given: Mapping[str, Any]) -> list[float]:
    *needed, _ = RANGE_KEYS
    if not given.keys() >= set(needed):
        raise InputError("a range has three keys, as in { from = 0.4, to = 1, count = 7 }.")
    first, last, count = _numbers(case, [given[key] for key in needed])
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
    name, current = _resolve(case, typed)
    if current is None:
        raise InputError("give this key a value in the case, for the fit to start from.")
    if not is_list(bounds) or len(bounds) != 2:
        raise InputError("expected two bounds, as in [0.01, 5]. Either may be -inf or inf.")
    low, high = (b if b in (-math.inf, math.inf) else _numbers(case, [b])[0] for b in bounds)
    if not low < high:
        raise InputError(f"the lower bound {low:g} must be below the upper bound {high:g}.")
    (start,) = _numbers(case, [current])
    if not low <= start <= high:
        raise InputError(
            f"the fit starts from the case's own value, {start:g}, which is not within "
            f"[{low:g}, {high:g}]. Change either."
        )
    return Unknown(name, start, _valid(case, name, low, start), _valid(case, name, high, start))


def _valid(case: Case, name: str, bound: float, start: float) -> float:
    """The bound, or a value just inside it. A whole number cannot be fitted, and fails here."""
    if math.isinf(bound):
        return bound
    inside = bound + OPEN_END * (start - bound)
    for value in (bound + (start - bound) / math.pi, inside):
        try:
            with_values(case, {name: value})
        except InputError as error:
            raise InputError(f"the case must be valid between the bounds. {error}") from None
    try:
        with_values(case, {name: bound})
    except InputError:
        return inside
    return bound


def _curve(given: Any) -> Table:
    if not isinstance(given, Mapping):
        raise InputError('expected a file\'s name, or a table such as { file = "curve.csv" }.')
    table = read_table(given)
    if table.holds:
        raise InputError("`hold` is for a function of time. A fit compares at the rows alone.")
    if table.times[0] < 0:
        raise InputError(
            f"{table.place}, line {table.lines[0]}: the time {table.times[0]:g} is before the "
            "run starts. Give `origin` or `rows`."
        )
    return table


def _numbers(case: Case, values: Iterable[Any]) -> list[float]:
    return list(map(Parameters(case._given).constant, values))


def _resolve(case: Case, typed: str) -> tuple[str, Any]:
    """The name as the case spells it, and its value there. A key that is not set has None."""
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
    """Whatever the value, a key that is unknown gets that message."""
    try:
        with_values(case, {name: 1})
    except InputError as error:
        if any(words in str(error) for words in ("unknown key", "belongs under")):
            raise
    return name
