"""Where the data begin and end, and which of the lines above them name the columns."""

import re
from collections import Counter
from dataclasses import dataclass

from app.base.errors import InputError, shorten
from app.case.tables import cells
from app.case.tables.cells import Kind, Notify, Row, RowError, Timed, is_datum, kind_of, kinds_in
from app.case.tables.headers import Timeliness, timeliness

MOST_HEADER_ROWS = 4  # names, units, and what a logger adds
_ROWS_ADVICE = "If it is not data, give the lines that are: rows = [first, last]."


@dataclass(frozen=True)
class Layout:
    """A table's rows, parted into headers and body."""

    headers: list[Row]  # the row of names comes first
    body: list[Row]  # down to the end, with any footer
    kinds: dict[int, Kind]  # of the columns that hold data
    width: int

    def name(self, column: int) -> str:
        """Return a column's header, which is empty if it has none."""
        return self.headers[0].cell(column) if self.headers else ""

    def label(self, *columns: int) -> str:
        """Name columns for a message: by their headers, or else by their numbers."""
        labels = (
            f'"{shorten(self.name(c), 40)}"' if self.name(c) else f"column {c + 1}" for c in columns
        )
        return shorten(", ".join(labels), 300)


def find_layout(rows: list[Row], lines: tuple[int, int] | None, notify: Notify) -> Layout:
    """Find the headers and the body. `lines` are its first and last, if the user gave them."""
    first, last = lines or (1, rows[-1].line if rows else 1)
    inside = [row for row in rows if first <= row.line <= last and not row.is_comment]
    records = [row for row in cells.sample(inside) if cells.is_record(row.cells)]
    kinds = _usual_kinds(records)
    if len(kinds) < 2:
        example = f" It ends with {inside[-1]}." if inside else ""
        raise InputError(f"it has no rows with both a time and a value.{example}")
    width = Counter(len(row.cells) for row in reversed(records)).most_common(1)[0][0]
    start = inside[_start(inside, kinds, width)].line
    above = [row for row in rows if row.line < start]
    headers = _headers(above, rows[len(above)], kinds, width)
    if above and above[-1].line >= first:
        _question_last_heading(above, kinds, width, notify)
    width = max([width, *(len(row.cells) for row in headers[:1])])
    # Among the data, only # surely starts a comment. A row behind % is kept, to be questioned.
    kept = (row for row in rows if not (row.is_comment and row.text.startswith("#")))
    return Layout(headers, [row for row in kept if start <= row.line <= last], kinds, width)


def _usual_kinds(records: list[Row]) -> dict[int, Kind]:
    """The columns in which half of the records have a datum or a gap, and at least one a datum."""
    counts: dict[int, Counter[Kind]] = {}
    for row in reversed(records):  # in a tie, a title must not outvote the data
        for column, cell in enumerate(row.cells):
            counts.setdefault(column, Counter())[kind_of(cell)] += 1
    kinds = {}
    for column, count in counts.items():
        data = [kind for kind, _ in count.most_common() if kind in cells.DATA]
        if data and 2 * (count.total() - count[Kind.WORD]) >= len(records):
            kinds[column] = data[0]
    return kinds


def _start(rows: list[Row], kinds: dict[int, Kind], width: int) -> int:
    """The first sound record, or the rows with gaps or faults that lead up to it."""
    lead = min(kinds)

    def is_sound(row: Row) -> bool:
        alike = [column for column, kind in kinds.items() if kind_of(row.cell(column)) is kind]
        return lead in alike and len(alike) >= 2

    def belongs(row: Row) -> bool:
        return is_datum(row.cell(lead)) and not _is_prose(row, kinds, width)

    start = next((index for index, row in enumerate(rows) if is_sound(row)), 0)
    while start and belongs(rows[start - 1]):
        start -= 1
    return start


def _is_prose(row: Row, kinds: dict[int, Kind], width: int) -> bool:
    """A title or a footer such as "3 wells were sampled", which spaces have cut into cells."""
    wordy = all(kind_of(row.cell(column)) in (Kind.WORD, Kind.GAP) for column in sorted(kinds)[1:])
    return wordy and len(row.cells) > width


def _headers(above: list[Row], first: Row, kinds: dict[int, Kind], width: int) -> list[Row]:
    """Of the rows that could be the header, the nearest that names the time, or the nearest."""
    plain = [row for row in above if not row.is_comment]
    nearest = [*reversed(plain[-MOST_HEADER_ROWS:]), *reversed(above[-MOST_HEADER_ROWS:])]
    aligned = (_aligned(row, first, width) for row in nearest)
    fitting = [row for row in aligned if _fits(row, kinds, width)]

    def rank(row: Row) -> tuple[bool, bool, bool]:
        named = Timeliness.NAMED in map(timeliness, row.cells)
        return row.is_comment and not named, not named, not all(map(row.cell, kinds))

    return sorted(fitting, key=rank)


