"""Splits delimited text into rows of cells, working out the delimiter."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import groupby, islice

from glrsim.data.files.cells import decimal_marks, looks_like_value
from glrsim.errors import InputError, listing

Row = tuple[str, ...]

_SAMPLE_LINES = 300
_ONE_COLUMN = "\x1f"  # a delimiter that text does not contain


@dataclass
class Grid:
    """Every row of a file, titles and blank rows included."""

    name: str  # how messages name the file
    rows: list[Row]
    lines: list[int]
    delimiter: str | None = None  # None for a workbook or a single column
    line_word: str = "line"
    notes: list[str] = field(default_factory=list)

    def place(self, line: int) -> str:
        return f"{self.name}, {self.line_word} {line}"


def split_text(text: str, name: str, delimiter: str | None, decimal: str | None) -> Grid:
    first = line = 1
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text, re.I):  # Excel's way to name the delimiter
        delimiter, text = delimiter or declared[1], text[declared.end() :]
        first = line = 2
    if text.lstrip()[:2] in ('{"', "[{", "{\n", "[\n", "<?", "<!", "<h", "<t"):
        raise InputError("this is JSON, XML or HTML, not a table. Save it as CSV or .xlsx.", place=name)
    delimiter = delimiter or _find_delimiter(text, name, decimal)
    grid = Grid(name, [], [], None if delimiter == _ONE_COLUMN else delimiter)
    lines = io.StringIO(text)
    # Strict quoting refuses `"a" ,b`, so the padding goes first.
    padded = delimiter != " " and '" ' in text
    padding = re.compile(f'(?<=[^"]") +(?={re.escape(delimiter)}|$)')
    reader = _reader((padding.sub("", line) for line in lines) if padded else lines, delimiter, strict=True)
    try:
        for row in reader:
            grid.rows.append(tuple(row))
            grid.lines.append(line)
            line = first + reader.line_num  # type: ignore[attr-defined]
    except csv.Error as error:
        if "field limit" in str(error) and '"' not in text:
            raise InputError(
                "the line is too long. Put each value on its own.", place=grid.place(line)
            ) from None
        message = 'a quote (") is not closed, or text follows it. Close it or remove it.'
        raise InputError(message, place=grid.place(line)) from None
    _report_joined_lines(grid, line)
    return grid


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
        lines = (re.sub(r'^# +([^\s"]+)', r'"# \1"', line) if line[0] == "#" else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _report_joined_lines(grid: Grid, end: int) -> None:
    """Two stray quotes swallow the rows between them, and look much like a cell with line breaks."""
    if not grid.lines or end - grid.lines[0] == len(grid.rows):
        return
    joined = []
    for row, start, stop in zip(grid.rows, grid.lines, [*grid.lines[1:], end], strict=True):
        if stop - start == 1:
            continue
        joined.append(start)
        swallowed = "".join(row).count(grid.delimiter or _ONE_COLUMN)
        if len(row) > 2 and swallowed == (len(row) - 1) * (stop - start - 1):
            message = f'quotes (") join this line and those up to {stop - 1} into one row. Remove them.'
            raise InputError(message, place=grid.place(start))
    grid.notes.append(f"{grid.name}: a quoted cell runs on past the end of line {listing(joined, most=5)}.")


def _find_delimiter(text: str, name: str, decimal: str | None) -> str:
    filled = (line for line in text[:1_000_000].split("\n") if line.strip())
    sample = [line[:20_000] for line in islice(filled, _SAMPLE_LINES)]
    sample = [line for line in sample if not line.startswith("# ")] or sample
    scores = {delimiter: _score(sample, delimiter) for delimiter in "\t;|,"}
    best = max(scores, key=lambda delimiter: scores[delimiter])  # a tie goes against the comma
    if not any(scores[best]):
        return " " if _is_aligned(sample) else _ONE_COLUMN
    if best != ",":
        return best
    if _is_aligned(sample) and not any(", " in line for line in sample[-3:]):
        return " "
    return _ONE_COLUMN if _commas_are_in_numbers(sample, name, decimal) else ","


def _split(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter), [])


def _score(sample: list[str], delimiter: str) -> tuple[bool, int]:
    """Whether splitting frees values, and the longest run of lines that it splits."""
    rows = [_split(line, delimiter) for line in sample]
    run = max((len(list(run)) for wide, run in groupby(len(row) > 1 for row in rows) if wide), default=0)
    freed = sum(any(map(looks_like_value, row)) for row in rows if len(row) > 1)
    whole = sum(looks_like_value(row[0]) for row in rows if len(row) == 1)
    if whole > freed or (not freed and 2 * run <= len(rows)):
        return False, 0  # it is only in a title, or in a stray cell
    return freed > 0, run


def _is_aligned(sample: list[str]) -> bool:
    """Whether spaces separate columns, rather than the words of a name or the thousands of a number."""
    rows = [_split(line, " ") for line in sample]
    width = len(rows[-1]) if rows else 0
    body = [
        index
        for index, row in enumerate(rows)
        if len(row) == width and any(map(decimal_marks, row)) and not _is_date(sample[index])
    ]
    if width < 2 or not body or 2 * len(body) < len(rows) - 3:
        return False
    return body[0] == 0 or len(rows[body[0] - 1]) == width or _is_r_header(sample[body[0] - 1], width)


def _is_r_header(line: str, width: int) -> bool:
    """R quotes the names, and gives none to its column of row names."""
    return line.startswith('"') and len(_split(line, " ")) == width - 1


def _is_date(line: str) -> bool:
    return looks_like_value(line) and any(map(str.isalpha, line)) and len(line.split()[-1]) == 4


def _commas_are_in_numbers(sample: list[str], name: str, decimal: str | None) -> bool:
    """Whether this is one column of numbers like 0,8 or 1,200, and not two columns."""
    start = next((index for index, line in enumerate(sample) if looks_like_value(line)), None)
    if start is None or (start > 0 and len(_split(sample[start - 1], ",")) > 1):
        return False
    body = [line.strip() for line in sample[start:]]
    with_comma = [line for line in body if "," in line and looks_like_value(line)]
    if not with_comma or not all(map(decimal_marks, with_comma)):
        return False
    plainly_numbers = any(re.search(r",0\d", line) or (line.isdigit()) for line in body)
    if start > 0 or decimal or plainly_numbers:
        return True
    remedy = "Add a header line, or beside 'file' add decimal: ',' or delimiter: ','."
    raise InputError(f"'{with_comma[0]}' could be one number or two columns. {remedy}", place=name)
