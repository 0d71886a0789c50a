"""Reads one sheet of an Excel workbook into rows of cells."""

import io
import re
import warnings
import zipfile
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

from glrsim.config.decoding import MEGABYTE
from glrsim.data.files.cells import StoredNumber, looks_like_value
from glrsim.data.files.grid import Grid, Row
from glrsim.errors import InputError, listing, suggest

MAX_UNPACKED_BYTES = 500 * MEGABYTE
MAX_CELLS = 20_000_000
_TOTAL_ROW = re.compile(r"=SUBTOTAL\(1\d\d,\w*\[")
_DAY_ZERO = datetime(1899, 12, 31)

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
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
            return _read_sheet(content, name, sheet, _has_formulas(archive), _awaits_calculation(archive))
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise
        message = "this is not an .xlsx workbook, or it is damaged. Save the table as CSV or .xlsx."
        raise InputError(message, place=name) from error


def _has_formulas(archive: zipfile.ZipFile) -> bool:
    sheets = (name for name in archive.namelist() if "worksheets/" in name)
    return any(re.search(rb"<(?:\w+:)?f[ >]", archive.read(name)) for name in sheets)


def _awaits_calculation(archive: zipfile.ZipFile) -> bool:
    """A program that writes formulas and cannot calculate them asks the spreadsheet to."""
    books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
    return any(re.search(rb'fullCalcOnLoad="(?:1|true)"', archive.read(name)) for name in books)


def _too_large(name: str) -> InputError:
    limits = f"{MAX_UNPACKED_BYTES // MEGABYTE} MB unpacked or {MAX_CELLS:,} cells"
    return InputError(f"the workbook is over the limit of {limits}. Save the table as CSV.", place=name)


def _open(content: bytes, results: bool) -> dict[str, Any]:
    from openpyxl import load_workbook

    book = load_workbook(io.BytesIO(content), read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs declare too small a range
    return {sheet.title: sheet for sheet in book.worksheets}


def _read_sheet(content: bytes, name: str, wanted: str | None, has_formulas: bool, is_stale: bool) -> Grid:
    sheets = _open(content, results=True)
    title = _choose(sheets, name, wanted)
    rows: list[Row] = []
    cells, empty = 0, set[tuple[int, int]]()  # results that are empty text
    for row in sheets[title].iter_rows():
        if (cells := cells + max(len(row), 1)) > MAX_CELLS:
            raise _too_large(name)
        empty |= {
            (len(rows), at) for at, cell in enumerate(row) if cell.value is None and cell.data_type != "n"
        }
        rows.append(tuple(cell_text(_value(cell)) for cell in row))
    formulas = _formulas(_open(content, results=False)[title]) if has_formulas else {}
    # A formula that was never calculated must pass neither for an empty cell nor for 0.
    calculated = {at for index, at in formulas if rows[index][at] not in ("", "0")}
    for (index, at), formula in formulas.items():
        row = rows[index]
        if (not row[at] and (index, at) not in empty) or (
            row[at] == "0" and is_stale and at not in calculated
        ):
            rows[index] = (*row[:at], formula, *row[at + 1 :])
    width = max(map(len, rows), default=0)
    if width * len(rows) > MAX_CELLS:
        raise _too_large(name)
    rows = [row + ("",) * (width - len(row)) for row in rows]
    label = f"{name}, sheet '{title}'" if len(sheets) > 1 else name
    grid = Grid(label, rows, list(range(1, len(rows) + 1)), line_word="row")
    grid.computed = {index + 1 for (index, at), formula in formulas.items() if _sums_up(formula, index, at)}
    if len(sheets) > 1 and wanted is None:
        grid.notes.append(f"{name}: read sheet '{title}', the only visible one with a table of values.")
    return grid


def _value(cell: Any) -> object:
    """A duration of over a day that is formatted as a time comes as a date in 1900."""
    is_time = isinstance(cell.value, datetime) and not re.search("[dy]", cell.number_format, re.I)
    return cell.value - _DAY_ZERO if is_time and cell.value < datetime(1900, 3, 1) else cell.value


def _formulas(sheet: Any) -> dict[tuple[int, int], str]:
    """By row and column, counted from 0."""
    return {
        (index, at): str(getattr(cell.value, "text", cell.value))
        for index, row in enumerate(sheet.iter_rows())
        for at, cell in enumerate(row)
        if cell.data_type == "f"
    }


def _sums_up(formula: str, index: int, at: int) -> bool:
    """Whether it takes a range of the cells above it, or is the total row of an Excel table."""
    from openpyxl.utils import get_column_letter

    column = rf"\$?{get_column_letter(at + 1)}\$?(\d+)"
    ranges = re.findall(rf"(?<![\w!$]){column}:{column}", formula)
    return any(int(first) < int(last) <= index for first, last in ranges) or bool(_TOTAL_ROW.match(formula))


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
    return sum(any(looks_like_value(cell_text(value)) for value in row) for row in rows) > 1


def cell_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, (float, int, Real, Decimal)):  # the first two spare the slow test for Real
        return StoredNumber(str(value).removesuffix(".0"))
    if isinstance(value, date | time):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(abs(value.total_seconds()), 3), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(value)