def _aligned(row: Row, first: Row, width: int) -> Row:
    """A header with one cell for each column, if the way that it was written allows."""
    if len(row.cells) == width - 1 and first.text.startswith('"1"'):  # R leaves its row names out
        return row._replace(cells=["", *row.cells])
    if len(row.cells) != width:
        text = row.text.lstrip("#% ")
        for gap in (r"\s{2,}|\t", r"(?<!\s)\s++(?![(\[])", r"[,;]"):
            if len(parts := re.split(gap, text)) == width:
                return row._replace(cells=[cell.strip("\"' ") for cell in parts])
    return row


def _fits(row: Row, kinds: dict[int, Kind], width: int) -> bool:
    """Columns of values may be named by numbers, such as depths, but the first one is not."""
    lead, *others = sorted(kinds)
    if is_datum(row.cell(lead)) or len(row.cells) <= others[-1]:
        return False
    if any(row.cells[width:]) and (
        row.is_comment or "".join(row.text.split()) == "".join(row.cells)
    ):
        return False  # a sentence that spaces have cut up
    if any(kind_of(row.cell(column)) in (Kind.DATE, Kind.CLOCK) for column in others):
        return False  # "Date, 2024-01-30" says when the table was made
    return any(map(row.cell, others))


def _question_last_heading(
    above: list[Row], kinds: dict[int, Kind], width: int, notify: Notify
) -> None:
    """A word where the time belongs, beside a value, may be a row of data: "start, 100"."""
    row, (lead, *others) = above[-1], sorted(kinds)
    word, values = row.cell(lead), [row.cell(column) for column in others]
    if row.is_comment or is_datum(word) or Kind.NUMBER not in map(kind_of, values):
        return
    if any(row.cells[width:]) or timeliness(word) or word == "T":
        return
    headed = any(max(map(timeliness, other.cells)) >= Timeliness.UNIT for other in above[:-1])
    mistyped = len(word) == 1 or re.search("[0-9]", word) or (word and kind_of(word) is Kind.GAP)
    if headed or mistyped:
        raise RowError(row, f"the row has a value but no time. {_ROWS_ADVICE}")
    if word or values[0] != "0":  # pandas numbers its columns from 0, beside an unnamed index
        notify(f"{row}, is taken for a heading, and not for data.")


def timed_rows(layout: Layout, time: list[int], values: list[int], notify: Notify) -> Timed:
    """Set the rows of data apart from gaps and a footer. No value is dropped in silence."""
    header = layout.headers[0].cells if layout.headers else None
    rows = [(row, _time_text(row, time)) for row in layout.body if row.cells != header]

    def has_value(row: Row) -> bool:
        return any(kind_of(row.cell(column)) is Kind.NUMBER for column in values)

    def could_be_data(row: Row, text: str) -> bool:
        if row.is_comment or _is_prose(row, layout.kinds, layout.width):
            return False
        return is_datum(text) or (has_value(row) and bool(re.search("[0-9]", text)))

    end = len(rows)
    while end and not could_be_data(*rows[end - 1]):
        end -= 1
    if footer := [row for row, text in rows[end:] if has_value(row) or is_datum(text)]:
        notify(f"from {footer[0]}, the rest is taken for a footer, and not for data.")
    timed, has_gaps = [], Kind.GAP in kinds_in(text for _, text in rows[:end])
    for row, text in rows[:end]:
        if len(row.cells) > layout.width and Kind.NUMBER in map(kind_of, row.cells[layout.width :]):
            raise RowError(row, "it has more numbers than the other rows. Is a comma part of one?")
        if row.is_comment:
            raise RowError(row, "among the data, a comment must start with #.")
        if not has_gaps or kind_of(text) is not Kind.GAP:
            timed.append((row, text))
        elif has_value(row):
            raise RowError(row, f"the row has a value but no time. {_ROWS_ADVICE}")
    return timed


def refuse_words(timed: Timed) -> None:
    """Raise at the first row whose time is neither a number, a date nor a clock time."""
    if Kind.WORD in kinds_in(text for _, text in timed):
        row, text = next((row, text) for row, text in timed if kind_of(text) is Kind.WORD)
        advice = 'For a date, give its pattern, as in format = "%Y-%j".'
        advice = advice if re.search("[0-9]", text) else _ROWS_ADVICE
        raise RowError(row, f'"{shorten(text)}" is no time. {advice}')


def _time_text(row: Row, columns: list[int]) -> str:
    """Several columns are joined: a date and a clock time, or year, month, day and so on."""
    if len(columns) == 1:
        return row.cell(columns[0])
    parts = [row.cell(column) for column in columns]
    if all(part.isdigit() for part in parts):
        date, clock = "-".join(parts[:3]), [part.zfill(2) for part in parts[3:]]
        return f"{date} {':'.join([*clock, '00'][:3])}" if clock else date
    return " ".join(parts).strip()
