"""Which columns hold the time and the values: as the user says, or else as the table does."""

import re
from typing import NamedTuple

from app.base.errors import InputError, shorten, suggestion
from app.case.tables import headers
from app.case.tables.cells import TO_ASCII, Kind, Notify
from app.case.tables.headers import Timeliness, before_bracket, timeliness, without_unit, words
from app.case.tables.layout import Layout
from app.case.tables.source import Column, Source
from app.case.tables.stamps import HOURS_AHEAD

# The columns into which a time may be parted, each finer than the last: headers, and the greatest
# value. Capitals tell "ms" from a conductivity, and "MM" from rain. An hour may be written as 0930.
_PARTS = [
    ("(?i:year|yyyy)", 9999),
    ("(?i:month|mo)|MM", 12),
    ("(?i:day|dd|dy)", 31),
    ("(?i:hour|hh|hhmm|hhmmss|time)", 240000),
    ("(?i:minute|min)", 59),
    ("(?i:second|sec)", 60),
    ("ms|(?i:msec|milliseconds?)", 999),
]
_YEAR, _MONTH, _DAY, _HOUR, _MINUTE, _SECOND, _MILLISECOND = range(len(_PARTS))
_HINTS_OF_TIME = "|".join([*(names for names, _ in _PARTS), "yy|mm|hr|ss|doy|tz"])
_ROWS_TO_JUDGE_A_COUNTER = 50


class Chosen(NamedTuple):
    """The columns of the time, of the values, and of any standard deviation, numbered from 0."""

    time: list[int]
    value: list[int]
    sd: list[int]

    @property
    def all(self) -> list[int]:
        """Return the columns of all three."""
        return self.time + self.value + self.sd


def choose(layout: Layout, source: Source, notify: Notify) -> Chosen:
    """Return the columns that the user has named, and find those that were left open."""
    time = [_locate(layout, wanted) for wanted in source.time]
    value = [_locate(layout, wanted) for wanted in source.value]
    sd = [_locate(layout, source.sd)] if isinstance(source.sd, int | str) else []
    if len({*time, *value, *sd}) < len(time + value + sd):
        raise InputError("one column is chosen twice. Columns are numbered from 1.")
    if not time:
        free = [column for column in layout.data if column not in value + sd]
        time = _time_columns(layout, free, source, notify)
    if not source.pattern:
        time += [column for column in _zone_columns(layout, time) if column not in value + sd]
    return Chosen(time, value or [_value_column(layout, time + sd)], sd)


def _locate(layout: Layout, wanted: Column) -> int:
    """Find a column by its number, or by its header: as typed, in any case, or without its unit."""
    if isinstance(wanted, int):
        if wanted > layout.body.shape[1]:
            raise InputError(f"there is no column {wanted}. It has: {layout.label()}.")
        return wanted - 1
    wanted = wanted.translate(TO_ASCII).strip()
    for spell, name in ((str.strip, wanted), (words, words(wanted)), (without_unit, words(wanted))):
        for row in layout.headers.values():
            found = [c for c, cell in zip(layout.body, row, strict=False) if spell(cell) == name]
            if name and len(found) > 1:
                numbers = shorten(" and ".join(str(column + 1) for column in found))
                raise InputError(f'"{shorten(wanted)}" fits columns {numbers}. Give its number.')
            if name and found:
                return int(found[0])
    hint = suggestion(wanted, map(layout.name, layout.body))
    raise InputError(
        f'there is no column "{shorten(wanted)}".{hint} It has: {layout.label()}. '
        "Give a number, from 1; or the line that has the names, as `header`."
    )


