"""Reads a long, plain text file by pandas, once its first lines have shown the layout."""

import io
import warnings
from collections.abc import Collection
from dataclasses import replace
from functools import cache, partial

import pandas as pd

from glrsim.data.files.cells import shown_mark
from glrsim.data.files.layout import Layout, sheet_layout, without_footer
from glrsim.data.files.options import FileSettings
from glrsim.data.files.sheet import Sheet
from glrsim.data.files.text import split_text
from glrsim.errors import InputError

MAX_LINES = 10_000_001  # with a header
_HEAD = 200_000  # characters
_LONG = 4 * _HEAD


def text_layout(
    text: str, name: str, settings: FileSettings, wanted: Collection[str]
) -> tuple[Sheet, Layout]:
    if (lines := text.count("\n")) > MAX_LINES:
        raise InputError(
            f"{lines:,} lines are over the limit of {MAX_LINES - 1:,} rows. Take a sample, or count "
            "equal rows and name the counts under 'weights'.",
            place=name,
        )
    if len(text) > _LONG and (found := _in_bulk(text, name, settings, wanted)):
        return found
    sheet = split_text(text, name, settings.delimiter, settings.decimal)
    return sheet, sheet_layout(sheet, settings, wanted)


def _in_bulk(
    text: str, name: str, settings: FileSettings, wanted: Collection[str]
) -> tuple[Sheet, Layout] | None:
    """None unless every line below the header is a row of full width, with nothing quoted."""
    head = text[: text.rfind("\n", 0, _HEAD) + 1]
    if not head or text.find('"', _HEAD // 2) > 0 or settings.decimal == ",":
        return None
    sheet = split_text(head, name, settings.delimiter, settings.decimal)
    layout = sheet_layout(sheet, settings.model_copy(update={"footer": 0}), wanted)
    first, width, delimiter = layout.cells.index[0], len(layout.names), sheet.delimiter or ","
    body = text.split("\n", first - 1)[-1].rstrip("\n").encode()
    rows = body.count(b"\n") + 1
    is_plain = not any(each in body for each in (b'"', b"#", b"\0")) and delimiter in ",\t;|"
    if not is_plain or layout.blank_lines or body.count(delimiter.encode()) != rows * (width - 1):
        return None
    # Elsewhere 1.234 may be thousands, which only the cells' text can settle.
    if (
        sheet.delimiter != ","
        and b"." in body
        and any(
            shown_mark(x) != "." and x.str.contains(".", regex=False).any() for _, x in layout.cells.items()
        )
    ):
        return None
    read = partial(
        pd.read_csv,
        sep=delimiter,
        header=None,
        na_filter=False,
        skip_blank_lines=False,
        float_precision="round_trip",
    )

    @cache
    def texts(position: int) -> pd.Series:
        return read(io.BytesIO(body), usecols=[position], dtype=object)[position].set_axis(sheet.lines)

    try:
        with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
            cells = read(io.BytesIO(body))
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        return None
    is_number = [column.dtype.kind in "iuf" for _, column in cells.items()]
    if cells.shape != (rows, width) or not any(is_number):  # an empty row leaves no column of numbers
        return None
    sheet.rows, sheet.lines = (), range(first, first + rows)
    cells = cells.set_axis(sheet.lines)
    cells = pd.DataFrame({at: cells[at] if is_number[at] else texts(at) for at in range(width)}, copy=False)
    return sheet, replace(
        layout,
        cells=without_footer(sheet, cells, sum(map(bool, layout.names)) or width, settings.footer),
        texts=texts,
    )
