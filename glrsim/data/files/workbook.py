"""Reads one sheet of a workbook. Calamine gives the values, and openpyxl the formulas behind them."""

import io
import re
import warnings
import zipfile
from typing import Any

from python_calamine import CalamineWorkbook, SheetVisibleEnum

from glrsim.data.files.cells import as_cell, as_text, looks_like_value
from glrsim.data.files.sheet import MAX_CELLS, Sheet
from glrsim.errors import InputError, listing, suggest


def read_sheet(content: bytes, name: str, wanted: str | None) -> Sheet:
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    title = _chosen(book, name, wanted)
    found = book.get_sheet_by_name(title, load_merged_cells=False)
    if (found.total_height + 1) * (found.total_width + 1) > MAX_CELLS:
        raise InputError(f"the sheet is over the limit of {MAX_CELLS:,} cells. Save it as CSV.", place=name)
    values = found.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
    rows, is_alone = [list(map(as_cell, row)) for row in values], len(book.sheet_names) == 1
    sheet = Sheet(name if is_alone else f"{name}, sheet '{title}'")
    formulas, is_stale = _formulas(content, title)
    results = {(i, at): dict(enumerate(values[i])).get(at) if i < len(values) else None for i, at in formulas}
    calculated = {at for (_, at), result in results.items() if result}
    for (index, at), (formula, letter) in formulas.items():
        # A formula that was never calculated must pass neither for an empty cell nor for 0.
        if results[index, at] is None or (is_stale and results[index, at] == 0 and at not in calculated):
            rows += [[] for _ in range(index + 1 - len(rows))]
            rows[index] += [""] * (at + 1 - len(rows[index]))
            rows[index][at] = formula
        ranges = re.findall(rf"(?<![\w!$])\$?{letter}\$?(\d+):\$?{letter}\$?(\d+)", formula)
        if any(int(a) < int(b) <= index for a, b in ranges) or re.match(r"=SUBTOTAL\(1\d\d,\w*\[", formula):
            sheet.computed.add(index + 1)
    width = max(map(len, rows), default=0)
    sheet.rows, sheet.lines = [row + [""] * (width - len(row)) for row in rows], range(1, len(rows) + 1)
    if not is_alone and wanted is None:
        sheet.notes.append(f"{name}: read sheet '{title}', the only visible one with a table of values.")
    return sheet


def _formulas(content: bytes, title: str) -> tuple[dict[tuple[int, int], tuple[str, str]], bool]:
    """Each with its column's letter, by row and column; and whether their writer left them uncalculated."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:

        def says(part: str, pattern: bytes) -> bool:
            return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if part in name)

        if not says("worksheets/", rb"<(?:\w+:)?f[ >]"):
            return {}, False
        is_stale = says("workbook.xml", rb'fullCalcOnLoad="(?:1|true)"')
    from openpyxl import load_workbook  # slow, and few sheets need it

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        sheet = load_workbook(io.BytesIO(content), read_only=True)[title]
        sheet.reset_dimensions()  # some programs declare too small a range
        cells = [cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]
    return {
        (x.row - 1, x.column - 1): (str(getattr(x.value, "text", x.value)), x.column_letter) for x in cells
    }, is_stale


def _chosen(book: Any, name: str, wanted: str | None) -> str:
    if wanted is not None:
        for title in book.sheet_names:
            if title.strip().casefold() == wanted.strip().casefold():
                return title
        raise InputError(f"{name} has no sheet '{wanted}'. {suggest(wanted, book.sheet_names)}")

    def has_values(title: str) -> bool:
        rows = book.get_sheet_by_name(title, load_merged_cells=False).to_python(nrows=200)
        return sum(any(looks_like_value(as_text(cell)) for cell in row) for row in rows) > 1

    shown = [
        x.name for x in book.sheets_metadata if x.visible == SheetVisibleEnum.Visible
    ] or book.sheet_names
    if len(candidates := shown if len(shown) == 1 else list(filter(has_values, shown))) != 1:
        choices = listing(candidates or shown)
        raise InputError(f"{name} has several sheets. Beside 'file', add 'sheet:' with one of: {choices}.")
    return candidates[0]
