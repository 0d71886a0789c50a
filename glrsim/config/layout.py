"""Finds the table in a file's rows: its header, its data, and what people put around them."""

import re
from collections import Counter
from dataclasses import dataclass

from glrsim.config.cells import looks_like_value
from glrsim.config.grid import Grid, Row
from glrsim.errors import InputError, listing

_SEARCHED_ROWS = 300
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne"
    r"|median|count|min|max|sd|std|stdev)\W*",
    re.I,
)
_SUBTOTAL = re.compile(r"(grand |sub-?)total\W*|total\W*", re.I)
_UNIT = re.compile(r"[(\[].*[)\]]")
_RULE = re.compile(r"[-=_:+ ]{3,}")


@dataclass
class Layout:
    """The data rows, each at least as long as `names`."""

    names: list[str]  # "" for a column that the header does not name
    rows: list[Row]
    lines: list[int]
    header_line: int | None
    blank_lines: list[int]  # between the header and the last data row


def find_layout(grid: Grid, header: int | bool | None) -> Layout:
    """`header` is its line, False for none, or None to find it. What is left out goes to `grid.notes`."""
    filled = [bool("".join(row).strip()) for row in grid.rows]
    rows = [row for row, keep in zip(grid.rows, filled, strict=True) if keep]
    lines = [line for line, keep in zip(grid.lines, filled, strict=True) if keep]
    if not rows:
        raise InputError("the file is empty.", place=grid.name)
    at, start = _locate(grid, rows, lines, header)
    _note_skipped(grid, rows[: start if at is None else at], lines, "above the table")
    if at is None and header is None:
        grid.notes.append(f"{grid.name}: found no header, so {grid.line_word} {lines[start]} is data.")
    names = [""] * len(rows[start]) if at is None else _names(rows[at])
    header_line = None if at is None else lines[at]
    while at is not None and start < len(rows) and _is_under_header(rows[start]):
        _note_skipped(grid, [rows[start]], [lines[start]], "under the header")
        start += 1
    rows, lines = _without_comments(grid, rows[start:], lines[start:])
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


def _locate(
    grid: Grid, rows: list[Row], lines: list[int], header: int | bool | None
) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row after it."""
    if header is None:
        return _find_header(rows[:_SEARCHED_ROWS], lines)
    if isinstance(header, bool):
        return (0, 1) if header else (None, 0)
    if header not in lines:
        raise InputError(f"'header' is {header}, but {grid.name} has nothing on that {grid.line_word}.")
    return lines.index(header), lines.index(header) + 1


def _find_header(rows: list[Row], lines: list[int]) -> tuple[int | None, int]:
    if len(rows[0]) > 1 and rows[0] == ("", *map(str, range(len(rows[0]) - 1))):
        return 0, 1  # pandas numbers the columns that have no name
    counts = [len(_texts(row)) for row in rows]
    valued = [any(map(looks_like_value, row)) and not _is_comment(row) for row in rows]
    usual = Counter(count for count, has in zip(counts, valued, strict=True) if has) or Counter(counts)
    width = max(usual, key=lambda count: (usual[count], count))
    # A header may leave an index column unnamed, but then its line is as long as the others.
    full = [
        count >= width or (count == width - 1 and len(row) >= width and not row[0].strip())
        for count, row in zip(counts, rows, strict=True)
    ]
    plain = [
        not valued[i] and not _is_comment(row) and not _is_under_header(row) for i, row in enumerate(rows)
    ]
    first = next((i for i in range(len(rows)) if valued[i] and full[i]), None)
    if first is None:
        at = next((i for i in range(len(rows)) if full[i] and plain[i]), 0)
        return at, at + 1
    above = [i for i in range(first) if full[i] and plain[i]]
    if above:
        at = above[-1]
        # A row of one-word names is no title, so the text under it is a bad row, to be reported.
        while at - 1 in above and lines[at] - lines[at - 1] == 1 and _are_words(rows[at - 1]):
            at -= 1
        return at, at + 1
    for i in range(1, len(rows) - 1):  # entries like "Exported, 2024-01-31" above the header
        if width == 1 or looks_like_value(rows[i - 1][0]):
            break
        if (
            plain[i]
            and full[i]
            and valued[i + 1]
            and (lines[i] > lines[i - 1] + 1 or _is_numeric(rows[i + 1]))
        ):
            return i, i + 1
    first = valued.index(True)
    if first and _is_comment(rows[first - 1]) and len(_texts(tuple(_names(rows[first - 1])))) == width:
        return first - 1, first  # numpy.savetxt writes the header as a comment
    if first and plain[first - 1] and (counts[first - 1] > 1 or _are_words(rows[first - 1])):
        return first - 1, first  # too short for the rows, which is reported later
    return None, first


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
    """A row of units in brackets, or a ruled line."""
    return not any(map(looks_like_value, row)) and all(
        _UNIT.fullmatch(text) or _RULE.fullmatch(text) for text in _texts(row)
    )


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
            end = i
        elif " " in texts[0] and not any(map(looks_like_value, texts)) and len(texts) < max(width, 2):
            # In a single column only a gap tells a footnote from a bad value.
            if width > 1 or (lines[i] > lines[i - 1] + 1 and _is_numeric(rows[0])):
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
