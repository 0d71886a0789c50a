"""Finds the table in a file's rows: its header, its data, and what people put around them."""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import compress

from glrsim.config.files import FileSettings
from glrsim.data.files.cells import looks_like_value
from glrsim.data.files.footer import end_of_data
from glrsim.data.files.grid import Grid, Row
from glrsim.data.files.header import column_names, extent, locate
from glrsim.errors import InputError, listing


@dataclass
class Layout:
    """The data rows, each at least as long as `names`."""

    names: list[str]  # "" for a column that the header does not name
    rows: list[Row]
    lines: list[int]
    header_line: int | None
    blank_lines: list[int]  # between the header and the last data row
    aliases: list[set[str]] = field(default_factory=list)  # from a header's other rows
    omitted: dict[int, InputError] = field(
        default_factory=dict
    )  # for using a column that a row stops short of


def find_layout(grid: Grid, settings: FileSettings, wanted: Collection[str]) -> Layout:
    """Find the table, and add what is left out to `grid.notes`. `wanted` has names that it may contain."""
    filled = [bool(grid.names or "".join(row).strip()) for row in grid.rows]
    rows, lines = list(compress(grid.rows, filled)), list(compress(grid.lines, filled))
    if not rows:
        raise InputError("the file is empty.", place=grid.name)
    if grid.names:
        return Layout(
            grid.names, *_without_footer(grid, rows, lines, len(grid.names), settings.footer), 0, []
        )
    at, start = locate(grid, rows, lines, settings.header, wanted)
    top, start = (start, start) if at is None else extent(rows, lines, at, start)
    _note_skipped(grid, rows[:top], lines, "above the table")
    if at is None:
        names, aliases, header_line = [""] * len(rows[start]), list[set[str]](), None
        if settings.header is None:
            grid.notes.append(f"{grid.name}: found no header, so {grid.line_word} {lines[start]} is data.")
    else:
        (names, aliases), header_line = column_names(rows[top:start], at - top), lines[at]
        _note_skipped(grid, rows[top:at], lines[top:at], "above the header")
        _note_skipped(grid, rows[at + 1 : start], lines[at + 1 : start], "under the header")
    rows, lines = _without_comments(grid, rows[start:], lines[start:])
    if at is not None and _has_row_names(grid, rows, names):
        names, aliases = ["", *names], [set(), *aliases]
        grid.notes.append(
            f"{grid.name}: the header is one name short, so the first column is taken as row names."
        )
    width = sum(map(bool, names)) if at is not None else len(names)
    rows, lines = _without_footer(grid, rows, lines, width, settings.footer)
    if not rows:
        raise InputError(f"there is a header ({listing(names)}) but no data under it.", place=grid.name)
    names, omitted = _fit_widths(grid, names, rows, lines)
    first = header_line or lines[0]
    blank = [
        line for line, keep in zip(grid.lines, filled, strict=True) if not keep and first < line < lines[-1]
    ]
    return Layout(names, rows, lines, header_line, blank, aliases, omitted)


def _without_footer(
    grid: Grid, rows: list[Row], lines: list[int], width: int, footer: int | None
) -> tuple[list[Row], list[int]]:
    if footer and footer >= len(rows):
        raise InputError(f"'footer' is {footer}, which leaves none of the {len(rows)} rows of {grid.name}.")
    end = end_of_data(grid, rows, lines, width) if footer is None else len(rows) - footer
    _note_skipped(grid, rows[end:], lines[end:], "below the table")
    return rows[:end], lines[:end]


def _has_row_names(grid: Grid, rows: list[Row], names: list[str]) -> bool:
    """Whether each row begins with a name of its own that the header leaves out, as in R's write.table."""
    if len(rows) < 2 or not all(len(row) == len(names) + 1 and row[-1].strip() for row in rows):
        return False
    if grid.quotes_first_cells:
        return len({row[0] for row in rows}) == len(rows)
    # With commas, a cell too many may be a decimal comma's.
    return grid.delimiter != "," and all(row[0] == str(number) for number, row in enumerate(rows, 1))


def _without_comments(grid: Grid, rows: list[Row], lines: list[int]) -> tuple[list[Row], list[int]]:
    comments = {
        i
        for i, row in enumerate(rows)
        if row[0][:2] == "# " and not any(map(looks_like_value, row))  # "# 12" may be an identifier
    }
    if not comments:
        return rows, lines
    _note_skipped(
        grid, [rows[i] for i in sorted(comments)], [lines[i] for i in sorted(comments)], "as comment"
    )
    kept = [i for i in range(len(rows)) if i not in comments]
    return [rows[i] for i in kept], [lines[i] for i in kept]


def _fit_widths(
    grid: Grid, names: list[str], rows: list[Row], lines: list[int]
) -> tuple[list[str], dict[int, InputError]]:
    """The names without the empty ones that a trailing delimiter adds, and `omitted`. Pads short rows."""
    width, omitted = len(names), dict[int, InputError]()
    while width > 1 and not names[width - 1] and not any("".join(row[width - 1 :]).strip() for row in rows):
        width -= 1
    if set(map(len, rows)) != {width}:
        for index, (row, line) in enumerate(zip(rows, lines, strict=True)):
            if "".join(row[width:]).strip():
                raise InputError(_ragged(grid, row, width), place=grid.place(line))
            if len(row) < width and len(row) not in omitted:
                error = InputError(_ragged(grid, row, width), place=grid.place(line))
                # Spaces leave no trace of an empty cell, so any of the values may be the one that is missing.
                if grid.delimiter == " " and any(
                    looks_like_value(x) for own in rows for x in own[len(row) :]
                ):
                    raise error
                omitted = dict.fromkeys(range(len(row), width), error) | omitted
            rows[index] += ("",) * (width - len(row))
    return names[:width], omitted


def _ragged(grid: Grid, row: Row, width: int) -> str:
    found = f"'{_quote(grid, row)}' has {len(row)} cell{'s' * (len(row) > 1)}, but the table has {width}"
    if len(row) < width:
        return f"{found}. Add the missing cells, even if they are empty, or remove the row."
    return f"{found}. Name every column in the header, and quote any cell that has '{grid.delimiter}' in it."


def _quote(grid: Grid, row: Row) -> str:
    text = " ".join((grid.delimiter or " ").join(row).strip(grid.delimiter).split())
    return text if len(text) <= 50 else f"{text[:47]}..."


def _note_skipped(grid: Grid, rows: list[Row], lines: list[int], where: str) -> None:
    if rows:
        skipped = (
            f"{grid.line_word} {line} ('{_quote(grid, row)}')" for row, line in zip(rows, lines, strict=False)
        )
        grid.notes.append(f"{grid.name}: skipped {listing(skipped, most=4)} {where}.")
