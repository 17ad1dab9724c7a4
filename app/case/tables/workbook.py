"""Rows of cells from an .xlsx workbook, spelt as they would be in a text file."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from app.base.errors import InputError, shorten, suggestion
from app.case.tables.cells import TO_ASCII, Notify, Row, is_record, sample
from app.case.tables.source import Column

MAX_UNPACKED_MEGABYTES = 100
MAX_CELLS = 5_000_000  # empty ones count, and so does an empty row

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_SAVE_AS = "Save it as .xlsx or .csv."


def is_workbook(content: bytes) -> bool:
    """Tell a spreadsheet's file, of any age, from text by its first bytes."""
    return content.startswith((_ZIP, _OLE))


def sheet_of(content: bytes, wanted: Column | None, notify: Notify) -> tuple[str, list[Row]]:
    """Return a sheet's name and rows. Formulas give the values that were last saved with them."""
    if content.startswith(_OLE):
        raise InputError(f"this is an old .xls workbook, or one with a password. {_SAVE_AS}")
    import openpyxl

    try:
        _check_archive(content)
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
            if wanted is None:
                return _first_with_data(book.worksheets, notify)
            sheet = _named(book.worksheets, wanted)
            return sheet.title, list(_rows(sheet))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl each have their own kinds
        raise InputError(f"the workbook is damaged: {shorten(error)}.") from None


def _check_archive(content: bytes) -> None:
    """zipfile unpacks no more than a member declares, so the declared sizes can be trusted."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_MEGABYTES * 2**20:
        raise InputError(
            f"the workbook unpacks to more than the limit of {MAX_UNPACKED_MEGABYTES} MB."
        )
    if not any(name.startswith("xl/") and name.endswith(".xml") for name in archive.namelist()):
        raise InputError(f"this is an archive or an .ods file, not an .xlsx workbook. {_SAVE_AS}")
    if "xl/workbook.bin" in archive.namelist():
        raise InputError(f"this is a binary .xlsb workbook. {_SAVE_AS}")


def _named(sheets: list[Any], wanted: Column) -> Any:
    """`sheet = 2024` means the sheet of that name if there is one, and else a position."""
    titles = [sheet.title for sheet in sheets]
    for sheet in sheets:
        if sheet.title.strip().casefold() == str(wanted).strip().casefold():
            return sheet
    if isinstance(wanted, int) and wanted <= len(sheets):
        return sheets[wanted - 1]
    hint, known = suggestion(str(wanted), titles), shorten(", ".join(titles), 200)
    raise InputError(f'there is no sheet "{shorten(wanted)}".{hint} It has: {known}.')


def _first_with_data(sheets: list[Any], notify: Notify) -> tuple[str, list[Row]]:
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    for index, sheet in enumerate(visible):
        rows = list(_rows(sheet))
        if any(is_record(row.cells) for row in sample(rows)):
            if others := [other.title for other in visible[index + 1 :] if any(_rows(other))]:
                notify(
                    f'the sheet "{shorten(sheet.title)}" is read, and not '
                    f"{shorten(', '.join(others))}. Choose with `sheet`."
                )
            return sheet.title, rows
    raise InputError(
        "no sheet has rows of time and value. If they are formulas, open the workbook in a "
        "spreadsheet and save it, which stores their values."
    )


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size, which would cut rows off
    count = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        count += len(values) or 1
        if count > MAX_CELLS:
            raise InputError(f"the sheet has more than the limit of {MAX_CELLS:,} cells.")
        if any(cells := [_spelt(value) for value in values]):
            yield Row(number, cells, ", ".join(cells))


def _spelt(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else str(value).strip().translate(TO_ASCII)
