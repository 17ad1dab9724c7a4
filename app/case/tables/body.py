"""The rows of data, set apart from gaps and a footer. No value is dropped in silence."""

import re
from collections.abc import Callable

from app.base.errors import shorten
from app.case.tables.cells import Kind, Row, RowError, is_datum, kind_of, kinds_in
from app.case.tables.layout import ROWS_ADVICE, Layout, is_prose
from app.case.tables.times import Cells


def timed_rows(
    layout: Layout, time: list[int], values: list[int], notify: Callable[[str], None]
) -> Cells:
    """Each row that has a time, with that time's text."""
    header = layout.headers[0].cells if layout.headers else None
    rows = [(row, _time_text(row, time)) for row in layout.body if row.cells != header]

    def has_value(row: Row) -> bool:
        return any(kind_of(row.cell(column)) is Kind.NUMBER for column in values)

    def could_be_data(row: Row, text: str) -> bool:
        if row.is_comment or is_prose(row, layout.kinds, layout.width):
            return False
        return is_datum(text) or (has_value(row) and bool(re.search("[0-9]", text)))

    end = len(rows)
    while end and not could_be_data(*rows[end - 1]):
        end -= 1
    if footer := [row for row, text in rows[end:] if has_value(row) or is_datum(text)]:
        notify(f"from {footer[0]}, the rest is taken for a footer, and not for data.")
    timed, has_gaps = [], Kind.GAP in kinds_in(text for _, text in rows[:end])
    for row, text in rows[:end]:
        if len(row.cells) > layout.width:
            _refuse_overflow(row, layout.width)
        if row.is_comment:
            raise RowError(row, "among the data, a comment must start with #.")
        if not has_gaps or kind_of(text) is not Kind.GAP:
            timed.append((row, text))
        elif has_value(row):
            raise RowError(row, f"the row has a value but no time. {ROWS_ADVICE}")
    return timed


def refuse_words(timed: Cells) -> None:
    if Kind.WORD in kinds_in(text for _, text in timed):
        row, text = next((row, text) for row, text in timed if kind_of(text) is Kind.WORD)
        advice = 'For a date, give its pattern, as in format = "%Y-%j".'
        advice = advice if re.search("[0-9]", text) else ROWS_ADVICE
        raise RowError(row, f'"{shorten(text)}" is no time. {advice}')


def _refuse_overflow(row: Row, width: int) -> None:
    if Kind.NUMBER in map(kind_of, row.cells[width:]):
        raise RowError(row, "it has more numbers than the other rows. Is a comma part of one?")


def _time_text(row: Row, columns: list[int]) -> str:
    """Several columns are joined: a date and a clock time, or year, month, day and so on."""
    if len(columns) == 1:
        return row.cell(columns[0])
    parts = [row.cell(column) for column in columns]
    if all(part.isdigit() for part in parts):
        date, clock = "-".join(parts[:3]), [part.zfill(2) for part in parts[3:]]
        return f"{date} {':'.join([*clock, '00'][:3])}" if clock else date
    return " ".join(parts).strip()
