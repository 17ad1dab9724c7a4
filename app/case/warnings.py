"""What is valid in a case, but may well mean something else than was meant."""

import re
from collections.abc import Iterator, Sized
from typing import Any

from app.base.errors import shorten, suggestion
from app.case.calendar import doubts_of_origins, tables_of
from app.case.load import stated
from app.case.schema import IN_TIME, Case, typed_formulas
from app.formulas.tokens import plain_name

_CAPITALS = {"T": "the time t", "E": "Euler's number e", "S": "the energy s"}


def table_lines(case: Case) -> Iterator[tuple[str, str]]:
    """Yield what was read from each table, as labels and lines for the terminal."""
    for name, table in tables_of(case):
        yield "Table", f"{name}: {table}"


def unused_parameters(case: Case) -> Iterator[str]:
    """Yield a warning for each parameter that was set, swept or fitted, and that nothing uses."""
    used = [name for name in case.parameters if plain_name(name) not in case._unused]
    for name in sorted(case._unused & case._changed):
        yield (
            f"parameters.{shorten(name)}: nothing in the case uses it, so its value changes "
            f"nothing.{suggestion(name, used)}"
        )


def case_warnings(case: Case) -> Iterator[str]:
    """Yield the warnings that need no mesh."""
    yield from unused_parameters(case)
    text = typed_formulas(case)
    yield from _of_tables(case, text)
    yield from doubts_of_origins(case)
    defined = {name.upper() for name in case.parameters}
    for letter, meaning in _CAPITALS.items():
        if letter not in defined and re.search(rf"(?<![\w.]){letter}\b", text):
            yield f"{letter} is read as {meaning}. If it is not that, define it under [parameters]."
    if case.equation.initial_rate and not case.equation.has_inertia:
        yield "equation.initial_rate is not used, as no order is above 1."
    if case.time.is_steady and case.equation.greatest_order == 2:
        yield "Unless something damps it, a wave of order 2 swings about the steady state for ever."
    for name, part in case.boundary.items():
        if case.equation.exact and part.transfer and not part.ambient:
            yield f"boundary.{name}.ambient is 0. It is not derived from the exact solution."


def _of_tables(case: Case, text: str) -> Iterator[str]:
    """Yield each table's notices, and any doubt of its unit where the text calls it with t."""
    tables = dict(tables_of(case))
    for name, table in tables.items():
        yield from (f"parameters.{name}: {notice}" for notice in table.notices)
        takes_t = re.search(rf"\b{re.escape(name)}\s*\(\s*t\s*[-+)]", text)  # and not t / 3600
        doubt = table.unit_doubt(case.output.units.get("t", ""), tables.values())
        if doubt and takes_t and "unit" not in case.parameters[name]:
            yield f"parameters.{name}: {doubt}"


def unused_in_a_steady_state(case: Case) -> Iterator[str]:
    """Yield a warning if the case asks for the steady state, and for something on the way there."""
    keys = (f"{section}.{key}" for section, keys in IN_TIME.items() for key in keys)
    given = [key for key in keys if _is_set(stated(case, key))] if case.time.is_steady else []
    if given:
        yield f"The steady state has no times, so it does not use {', '.join(given)}."


def _is_set(value: Any) -> bool:
    """Tell whether a key asks for something. A saved case has empty lists for what does not."""
    return value is not None and (not isinstance(value, Sized) or len(value) > 0)
