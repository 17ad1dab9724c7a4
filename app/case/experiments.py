"""What [fit] compares with: its experiments, with their settings, curves and targets."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from app.base.arrays import Record
from app.base.errors import InputError, shorten, suggestion
from app.case.keys import parameters_among
from app.case.load import make_case
from app.case.schema import Case
from app.case.studies import numbers, read_each, refuse_repeats, resolve
from app.case.tables.table import Table, read_table
from app.formulas.tokens import folded, plain_name

MAX_EXPERIMENTS = 200
WEIGHTS = ("equal", "scatter")


def weights_of(case: Case) -> str | None:
    """Return fit.weights, if it is given."""
    if (given := case.fit.get("weights")) is None:
        return None
    if (word := folded(str(given)).strip()) not in WEIGHTS:
        hint = suggestion(word, WEIGHTS) or " For known noise, give a table its `sd`."
        raise InputError(f'fit.weights: expected "equal" or "scatter", not {shorten(given)}.{hint}')
    return word


def experiments_of(case: Case) -> dict[str, Record]:
    """Return the keys of each experiment, by name. That of [fit] itself has the empty name."""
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
    refuse_repeats("fit.experiments", [name.casefold() for name in named])
    has_its_own = not named or {"data", "target"} & case.fit.keys()
    return ({"": case.fit} if has_its_own else {}) | dict(named)


def prediction_of(case: Case) -> Record | None:
    """Return the keys of fit.predict, if the case asks for a prediction."""
    given = case.fit.get("predict", False)
    if isinstance(given, bool):
        return {} if given else None
    if not isinstance(given, dict):
        raise InputError("fit.predict: expected true, or its settings, as in { set = { R = 2 } }.")
    return given


def under_settings(case: Case, place: str, settings: Any) -> tuple[Case, frozenset[str]]:
    """Return the case with what a `set` gives, and the names in fit.vary that it holds fixed."""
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
    varied = (resolve(case, name)[0] for name in case.fit["vary"])
    return changed, frozenset(name for name in varied if _is_set(name, settings, case))


def _dotted_keys(settings: Mapping[str, Any]) -> Iterator[str]:
    for key, value in settings.items():
        inner = _dotted_keys(value) if isinstance(value, Mapping) else ()
        yield from [f"{key}.{rest}" for rest in inner] or [key]


def _is_set(name: str, settings: Mapping[str, Any], case: Case) -> bool:
    """Tell whether the settings give this key or parameter. Capitals can tell parameters apart."""
    if "." in name:
        keys = map(folded, _dotted_keys(settings))
        return any(f"{folded(name)}.".startswith(f"{key}.") for key in keys)
    return plain_name(name) in parameters_among(settings, case._given)


def measured_curves(case: Case, place: str, data: Any) -> dict[str, Table]:
    """Read the tables of some `data`, by the column of the series that each is compared with."""
    if not isinstance(data, Mapping) or not data:
        raise InputError(
            f'{place}: give columns with their tables, as in {{ mass = "curve.csv" }}.'
        )
    curves = read_each(place, data, lambda _, given: _curve(given))
    for column, table in curves.items():
        doubt = table.unit_doubt(case.output.units.get("t", ""), curves.values())
        if doubt and "unit" not in data[column]:
            raise InputError(f"{place}.{shorten(column)}: {doubt}")
    return curves


def targets_in(case: Case, place: str, target: Any) -> dict[str, float]:
    """Return the value that each event, peak or column is to have."""
    if not isinstance(target, Mapping) or not target:
        raise InputError(
            f"{place}: give events or columns with their values, as in {{ t80 = 12 }}."
        )
    return read_each(place, target, lambda _, given: numbers(case, [given])[0])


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
