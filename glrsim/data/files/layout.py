"""Finds the table in a file's rows: its header, its data, and what people put around them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from itertools import compress

from glrsim.data.files.cells import MISSING, looks_like_value
from glrsim.data.files.grid import Grid, Row
from glrsim.errors import InputError, listing

_SEARCHED_ROWS = 300
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne"
    r"|median|count|min(imum)?|max(imum)?|sd|std|(std?|standard)[. ]*(dev(iation)?|err(or)?)"
    r"|variance)\W*",
    re.I,
)
_SUBTOTAL = re.compile(r"(grand |sub-?)total\W*|total\W*", re.I)
_ALSO_NAMES = frozenset({"count", "min", "max", "sd", "std"})
_FOOTNOTE = re.compile(r"[*†]|(sources?|notes?|quelle) ?:", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]|[%$€£]|m?s|sec|mins?|h|hrs?|[ckm]?m|[km]?g|°[CF]|EUR|USD|GBP")
_RULE = re.compile(r"[-=_:+ ]{3,}")


@dataclass
class Layout:
    """The data rows, each at least as long as `names`."""

    names: list[str]  # "" for a column that the header does not name
    rows: list[Row]
    lines: list[int]
    header_line: int | None
    blank_lines: list[int]  # between the header and the last data row


def find_layout(grid: Grid, header: int | bool | None, wanted: Collection[str]) -> Layout:
    """Find the table, and add what is left out to `grid.notes`.

    `header` is its line, False for none, or None to find it. `wanted` has names that it may contain.
    """
    filled = [bool("".join(row).strip()) for row in grid.rows]
    rows, lines = list(compress(grid.rows, filled)), list(compress(grid.lines, filled))
    if not rows:
        raise InputError("the file is empty.", place=grid.name)
    at, start = _locate(grid, rows, lines, header, wanted)
    _note_skipped(grid, rows[: start if at is None else at], lines, "above the table")
    if at is None and header is None:
        grid.notes.append(f"{grid.name}: found no header, so {grid.line_word} {lines[start]} is data.")
    names = [""] * len(rows[start]) if at is None else _names(rows[at])
    header_line = None if at is None else lines[at]
    while at is not None and start < len(rows) and _is_under_header(rows[start]):
        _note_skipped(grid, [rows[start]], [lines[start]], "under the header")
        start += 1
    rows, lines = _without_comments(grid, rows[start:], lines[start:])
    # With commas, a cell too many may be a decimal comma's.
    if at is not None and grid.delimiter != "," and _has_row_names(rows, names):
        names = ["", *names]
        grid.notes.append(
            f"{grid.name}: the header is one name short, so the first column is taken as row names."
        )
    end = _end_of_data(rows, lines, sum(map(bool, names)) if at is not None else len(names))
    _note_skipped(grid, rows[end:], lines[end:], "below the table")
    rows, lines = rows[:end], lines[:end]
    if not rows:
        raise InputError(f"there is a header ({listing(names)}) but no data under it.", place=grid.name)
    names = _fit_widths(grid, names, rows, lines)
    _refuse_subtotals(grid, rows, lines)
    top = header_line or lines[0]
    blank = [
        line for line, keep in zip(grid.lines, filled, strict=True) if not keep and top < line < lines[-1]
    ]
    return Layout(names, rows, lines, header_line, blank)


def _has_row_names(rows: list[Row], names: list[str]) -> bool:
    """Whether each row begins with its number, which the header leaves out, as R's write.table has it."""
    if len(rows) < 2 or not all(len(row) == len(names) + 1 for row in rows):
        return False
    return all(row[0] == str(n) and row[-1].strip() for n, row in enumerate(rows, 1))


def _locate(
    grid: Grid, rows: list[Row], lines: list[int], header: int | bool | None, wanted: Collection[str]
) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row after it."""
    if isinstance(header, bool):
        return (0, 1) if header else (None, 0)
    if header is not None and header not in lines:
        raise InputError(f"'header' is {header}, but {grid.name} has nothing on that {grid.line_word}.")
    if header is not None:
        return lines.index(header), lines.index(header) + 1
    at, start = _find_header(rows[:_SEARCHED_ROWS], lines)
    # Shape alone cannot always tell a title from a header, but a name from the config can.
    names = set(map(fold, wanted))
    top = next((i for i, row in enumerate(rows[:_SEARCHED_ROWS]) if i >= start and _is_data(row)), start)
    naming = [i for i, row in enumerate(rows[: top + (at is None)]) if names & set(map(fold, _names(row)))]
    return (naming[-1], naming[-1] + 1) if naming and at not in naming else (at, start)


def _find_header(rows: list[Row], lines: list[int]) -> tuple[int | None, int]:
    if len(rows[0]) > 1 and rows[0] == ("", *map(str, range(len(rows[0]) - 1))):
        return 0, 1  # pandas numbers the columns that have no name
    counts = [len(_texts(row)) for row in rows]
    data = list(map(_is_data, rows))
    usual = Counter(compress(counts, data)) or Counter(counts)
    width = max(usual, key=lambda count: (usual[count], count))
    # A header may leave an index column unnamed, but then its line is as long as the others.
    full = [
        count >= width or (count == width - 1 and len(row) >= width and not row[0].strip())
        for count, row in zip(counts, rows, strict=True)
    ]
    headers = [i for i, row in enumerate(rows) if full[i] and not data[i] and not _is_comment(row)]
    first = next((i for i in range(len(rows)) if data[i] and full[i]), None)
    if first is None:  # a table of text alone
        return min(headers, default=0), min(headers, default=0) + 1
    if above := [i for i in headers if i < first]:
        at = max((i for i in above if not _is_under_header(rows[i])), default=above[0])
        # One-word names are no title, so the text under them is a bad row, to be reported.
        while at - 1 in above and lines[at] - lines[at - 1] == 1 and _are_words(rows[at - 1]):
            if counts[at - 1] > len(rows[first]):
                break
            at -= 1
        return at, at + 1
    at = min(headers, default=len(rows))
    if width > 1 and at + 1 < len(rows) and not any(looks_like_value(row[0]) for row in rows[:at]):
        set_apart = lines[at] > lines[at - 1] + 1 or _is_numeric(rows[at + 1])
        if set_apart and data[at + 1]:
            return at, at + 1  # under entries like "Exported, 2024-01-31"
    start = data.index(True)
    return (start - 1 if start and _may_name(rows[start - 1], width) else None), start


def _may_name(row: Row, width: int) -> bool:
    """Whether a comment or a short row just above the data is its header."""
    if _is_comment(row):  # as numpy.savetxt writes it
        return sum(map(bool, _names(row))) == width
    return len(_texts(row)) > 1 or _are_words(row)


def _is_data(row: Row) -> bool:
    return not _is_comment(row) and (any(map(looks_like_value, row)) or MISSING.issuperset(_texts(row)))


def fold(name: str) -> str:
    """The form in which column names are compared."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _texts(row: Row) -> list[str]:
    return [text for cell in row if (text := cell.strip())]


