"""The date for which t = 0 stands, where a case's tables had dates."""

import re
from collections.abc import Iterable, Iterator

from app.base.clock import Calendar
from app.case.schema import Case, typed_formulas
from app.case.tables.table import Table, read_table


def tables_of(case: Case) -> Iterator[tuple[str, Table]]:
    """Yield the tables among the parameters, by name."""
    for name, given in case.parameters.items():
        if isinstance(given, dict) and "field" not in given:
            yield name, read_table(given)


def calendar_of(case: Case, measured: Iterable[Table] = ()) -> Calendar | None:
    """Return the calendar of the `measured` tables and of those read at t, if they share one."""
    text = typed_formulas(case)
    read = (
        table
        for name, table in tables_of(case)
        if re.search(rf"\b{re.escape(name)}\s*\(\s*t\s*\)", text)
    )
    calendars = {table.calendar for table in (*measured, *read) if table.calendar}
    return calendars.pop() if len(calendars) == 1 else None


def doubts_of_origins(case: Case, measured: Iterable[Table] = ()) -> Iterator[str]:
    """Yield a warning if dated tables count from different dates, and some by default."""
    dated = [table for table in (*measured, *dict(tables_of(case)).values()) if table.calendar]
    origins = {table.calendar.origin: table.place for table in dated if table.calendar}
    if len(origins) > 1 and not all(table.has_origin for table in dated):
        first, second, *_ = (f"{date.replace('T', ' ')} in {own}" for date, own in origins.items())
        yield (
            f"The tables are shifted against each other: t = 0 is {first}, but {second}. Give "
            "each the same `origin`."
        )
