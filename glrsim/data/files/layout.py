"""Finds the table in a file's rows: its header, its data, and what people put around them."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import compress, takewhile

import numpy as np
import pandas as pd

from glrsim.data.files.cells import Cell, as_cell, as_text, looks_like_value
from glrsim.data.files.footer import end_of_data
from glrsim.data.files.header import column_names, extent, is_comment, locate
from glrsim.data.files.options import FileSettings
from glrsim.data.files.sheet import Sheet
from glrsim.errors import InputError, listing

_SEARCHED_ROWS = 300  # for the header, below any comments


@dataclass
class Layout:
    names: list[str]  # "" for a column that the header does not name
    cells: pd.DataFrame  # by line; None where a row stops short
    header_line: int | None = 0
    blank_lines: Sequence[int] = ()  # between the header and the last data row
    aliases: list[set[str]] = field(default_factory=list)  # from a header's other rows
    texts: Callable[[int], pd.Series] | None = None  # a column as it is written, where `cells` has numbers


def frame_layout(frame: pd.DataFrame, sheet: Sheet, footer: int | None) -> Layout:
    """Numbers, dates and durations keep their types. An index counts as columns if it has names."""
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    if frame.empty:
        raise InputError("the table is empty.", place=sheet.name)
    names = [" ".join(map(str, x)).strip() if isinstance(x, tuple) else str(x) for x in frame.columns]
    sheet.lines = range(1, len(frame) + 1)
    cells = pd.DataFrame({at: _typed(column) for at, (_, column) in enumerate(frame.items())}, copy=False)
    return Layout(names, without_footer(sheet, cells.set_axis(sheet.lines), len(names), footer))


def _typed(column: pd.Series) -> pd.Series:
    if column.dtype == "float32":  # whose 0.1 is 0.10000000149 in double precision
        column = column.astype(str).astype(float)
    if column.dtype.kind in "iufmM":
        return column.reset_index(drop=True)
    pairs = zip(column.tolist(), column.isna().tolist(), strict=True)
    return pd.Series(["" if is_missing else as_cell(value) for value, is_missing in pairs], dtype=object)


def sheet_layout(sheet: Sheet, settings: FileSettings, wanted: Collection[str]) -> Layout:
    """Adds what is left out to the sheet's notes. `wanted` has names that the header may contain."""
    as_texts = (lambda row: row) if sheet.line_word == "line" else (lambda row: list(map(as_text, row)))
    filled = [bool("".join(as_texts(row)).strip()) for row in sheet.rows]
    rows, lines = list(compress(sheet.rows, filled)), list(compress(sheet.lines, filled))
    if not rows:
        raise InputError("the file is empty.", place=sheet.name)
    comments = sum(1 for _ in takewhile(is_comment, map(as_texts, rows)))
    head = [as_texts(row) for row in rows[: comments + (settings.header or 0) + _SEARCHED_ROWS]]
    at, start = locate(sheet, head, lines, settings.header, wanted)
    top, start = (start, start) if at is None else extent(head, lines, at, start)
    sheet.note_skipped(rows[:top], lines, "above the table")
    if at is None:
        names, aliases, header_line = [""] * len(rows[start]), list[set[str]](), None
        if settings.header is None:
            sheet.notes.append(f"{sheet.name}: found no header, so {sheet.line_word} {lines[start]} is data.")
    else:
        (names, aliases), header_line = column_names(head[top:start], at - top), lines[at]
        sheet.note_skipped(rows[top:at], lines[top:at], "above the header")
        sheet.note_skipped(rows[at + 1 : start], lines[at + 1 : start], "under the header")
    rows, lines = _without_comments(sheet, rows[start:], lines[start:])
    if not rows:
        raise InputError(f"there is a header ({listing(names)}) but no data under it.", place=sheet.name)
    if at is not None and _has_row_names(sheet, rows, len(names)):
        names, aliases = ["", *names], [set(), *aliases]
        sheet.notes.append(f"{sheet.name}: the header is one name short, so the first column has row names.")

    width = len(names)
    long = {n: x for n, x in zip(lines, rows, strict=True) if len(x) > width and any(map(as_text, x[width:]))}
    padded = [row if len(row) == width else [*row, *[None] * width][:width] for row in rows]
    cells = pd.DataFrame(padded, lines, dtype=object)
    cells = without_footer(sheet, cells, width if at is None else sum(map(bool, names)), settings.footer)
    for line in (line for line in long if line <= cells.index[-1]):
        raise InputError(
            f"{sheet.quoted(long[line])} has {len(long[line])} cells, but the table has {width}. Name every "
            f"column in the header, and quote any cell that has '{sheet.delimiter}' in it.",
            place=sheet.place(line),
        )
    blank = np.asarray(sheet.lines)[~np.array(filled)]
    inside = blank[((header_line or lines[0]) < blank) & (blank < cells.index[-1])].tolist()
    return Layout(names, cells, header_line, inside, aliases)


def without_footer(sheet: Sheet, cells: pd.DataFrame, width: int, footer: int | None) -> pd.DataFrame:
    if footer and footer >= len(cells):
        raise InputError(f"'footer' is {footer}, which leaves none of the {len(cells)} rows of {sheet.name}.")
    end = end_of_data(sheet, cells, width) if footer is None else len(cells) - footer
    sheet.note_skipped(cells.iloc[end:].to_numpy(), cells.index[end:], "below the table")
    return cells.iloc[:end]


def _has_row_names(sheet: Sheet, rows: list[Sequence[Cell]], width: int) -> bool:
    """Whether each row begins with a name of its own that the header leaves out, as in R's write.table."""
    if len(rows) < 2 or not all(len(row) == width + 1 and as_text(row[-1]) for row in rows):
        return False
    if sheet.quotes_first_cells:
        return len({row[0] for row in rows}) == len(rows)
    # With commas, a cell too many may be a decimal comma's.
    return sheet.delimiter != "," and all(row[0] == str(number) for number, row in enumerate(rows, 1))


def _without_comments(
    sheet: Sheet, rows: list[Sequence[Cell]], lines: list[int]
) -> tuple[list[Sequence[Cell]], list[int]]:
    """A row such as "# 12" may begin with an identifier."""
    kept = [str(row[0])[:2] != "# " or any(looks_like_value(as_text(x)) for x in row) for row in rows]
    skipped = [index for index, is_kept in enumerate(kept) if not is_kept]
    sheet.note_skipped([rows[index] for index in skipped], [lines[index] for index in skipped], "as comment")
    return list(compress(rows, kept)), list(compress(lines, kept))