def _names(row: Row) -> list[str]:
    if _is_comment(row):
        row = row[1:] if row[0].strip() == "#" else (row[0][1:], *row[1:])
    return [" ".join(cell.replace("\u200b", "").split()) for cell in row]


def _are_words(row: Row) -> bool:
    return all(" " not in text and not text.endswith(":") for text in _texts(row))


def _is_numeric(row: Row) -> bool:
    return all(map(looks_like_value, _texts(row)))


def _is_comment(row: Row) -> bool:
    return row[0].startswith("# ")


def _is_under_header(row: Row) -> bool:
    """A row of units, or a ruled line. A lone dash is a missing value."""
    texts = _texts(row)
    if texts == ["-"] or any(map(looks_like_value, texts)):
        return False
    return all(text == "-" or _UNIT.fullmatch(text) or _RULE.fullmatch(text) for text in texts)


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


def _end_of_data(rows: list[Row], lines: list[int], width: int) -> int:
    """Where the totals and footnotes under the table begin."""
    end = len(rows)
    for i in range(len(rows) - 1, max(len(rows) - 20, 0), -1):
        texts = _texts(rows[i])
        if _SUMMARY.fullmatch(texts[0]) and len(texts) > 1:
            if any(texts[0] in row for row in rows[max(i - 1000, 0) : i]):
                break  # a category, such as "average" among "good" and "poor"
            labelled_by_name = not looks_like_value(rows[0][0])
            if not (labelled_by_name and texts[0].lower() in _ALSO_NAMES):  # Max may be a patient
                end = i
        elif " " in texts[0] and not any(map(looks_like_value, texts)) and len(texts) < max(width, 2):
            # Otherwise it may be a bad value, or a name whose values are missing.
            gap, among_numbers = lines[i] > lines[i - 1] + 1, looks_like_value(rows[0][0])
            if _FOOTNOTE.match(texts[0]) or (
                (gap or among_numbers) if width > 1 else (gap and among_numbers)
            ):
                end = i
        else:
            break
    return end


def _fit_widths(grid: Grid, names: list[str], rows: list[Row], lines: list[int]) -> list[str]:
    """The names without the empty ones that a trailing delimiter adds. Ragged rows are refused."""
    lengths = set(map(len, rows))
    width = len(names)
    while width > 1 and not names[width - 1] and not any("".join(row[width - 1 :]).strip() for row in rows):
        width -= 1
    if lengths != {width}:
        for row, line in zip(rows, lines, strict=True):
            if len(row) < width or "".join(row[width:]).strip():
                raise InputError(_ragged(grid, row, width), place=grid.place(line))
    return names[:width]


def _ragged(grid: Grid, row: Row, width: int) -> str:
    found = f"'{_quote(grid, row)}' has {len(row)} cell{'s' * (len(row) > 1)}, but the table has {width}"
    if len(row) < width:
        return f"{found}. Add the missing cells, even if they are empty, or remove the row."
    return f"{found}. Name every column in the header, and quote any cell that has '{grid.delimiter}' in it."


def _refuse_subtotals(grid: Grid, rows: list[Row], lines: list[int]) -> None:
    labels = [row[0] for row in rows]
    if "otal" in (joined := "".join(labels)) or "OTAL" in joined:
        for label, line in zip(labels, lines, strict=True):
            if _SUBTOTAL.fullmatch(label.strip()):
                message = (
                    f"'{label}' marks a total among the data. Remove the row, or rename it if it is data."
                )
                raise InputError(message, place=grid.place(line))


def _quote(grid: Grid, row: Row) -> str:
    text = " ".join((grid.delimiter or " ").join(row).strip(grid.delimiter).split())
    return text if len(text) <= 50 else f"{text[:47]}..."


def _note_skipped(grid: Grid, rows: list[Row], lines: list[int], where: str) -> None:
    if rows:
        skipped = (
            f"{grid.line_word} {line} ('{_quote(grid, row)}')" for row, line in zip(rows, lines, strict=False)
        )
        grid.notes.append(f"{grid.name}: skipped {listing(skipped, most=4)} {where}.")
