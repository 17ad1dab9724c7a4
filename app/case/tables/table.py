"""A measured table, as data to fit or as a function of time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.tables import columns, delimited, numbers, workbook
from app.case.tables.cells import Notify, Row, RowError
from app.case.tables.headers import timeliness
from app.case.tables.layout import Layout, find_layout, refuse_words, timed_rows
from app.case.tables.source import Source, source_from
from app.case.tables.times import TimeColumn, marked
from app.case.text import decode, read_bytes

MAX_MEGABYTES = 50


@dataclass(frozen=True, eq=False)
class Table:
    """Measurements in the order of time, with any replicates."""

    times: Array
    values: Array
    sd: Array | None
    lines: Array  # where each one stands in the file
    place: str  # the file, and the sheet
    time_label: str
    value_label: str
    unused_sd: str | None  # a column that looks like one of standard deviations
    notices: tuple[str, ...]

    def as_function(self) -> tuple[Array, Array]:
        """Return rising times, and one value for each. A row that is repeated counts once."""
        if self.times[0] == self.times[-1]:
            raise InputError(f"{self.place} needs values at two times at least.")
        repeated = np.diff(self.times) == 0
        for clash in np.flatnonzero(repeated & (self.values[1:] != self.values[:-1])):
            lines = " and ".join(map(str, np.unique(self.lines[clash : clash + 2])))
            raise InputError(
                f"{self.place} has two values for the time {self.times[clash]:g} (line {lines}). "
                "Such replicates can be fitted, but a function of time needs one value: average "
                "them. If a jump is meant, use step(t - t0)."
            )
        kept = np.append(True, ~repeated)
        return self.times[kept], self.values[kept]

    def __str__(self) -> str:
        rows = f"{len(np.unique(self.lines)):,} rows"
        lines = f"lines {self.lines.min()} to {self.lines.max()}"
        return (
            f"{self.place}, {rows} in {lines}; "
            f"time {self.time_label}, {self.times[0]:g} to {self.times[-1]:g}; "
            f"value {self.value_label}, {self.values.min():g} to {self.values.max():g}"
        )


def read_table(given: Mapping[str, Any]) -> Table:
    """Read the table that these keys describe. A fault is reported with the file's name."""
    source = source_from(given)
    content = read_bytes(source.file, MAX_MEGABYTES)
    try:
        return _table(source, content, repr(source.sd))
    except InputError as error:
        joint = "," if isinstance(error, RowError) else ":"
        raise InputError(f"{source.file}{joint} {error}") from None


@lru_cache(maxsize=32)  # a sweep or a fit builds its case many times
def _table(source: Source, content: bytes, _spelt_sd: str) -> Table:
    """To the cache, sd = 3 (a column) would equal sd = 3.0 (a constant) but for its text."""
    notices: list[str] = []
    notify = notices.append
    place, rows = _rows(source, content, notify)
    if source.pattern:
        rows = [marked(row, source.pattern) for row in rows]
    layout = find_layout(rows, source.rows, notify)
    time, value, sd = columns.choose(layout, source, notify)
    timed = timed_rows(layout, time, value, notify)
    if not timed:
        raise InputError(f"{layout.label(*time)} holds no times.")
    if not source.pattern:
        refuse_words(timed)
    rows = [row for row, _ in timed]
    chosen = [row.cell(column) for row in rows for column in time + value + sd]
    sign = source.decimal or numbers.decimal_sign(chosen, semicolons=";" in layout.body[0].text)
    with np.errstate(over="ignore", invalid="ignore"):
        clock = TimeColumn(timed, layout.name(time[0]), source, sign, notify)
        if not np.isfinite(np.ptp(clock.times)):
            raise InputError("the times are too large.")
        values = np.array([numbers.values_in(rows, c, source.missing, sign, notify) for c in value])
        if not source.time and not source.value and not clock.counted:
            _refuse_swapped(clock.times, values[0], layout, time[0], value[0])
    column, row = np.nonzero(~np.isnan(values))
    if not len(row):
        raise InputError(f"{layout.label(*value)} holds no values.")
    order = np.argsort(clock.times[row], kind="stable")
    column, row = column[order], row[order]
    deviations = numbers.deviations_in([rows[i] for i in row.tolist()], sd[0], sign) if sd else None
    return Table(
        times=clock.times[row],
        values=values[column, row],
        sd=np.full(len(row), source.sd) if isinstance(source.sd, float) else deviations,
        lines=np.array([each.line for each in rows])[row],
        place=place,
        time_label=layout.label(*time) + (f" ({clock.counted})" if clock.counted else ""),
        value_label=layout.label(*value),
        unused_sd=None if source.sd else columns.unused_spread(layout, time + value),
        notices=tuple(f"{place}: {notice}" for notice in dict.fromkeys(notices)),
    )


def _rows(source: Source, content: bytes, notify: Notify) -> tuple[str, list[Row]]:
    name = shorten(source.file.name, 100)
    if workbook.is_workbook(content):
        sheet, rows = workbook.sheet_of(content, source.sheet, notify)
        return f'{name}, sheet "{shorten(sheet)}"', rows
    if source.sheet is not None:
        raise InputError("`sheet` is given, but this is a text file, not a workbook.")
    if (text := decode(content)) is None:
        raise InputError("it is neither text nor a workbook. Save it as .xlsx, or as UTF-8.")
    return name, delimited.rows_of(text)


def _refuse_swapped(times: Array, values: Array, layout: Layout, time: int, value: int) -> None:
    """Times that go up and down beside values that only rise, with no header to vouch for them."""
    steps = np.diff(times)
    vouched = timeliness(layout.name(time)) and (time < value or len(layout.name(time)) > 1)
    if not vouched and (steps > 0).any() and (steps < 0).any() and (np.diff(values) > 0).all():
        raise InputError(
            f"the time seems to be in {layout.label(value)}, the only column that rises. "
            f"Give time = {value + 1}, or time = {time + 1} if the rows are merely unsorted."
        )