def _time_columns(layout: Layout, free: list[int], source: Source, notify: Notify) -> list[int]:
    """Find the time among the free columns: in one, or in several that are ever finer."""
    if not free:
        raise InputError("no column is left for the time.")
    spare = 0 if source.value else 1  # so many must be left for the values
    numbers, dates, clocks = (
        [column for column in free if layout.data[column] is kind]
        for kind in (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
    )

    def with_finer_parts(taken: list[int], coarsest: int) -> list[int]:
        for names, most in _PARTS[coarsest:]:
            left = [column for column in numbers if column not in taken]
            named = [c for c in left if re.fullmatch(names, before_bracket(layout.name(c)))]
            if not named or len(left) <= spare or not _counts_up_to(layout, named[0], most):
                break
            taken = [*taken, named[0]]
        return taken

    calendar = with_finer_parts([], _YEAR)
    finest = len(calendar) - 1
    if finest >= (_DAY if dates else _MONTH):
        return calendar + clocks[:1] if finest == _DAY else calendar
    dates = dates or [column for column in numbers if _names_days(layout.name(column))]
    has_clock = {c for c in dates + clocks if layout.body[c].str.contains(r"\d:\d").any()}
    is_parted = dates and clocks and dates[0] not in has_clock
    first = [dates[0], clocks[0]] if is_parted else [_likeliest(layout, free, spare, notify)]
    if source.pattern or first[-1] not in dates + clocks:
        return first
    return with_finer_parts(first, _MILLISECOND if first[-1] in has_clock else _HOUR)


def _counts_up_to(layout: Layout, column: int, most: int) -> bool:
    numbers = layout.body[column][layout.kinds[column] == Kind.NUMBER]
    return bool(numbers.str.isdigit().all() and numbers.astype(float).max() <= most)


def _names_days(header: str) -> bool:
    return bool(re.fullmatch("date|datum|fecha|yyyymmdd|yymmdd|ddmmyyyy|mmddyyyy", words(header)))


def _likeliest(layout: Layout, free: list[int], spare: int, notify: Notify) -> int:
    """Return the first column that holds dates or is headed as a time, or else the first of all."""

    def surety(column: int) -> Timeliness:
        is_number = layout.data[column] is Kind.NUMBER
        return timeliness(layout.name(column)) if is_number else Timeliness.NAMED

    usual = _without_counters(layout, free, keep=1 + spare)[0]
    best = max(free, key=lambda column: min(surety(column), Timeliness.UNIT))
    if not surety(best):  # dates of an unknown form are words, but no other column stands in
        named = (c for c in layout.body if timeliness(layout.name(c)) is Timeliness.NAMED)
        unread = (
            c for c in named if c not in layout.data and layout.body[c].str.contains(r"\d").any()
        )
        return next(unread, usual)
    # A comment or a phrase, as "Incubation time", can have one word for each column by chance.
    text = layout.sheet.lines.get(layout.line_of_names, "").strip()
    may_be_a_title = re.fullmatch(r"[#%].*|\w+(?: \w+)+", text)
    if best != usual and (may_be_a_title or surety(best) is Timeliness.MENTIONED):
        notify(f"{layout.label(best)} is taken for the time. Say so, or not, with `time`.")
    return best


def _zone_columns(layout: Layout, time: list[int]) -> list[int]:
    """Find columns of AM and PM or of zones: under such a header, or else just after the time."""
    rows = layout.body[layout.body[time[-1]].str.contains(r"\d:\d")]

    def belongs(column: int) -> bool:
        said = rows[column].drop_duplicates()
        is_next = column == time[-1] + 1
        if is_next and said.str.fullmatch(r"(?i)[ap]\.?m\.?").all():
            return True
        headed = re.fullmatch("tz( cd)?|time ?zone|utc offset", words(layout.name(column)))
        are_zones = headed or (is_next and said.isin(list(HOURS_AHEAD)).all())
        return bool(are_zones and len(said) > 1)

    words_only = (column for column in layout.body if column not in (*layout.data, *time))
    return [column for column in words_only if len(rows) and belongs(column)]


def _value_column(layout: Layout, taken: list[int]) -> int:
    """Return the one column of numbers that is no counter, no time and no measure of spread."""
    free = [c for c, kind in layout.data.items() if kind is Kind.NUMBER and c not in taken]
    free = _without_counters(layout, free, keep=1)
    free = [c for c in free if not _is_spread(layout.name(c))] or free
    free = [c for c in free if timeliness(layout.name(c)) < Timeliness.NAMED] or free
    free = [c for c in free if layout.name(c).casefold() not in ("n", "count")] or free
    if len(free) == 1:
        return free[0]
    if not free:
        raise InputError("no column of numbers is left for the values.")
    commas = "" if layout.headers else " If commas mark its decimals, give the `separator`."
    raise InputError(
        f"the values could be in any of {layout.label(*free)}. Choose with `value`.{commas}"
    )


def unused_spread(layout: Layout, taken: list[int]) -> str | None:
    """Name a column that is not taken, and whose header speaks of a standard deviation."""
    free = (column for column in layout.data if column not in taken)
    return next((layout.label(c) for c in free if _is_spread(layout.name(c))), None)


def unused_time(layout: Layout, taken: list[int]) -> str | None:
    """Name a column that is not taken, and that may hold a part of the time."""
    for column, kind in layout.data.items():
        is_hinted = re.fullmatch(_HINTS_OF_TIME, without_unit(layout.name(column)))
        if column not in taken and (is_hinted or kind is not Kind.NUMBER):
            return layout.label(column)
    return None


def _is_spread(header: str) -> bool:
    return "±" in header or bool(headers.mentions(without_unit(header), headers.SPREAD))


def _without_counters(layout: Layout, columns: list[int], keep: int) -> list[int]:
    """Set aside the columns that number the rows, so long as `keep` columns are left."""
    others = [column for column in columns if not _is_counter(layout, column)]
    return others if len(others) >= keep else columns


def _is_counter(layout: Layout, column: int) -> bool:
    """Tell whether a column numbers the rows: under "RECORD" or the like, or first and unnamed."""
    name = layout.name(column)
    if not (layout.headers and re.fullmatch(headers.COUNTER, words(name))):
        return False
    cells = layout.body[column].head(_ROWS_TO_JUDGE_A_COUNTER)
    cells = cells[layout.kinds[column][cells.index] >= Kind.NUMBER]
    if not cells.str.isdigit().all():
        return False
    # An index of pandas keeps its numbers when rows are dropped or sorted.
    return bool((cells.astype(float).diff()[1:] == 1).all()) if name else column == 0
