"""Which columns hold the time and the values: as the user says, or else as the table does."""

import re
from collections.abc import Callable
from itertools import pairwise, takewhile

from app.base.errors import InputError, shorten, suggestion
from app.case.tables import headers
from app.case.tables.cells import TO_ASCII, Kind, Notify, is_datum, kind_of
from app.case.tables.headers import Timeliness, timeliness
from app.case.tables.layout import Layout
from app.case.tables.source import Column, Source

_CALENDAR = ("year", "month", "day", "hour", "minute", "second")
_ROWS_TO_JUDGE_A_COUNTER = 50


def choose(
    layout: Layout, source: Source, notify: Notify
) -> tuple[list[int], list[int], list[int]]:
    """Return the columns of the time, of the values, and of any standard deviation."""
    named_sd = (source.sd,) if isinstance(source.sd, int | str) else ()
    time, value, sd = (
        [_locate(layout, each) for each in wanted]
        for wanted in (source.time, source.value, named_sd)
    )
    if len(set(time + value + sd)) < len(time + value + sd):
        raise InputError("one column is chosen twice. Columns are numbered from 1.")
    time = time or _time_columns(layout, value + sd, notify)
    return time, value or [_value_column(layout, time + sd)], sd


def _locate(layout: Layout, wanted: Column) -> int:
    """A header is matched as typed, then in any case and punctuation, then without its unit."""
    known = layout.label(*range(layout.width))
    if isinstance(wanted, int):
        if wanted > layout.width:
            raise InputError(f"there is no column {wanted}. It has: {known}.")
        return wanted - 1
    wanted = wanted.translate(TO_ASCII)
    spellings: list[tuple[Callable[[str], str], str]] = [
        (str.strip, wanted.strip()),
        (headers.words, headers.words(wanted)),
        (headers.without_unit, headers.words(wanted)),
    ]
    for spell, name in spellings:
        for row in layout.headers:
            found = [column for column, cell in enumerate(row.cells) if spell(cell) == name != ""]
            if len(found) > 1:
                numbers = shorten(" and ".join(str(column + 1) for column in found))
                raise InputError(f'"{shorten(wanted)}" fits columns {numbers}. Give its number.')
            if found:
                return found[0]
    if not layout.headers:
        raise InputError(f'no header names a column "{shorten(wanted)}". Give its number, from 1.')
    hint = suggestion(wanted, map(shorten, layout.headers[0].cells))
    raise InputError(f'there is no column "{shorten(wanted)}".{hint} It has: {known}.')


def _time_columns(layout: Layout, taken: list[int], notify: Notify) -> list[int]:
    """One column, or a date and a clock time, or a year, a month and so on."""
    free = [column for column in sorted(layout.kinds) if column not in taken]
    if not free:
        raise InputError("no column is left for the time.")
    by_name = {headers.without_unit(layout.name(column)): column for column in free}
    calendar = [by_name[part] for part in takewhile(by_name.__contains__, _CALENDAR)]
    if len(calendar) >= 2:
        return calendar
    dates, clocks = ([c for c in free if layout.kinds[c] is k] for k in (Kind.DATE, Kind.CLOCK))
    if dates and clocks:
        return [dates[0], clocks[0]]

    def surety(column: int) -> Timeliness:
        return Timeliness.NAMED if column in dates + clocks else timeliness(layout.name(column))

    usual = _without_counters(layout, free, keep=1 if taken else 2)[0]
    best = max(free, key=lambda column: min(surety(column), Timeliness.UNIT))
    if not surety(best):
        return [usual]
    if best != usual and (_may_be_a_title(layout) or surety(best) is Timeliness.MENTIONED):
        notify(f"{layout.label(best)} is taken for the time. Say so, or not, with `time`.")
    return [best]


def _may_be_a_title(layout: Layout) -> bool:
    """A comment or a phrase, as "Incubation time", can have one word for each column by chance."""
    return any(
        row.is_comment or re.fullmatch(r"\w+(?: \w+)+", row.text) for row in layout.headers[:1]
    )


def _value_column(layout: Layout, taken: list[int]) -> int:
    """The one column of numbers that is neither a counter nor a measure of spread."""
    free = [c for c, kind in sorted(layout.kinds.items()) if kind is Kind.NUMBER and c not in taken]
    free = _without_counters(layout, free, keep=1)
    free = [c for c in free if not headers.names_a_spread(layout.name(c))] or free
    free = [c for c in free if timeliness(layout.name(c)) < Timeliness.NAMED] or free
    free = [c for c in free if layout.name(c).casefold() not in ("n", "count")] or free
    if len(free) == 1:
        return free[0]
    if not free:
        raise InputError("no column of numbers is left for the values.")
    commas = "" if layout.headers else " If commas mark its decimals, part the columns with ;."
    raise InputError(
        f"the values could be in any of {layout.label(*free)}. Choose with `value`.{commas}"
    )


def unused_spread(layout: Layout, taken: list[int]) -> str | None:
    """Name a column that is not taken, and whose header speaks of a standard deviation."""
    free = (column for column in sorted(layout.kinds) if column not in taken)
    return next((layout.label(c) for c in free if headers.names_a_spread(layout.name(c))), None)


def _without_counters(layout: Layout, columns: list[int], keep: int) -> list[int]:
    """Row numbers are set aside, so long as `keep` columns are left."""
    others = [column for column in columns if not _is_counter(layout, column)]
    return others if len(others) >= keep else columns


def _is_counter(layout: Layout, column: int) -> bool:
    """Whole numbers that rise, under a header such as "RECORD", or under a blank in the first."""
    name = layout.name(column)
    if not layout.headers or not headers.names_a_counter(name):
        return False
    cells = [row.cell(column) for row in layout.body[:_ROWS_TO_JUDGE_A_COUNTER]]
    cells = [cell for cell in cells if is_datum(cell)]
    if not all(kind_of(cell) is Kind.NUMBER and cell.isdigit() for cell in cells):
        return False
    if not name:  # an index of pandas keeps its numbers when rows are dropped or sorted
        return column == 0
    return all(int(later) == int(earlier) + 1 for earlier, later in pairwise(cells))
