"""Reads one sheet of an Excel workbook into rows of cells."""

import io
import warnings
import zipfile
from datetime import date, time, timedelta
from typing import Any

from glrsim.config.decoding import MEGABYTE
from glrsim.data.files.cells import StoredNumber, looks_like_value
from glrsim.data.files.grid import Grid, Row
from glrsim.errors import InputError, listing, suggest

MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"\x93NUMPY": "a NumPy file",
    b"{\\rtf": "rich text",
}


def is_workbook(content: bytes, name: str) -> bool:
    """Judge by content, since files get renamed. Formats that cannot be read are refused by name."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise InputError(f"this is {kind}. Save the table as CSV or plain .xlsx.", place=name)
    return content.startswith(b"PK\x03\x04")


def read_sheet(content: bytes, name: str, sheet: str | None) -> Grid:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise _too_large(name)
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            return _read_sheet(content, name, sheet)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        message = "this is not an .xlsx workbook, or it is damaged. Save the table as CSV or .xlsx."
        raise InputError(message, place=name) from error


def _too_large(name: str) -> InputError:
    limits = f"{MAX_UNPACKED_BYTES // MEGABYTE} MB unpacked or {MAX_CELLS:,} cells"
    return InputError(f"the workbook is over the limit of {limits}. Save the table as CSV.", place=name)


def _open(content: bytes, results: bool) -> dict[str, Any]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too small a range
    return {sheet.title: sheet for sheet in book.worksheets}


def _read_sheet(content: bytes, name: str, wanted: str | None) -> Grid:
    sheets = _open(content, results=True)
    title = _choose(sheets, name, wanted)
    rows: list[Row] = []
    without_result, cells = set(), 0
    for row in sheets[title].iter_rows():
        if (cells := cells + max(len(row), 1)) > MAX_CELLS:
            raise _too_large(name)
        if any(cell.value is None and cell.data_type == "n" and hasattr(cell, "row") for cell in row):
            without_result.add(len(rows))
        rows.append(tuple(_text(cell.value) for cell in row))
    if without_result:  # a formula that was never calculated must not pass for an empty cell
        for index, written in enumerate(_open(content, results=False)[title].iter_rows(values_only=True)):
            if index in without_result:
                pairs = zip(rows[index], written, strict=True)
                rows[index] = tuple(text or _text(formula) for text, formula in pairs)
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise _too_large(name)
    rows = [row + ("",) * (width - len(row)) for row in rows]
    label = f"{name}, sheet '{title}'" if len(sheets) > 1 else name
    grid = Grid(label, rows, list(range(1, len(rows) + 1)), line_word="row")
    if len(sheets) > 1 and wanted is None:
        grid.notes.append(f"{name}: read sheet '{title}', the only visible one with a table of values.")
    return grid


def _choose(sheets: dict[str, Any], name: str, wanted: str | None) -> str:
    if wanted is not None:
        for title in sheets:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        raise InputError(f"{name} has no sheet '{wanted}'. {suggest(wanted, sheets)}")
    visible = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"] or list(sheets)
    candidates = visible if len(visible) == 1 else [title for title in visible if _has_values(sheets[title])]
    if len(candidates) != 1:
        choices = listing(candidates or visible)
        raise InputError(f"{name} has several sheets. Beside 'file', add 'sheet:' with one of: {choices}.")
    return candidates[0]


def _has_values(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=200, values_only=True)
    return sum(any(looks_like_value(_text(value)) for value in row) for row in rows) > 1


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float):
        return StoredNumber(repr(value).removesuffix(".0"))
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
