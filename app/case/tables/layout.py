"""Where the data begin and end, and which of the lines above them name the columns."""

import re

import pandas as pd

from app.base.clock import unit_named
from app.base.errors import InputError, shorten
from app.case.tables import cells
from app.case.tables.cells import Kind, Notify, RowError, Sheet, kinds_in, kinds_of, refuse
from app.case.tables.headers import Timeliness, timeliness
from app.case.tables.source import Source

MOST_HEADER_ROWS = 4  # names, units, and what a logger adds
ROWS_ADVICE = "If it is not data, give the lines that are: rows = [first, last]."
_NO_TIME = f"the row has a value but no time. {ROWS_ADVICE}"
_TOO_MANY = "it has more numbers than the other rows. Is a comma part of one?"
# What may part a header's names: wide gaps, any gap that no unit in brackets follows, or a sign.
_BETWEEN_NAMES = (r"\s{2,}|\t", r"(?<!\s)\s++(?![(\[])", r"[,;]")


class Layout:
    """The parts of a sheet.

    `kinds` has the kind of each cell, and `data` that of each column which holds data. `headers`
    has the rows above them by line, of which the first has the names. `body` has the rows below.
    """

    def __init__(self, sheet: Sheet, source: Source, notify: Notify) -> None:
        self.sheet, self._notify = sheet, notify
        filled = sheet.cells[(sheet.cells != "").any(axis=1)].loc[: source.lines.stop]
        self.kinds = kinds_in(filled, source.pattern)
        plain = self.kinds[~sheet.comments[filled.index]].loc[source.lines]

        # The longest run of like records shows what the data look like.
        run = cells.longest_run(plain)
        if run.empty:
            last = f" It ends with {sheet.quote(plain.index[-1])}." if len(plain) else ""
            raise InputError(f"it has no rows with both a time and a value.{last}")
        records = plain[cells.are_records(plain)]
        shapes = cells.shapes_of(records)
        alike = records[shapes == shapes[run[0]]]
        self._width = sheet.widths[run].mode().min()
        self.data = _usual_kinds(records.loc[alike.index[0] :, : self._width - 1])
        self._start = self._first_line(alike, plain)

        if source.header:
            self._start = self._first_line_below(source.header, plain)
            lines = self.kinds.loc[source.header : self._start - 1].index
            self.headers = {line: self._aligned(line) for line in lines}
        else:
            self.headers = self._likely_headers(filled.index[filled.index < self._start])
        self.line_of_names = next(iter(self.headers), 0)
        self._width = max(self._width, len(self.headers.get(self.line_of_names, [])))
        self.body = self._without_asides(filled.loc[self._start :])

        if len(other := cells.longest_run(plain.loc[: self._start - 1])) > 1:
            notify(
                f"from {sheet.quote(other[0])}, another table is passed over. Choose with `rows`."
            )
        if not source.header and self.headers and max(self.headers) >= source.lines.start:
            self._question(max(self.headers))

    def name(self, column: int) -> str:
        """Return a column's header, which is empty if it has none."""
        return self._header(self.line_of_names, column)

    def heading(self, column: int) -> str:
        """Return a column's header, and any unit of time that stands beneath it."""
        below = (self._header(line, column) for line in self.headers if line > self.line_of_names)
        return " ".join([self.name(column), *(c for c in below if unit_named(c.strip("()[]")))])

    def label(self, *columns: int) -> str:
        """Name columns for a message: by their headers, or else by their numbers. None is all."""
        labels = (
            f'"{shorten(self.name(c), 40)}"' if self.name(c) else f"column {c + 1}"
            for c in columns or range(self._width)
        )
        return shorten(", ".join(labels), 300)

    def rows_of_data(self, time: list[int], values: list[int]) -> pd.DataFrame:
        """Return the rows of data, without gaps and a footer. No value is dropped in silence."""
        body, sheet = self.body, self.sheet
        kinds, comments = self.kinds.loc[body.index], sheet.comments[body.index]
        is_datum = kinds[time] >= Kind.NUMBER  # the name of a month or of a zone is none
        has_time = is_datum[[c for c in time if c in self.data] or time].all(axis=1)
        has_value = (kinds[values] == Kind.NUMBER).any(axis=1)
        doubtful = body.loc[has_value & ~has_time, time].sum(axis=1).astype(object)
        mistyped = doubtful.str.contains(r"\d").reindex(body.index, fill_value=False)
        could_be_data = (has_time | mistyped) & ~comments & ~self._are_prose(kinds)
        if not could_be_data.any():
            raise InputError(f"{self.label(*time)} holds no times.")
        is_data = body.index <= body.index[could_be_data][-1]
        if (footer := ~is_data & (has_value | has_time)).any():
            first = sheet.quote(footer.idxmax())
            self._notify(f"from {first}, the rest is taken for a footer, and not for data.")
        too_many = (kinds.loc[:, self._width :] == Kind.NUMBER).any(axis=1)
        no_time = (kinds[time] == Kind.GAP).any(axis=1)
        refuse(sheet.lines, is_data & too_many, _TOO_MANY)
        refuse(sheet.lines, is_data & comments, "among the data, a comment must start with #.")
        refuse(sheet.lines, is_data & no_time & has_value, _NO_TIME)
        return body[is_data & ~no_time]

    def _header(self, line: int, column: int) -> str:
        row = self.headers.get(line, [])
        return row[column] if column < len(row) else ""

    def _without_asides(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Drop comments and repeats of the names. A row behind % is kept, to be questioned."""
        sheet = self.sheet
        asides = sheet.comments[rows.index] & sheet.lines[rows.index].str.match(r"\s*#")
        if self.headers:
            asides |= (rows == sheet.cells.loc[self.line_of_names]).all(axis=1)
        return rows[~asides]

    def _are_prose(self, kinds: pd.DataFrame) -> pd.Series:
        """Tell which rows are sentences that spaces have cut up, as "3 wells were sampled"."""
        wordy = (kinds[list(self.data)[1:]] < Kind.NUMBER).all(axis=1)
        return wordy & (self.sheet.widths[kinds.index] > self._width)

    def _first_line(self, alike: pd.DataFrame, plain: pd.DataFrame) -> int:
        """Find the first record like the data, or the rows with gaps or faults that lead to it."""
        first = (~self._are_prose(alike)).idxmax()
        before = plain.loc[: first - 1][::-1]
        leading = ((before[min(self.data)] >= Kind.NUMBER) & ~self._are_prose(before)).cummin()
        return int(min(before.index[leading], default=first))

    def _first_line_below(self, header: int, plain: pd.DataFrame) -> int:
        """Find where the data begin, below the header that the user gave and any rows of units."""
        if header not in self.kinds.index:
            raise InputError(
                f"header = {header}, but that line is empty, or stands below the data."
            )
        between = plain.loc[: self._start - 1]
        has_data = (between[list(self.data)] >= Kind.NUMBER).any(axis=1)
        return int(min(between.index[has_data], default=self._start))

    def _likely_headers(self, above: pd.Index) -> dict[int, list[str]]:
        """Return the rows that could be the header, first the nearest one that names the time."""
        plain = above[~self.sheet.comments[above]]
        nearest = [*plain[-MOST_HEADER_ROWS:][::-1], *above[-MOST_HEADER_ROWS:][::-1]]
        aligned = {line: self._aligned(line) for line in nearest}
        rows = {line: row for line, row in aligned.items() if self._could_be_header(line, row)}

        def rank(line: int) -> tuple[bool, bool, bool]:
            named = Timeliness.NAMED in map(timeliness, rows[line])
            full = all(rows[line][column] for column in self.data)
            return self.sheet.comments[line] and not named, not named, not full

        return {line: rows[line] for line in sorted(rows, key=rank)}

    def _aligned(self, line: int) -> list[str]:
        """Return a header with one cell for each column, if the way that it was written allows."""
        row: list[str] = self.sheet.cells.loc[line].tolist()[: self.sheet.widths[line]]
        text, first = self.sheet.lines[line], self.sheet.lines[self._start]
        indented = text.startswith(" ") and re.match("[01] ", first)
        if len(row) == self._width - 1 and (indented or first.startswith('"1"')):
            return ["", *row]  # pandas and R give the numbers of their rows no header
        text = text.strip().lstrip("#% ")
        for parts in (re.split(gap, text) for gap in _BETWEEN_NAMES):
            if len(parts) == self._width and len(row) != self._width:
                return [cell.strip("\"' ") for cell in parts]
        return row

    def _could_be_header(self, line: int, row: list[str]) -> bool:
        """Tell whether a row could name the columns. Any but the first may be named by a number."""
        lead, *others = self.data
        if len(row) <= others[-1] or not any(row[column] for column in others):
            return False
        by_spaces = "".join(self.sheet.lines[line].split()).startswith("".join(row))
        if any(row[self._width :]) and (by_spaces or self.sheet.comments[line]):
            return False  # a sentence
        kinds = kinds_of(pd.Series(row))  # "Date, 2024-01-30" says when the table was made
        return bool(kinds[lead] < Kind.NUMBER and (kinds[others] < Kind.DATE).all())

    def _question(self, line: int) -> None:
        """Refuse or tell of a header that may be data with a word for its time: "start, 100"."""
        row, (lead, *others) = self.headers[line], self.data
        word, kinds = row[lead], kinds_of(pd.Series(row))
        if self.sheet.comments[line] or any(row[self._width :]) or timeliness(word) or word == "T":
            return
        if (kinds[others] == Kind.NUMBER).any():
            higher = (cell for k, cells in self.headers.items() if k < line for cell in cells)
            headed = any(timeliness(cell) >= Timeliness.UNIT for cell in higher)
            if headed or re.search(r"^.$|\d", word) or (word and kinds[lead] == Kind.GAP):
                raise RowError(line, f"{_NO_TIME} If it is the header, give header = {line}.")
            if word or row[others[0]] != "0":  # pandas numbers its columns from 0
                self._notify(f"{self.sheet.quote(line)}, is taken for a heading, and not for data.")


def _usual_kinds(records: pd.DataFrame) -> dict[int, Kind]:
    """Return the commonest kind of datum in each column that has any, and at most half words."""
    holds_data = (records >= Kind.NUMBER).any() & ((records == Kind.WORD).mean() <= 1 / 2)
    if holds_data.sum() < 2:
        raise InputError("it has no two columns of a time and a value.")
    counts = pd.DataFrame({kind: (records == kind).sum() for kind in Kind if kind >= Kind.NUMBER})
    return {column: Kind(kind) for column, kind in counts[holds_data].idxmax(axis=1).items()}
