"""From a file's bytes to a `Table`."""

import numpy as np
import pandas as pd

from app.base.arrays import Array
from app.base.errors import InputError, shorten
from app.case.tables import columns, delimited, numbers, workbook
from app.case.tables.cells import RowError, Sheet, refuse
from app.case.tables.headers import timeliness
from app.case.tables.layout import Layout
from app.case.tables.source import Source
from app.case.tables.table import Table
from app.case.tables.times import TimeColumn
from meshes.text import decode


def read(source: Source, content: bytes | str) -> Table:
    """Read a file's content, or the text that a case gives as `data`."""
    notices: list[str] = []
    place = shorten(source.file.name, 100) if source.file else "the table"
    if isinstance(content, bytes) and workbook.is_workbook(content):
        title, sheet = workbook.sheet_of(content, source, notices.append)
        place = f'{place}, sheet "{shorten(title)}"'
    elif source.sheet is not None:
        raise InputError("`sheet` is given, but this is text, not a workbook.")
    elif (text := decode(content) if isinstance(content, bytes) else content) is None:
        raise InputError("it is neither text nor a workbook. Save it as .xlsx, or as UTF-8.")
    else:
        sheet = delimited.sheet_of(text, source)
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _table(sheet, source, place, notices)
    except RowError as error:
        raise InputError(f"{sheet.quote(error.line)}: {error}") from None


def _table(sheet: Sheet, source: Source, place: str, notices: list[str]) -> Table:
    notify = notices.append
    layout = Layout(sheet, source, notify)
    chosen = columns.choose(layout, source, notify)
    time, value, sd = chosen
    unsaved = (layout.body[chosen.all] == workbook.UNSAVED).any(axis=1)
    refuse(sheet.lines, unsaved, f"a formula has no value. {workbook.SAVE_AGAIN}")
    rows = layout.rows_of_data(time, value)
    semicolons = ";" in sheet.lines[rows.index[0]]
    sign = source.decimal or numbers.decimal_sign(rows[chosen.all].stack(), semicolons)

    clock = TimeColumn(layout, rows[time], source, sign, notify)
    if not np.isfinite(np.ptp(clock.times)):
        raise InputError("the times are too large.")
    values = pd.concat(numbers.values_in(rows[c], source.missing, sign, notify) for c in value)
    if values.empty:
        raise InputError(f"{layout.label(*value)} holds no values.")
    if not (source.time or source.value or clock.conversion) and len(values) == len(rows):
        _refuse_swapped(clock.times, values, layout, time[0], value[0])
    if not clock.times.is_unique and (other := columns.unused_time(layout, chosen.all)):
        notify(f"times repeat, and {other} is not used. If it belongs to them, list it in `time`.")

    values = values.iloc[np.argsort(clock.times[values.index].to_numpy(), kind="stable")]
    deviations: Array | None = None
    if sd:
        deviations = _deviations(rows[sd[0]], values.index, sign)
    elif source.sd:
        deviations = np.full(len(values), source.sd)
    return Table(
        times=clock.times[values.index].to_numpy(),
        values=values.to_numpy(),
        sd=deviations,
        lines=values.index.to_numpy(),
        place=place,
        time_label=layout.label(*time) + (f" ({clock.conversion})" if clock.conversion else ""),
        value_label=layout.label(*value),
        unit=clock.unit,
        holds=source.hold,
        unused_sd=None if source.sd else columns.unused_spread(layout, time + value),
        notices=tuple(f"{place}: {notice}" for notice in dict.fromkeys(notices)),
        calendar=clock.calendar,
        has_origin=source.origin is not None,
    )


def _refuse_swapped(
    times: pd.Series, values: pd.Series, layout: Layout, time: int, value: int
) -> None:
    """Refuse times that go up and down beside values that only rise, unless a header vouches."""
    steps = np.diff(times)
    vouched = timeliness(layout.name(time)) and (time < value or len(layout.name(time)) > 1)
    if not vouched and (steps > 0).any() and (steps < 0).any() and (np.diff(values) > 0).all():
        raise InputError(
            f"the time seems to be in {layout.label(value)}, the only column that rises. "
            f"Give time = {value + 1}, or time = {time + 1} if the rows are merely unsorted."
        )


def _deviations(cells: pd.Series, lines: pd.Index, sign: str) -> Array:
    """Read the standard deviations in these lines, which replicates repeat."""
    read = numbers.numbers_in(cells.loc[lines.unique()], sign)
    advice = "Give the instrument's own, or drop the row."
    refuse(cells, ~(read > 0), f"a standard deviation must be positive. {advice}")
    return np.asarray(read[lines])
