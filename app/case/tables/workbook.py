"""A sheet from an .xlsx workbook, with its cells spelt as they would be in a text file."""

import datetime
import io
import warnings
import zipfile
from typing import Any

import openpyxl
import pandas as pd
from openpyxl.utils.datetime import to_excel

from app.base.errors import InputError, shorten, suggestion
from app.case.tables.cells import TO_ASCII, Notify, Sheet, are_records, kinds_in
from app.case.tables.source import Column, Source

MAX_UNPACKED_MEGABYTES = 100
MAX_CELLS = 5_000_000  # empty ones count
UNSAVED = "=?"  # stands for a formula whose value was never stored
LONGEST_CLOCK = 366  # days. From 24:00 on, a clock time is stored as a date in the first year

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "Save it as .xlsx or .csv."
SAVE_AGAIN = "Open the workbook in a spreadsheet and save it, which stores its formulas' values."


def is_workbook(content: bytes) -> bool:
    """Tell a spreadsheet's file, of any age, from text by its first bytes."""
    return content.startswith((_ZIP, _OLE))


def sheet_of(content: bytes, source: Source, notify: Notify) -> tuple[str, Sheet]:
    """Return a sheet and its name. Formulas give the values that were last saved with them."""
    if content.startswith(_OLE):
        raise InputError(f"this is an old .xls workbook, or one with a password. {_SAVE_AS}")
    try:
        _check_archive(content)
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            return _chosen(content, source, notify)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise InputError(f"the workbook is damaged: {shorten(error)}.") from None


def _check_archive(content: bytes) -> None:
    """Refuse a huge archive, or one of another kind. zipfile unpacks no more than is declared."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
        raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB.")
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(f"this is an archive, an .ods or an .xlsb file. {_SAVE_AS}")


def _chosen(content: bytes, source: Source, notify: Notify) -> tuple[str, Sheet]:
    """Return the sheet that the user has named, or else the first visible one with data."""
    typed = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    book, sign = pd.ExcelFile(io.BytesIO(content), engine="openpyxl"), source.decimal or "."
    if source.sheet is not None:
        title = _named(book.sheet_names, source.sheet)
        return title, _sheet(book, typed[title], sign)
    visible = [sheet for sheet in typed.worksheets if sheet.sheet_state == "visible"]
    for index, own in enumerate(visible, 1):
        sheet = _sheet(book, own, sign)
        if are_records(kinds_in(sheet.cells)).any():
            if others := [other.title for other in visible[index:] if any(map(any, other.values))]:
                names = f'"{shorten(own.title)}" is read, and not {shorten(", ".join(others))}'
                notify(f"the sheet {names}. Choose with `sheet`.")
            return own.title, sheet
    raise InputError(f"no sheet has rows of time and value. Are they formulas? {SAVE_AGAIN}")


def _named(titles: list[str], wanted: Column) -> str:
    """Find a sheet's title. `sheet = 2024` means one of that name if any, and else a position."""
    for title in titles:
        if title.strip().casefold() == str(wanted).strip().casefold():
            return title
    if isinstance(wanted, int) and wanted <= len(titles):
        return titles[wanted - 1]
    hint, known = suggestion(str(wanted), titles), shorten(", ".join(titles), 200)
    raise InputError(f'there is no sheet "{shorten(wanted)}".{hint} It has: {known}.')


def _sheet(book: pd.ExcelFile, typed: Any, sign: str) -> Sheet:
    """Read a sheet. `typed` shows its formulas, which pandas reads as blanks if unsaved."""
    typed.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    formulas, lines, width = set(), 0, 1
    for lines, row in enumerate(typed.values, 1):
        filled = [column for column, value in enumerate(row, 1) if value is not None]
        width = max([width, *filled])
        if lines * width > MAX_CELLS:
            raise InputError(f"the sheet has more than the limit of {MAX_CELLS:,} cells.")
        formulas |= {(lines, c - 1) for c in filled if str(row[c - 1]).startswith("=")}
    values = book.parse(typed.title, header=None, dtype=object, na_filter=False)
    values = values.reindex(range(lines), columns=range(width), fill_value="").astype(object)
    epoch = typed.parent.epoch
    cells = values.apply(_spelt_column, args=(sign, epoch)).set_axis(range(1, lines + 1))
    saved = book.book[typed.title].iter_rows() if formulas else ()
    for line, row in enumerate(saved, 1):
        for column, cell in enumerate(row):
            if (line, column) in formulas and cell.value is None and cell.data_type != "str":
                cells.at[line, column] = UNSAVED
    texts = pd.Series(map(", ".join, cells.to_numpy()), cells.index, dtype=object)
    return Sheet(cells, texts, pd.Series(width, cells.index), pd.Series(False, cells.index), epoch)


def _spelt_column(values: pd.Series, sign: str, epoch: datetime.datetime) -> pd.Series:
    """Write a column as text. Dates that all lie in the first year are durations."""
    days = {k: to_excel(v, epoch) for k, v in values.items() if isinstance(v, datetime.datetime)}
    if max(days.values(), default=LONGEST_CLOCK) < LONGEST_CLOCK:
        values = values.copy()
        values[list(days)] = [datetime.timedelta(count) for count in days.values()]
    return pd.Series([_spelt(value, sign) for value in values], values.index, dtype=object)


def _spelt(value: Any, sign: str) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, float):
        return str(value).replace(".", sign)
    return str(value).strip().translate(TO_ASCII).removesuffix(" 00:00:00")
