"""Text in aligned columns, where a name may have several words and a cell may be blank."""

import re
from collections import Counter
from collections.abc import Sequence

from glrsim.data.files.cells import looks_like_value

Span = tuple[int, int]
_SAMPLE_LINES = 500
_MOST_HEADER_LINES = 3
_WORD = re.compile(r"\S+")


def realigned(lines: Sequence[str], rows: list[list[str]]) -> list[list[str]]:
    """`rows` are the lines split at every space. Those of another width are split by position instead."""
    data = [i for i, row in enumerate(rows[: 4 * _SAMPLE_LINES]) if _is_data(row)][:_SAMPLE_LINES]
    if not data or any('"' in lines[index] or "\t" in lines[index] for index in data):
        return rows
    width = Counter(len(rows[index]) for index in data).most_common(1)[0][0]
    full = [lines[index] for index in data if len(rows[index]) == width]
    if not any("  " in line for line in full) or not (spans := _spans(full, width)):
        return rows
    rows, first = list(rows), data[0]
    for index in range(first, len(rows)):
        if len(rows[index]) < width and _is_data(rows[index]) and _fits(lines[index], spans):
            rows[index] = _cells(lines[index], spans)
    top = first
    while first - top < min(first, _MOST_HEADER_LINES) and _is_heading(lines[top - 1]):
        top -= 1
    for index in range(top, first):
        words = lines[index].lstrip("# ").split()
        rows[index] = (
            words
            if len(words) == width
            else _cells(lines[index].replace("#", " ", lines[index][0] == "#"), spans)
        )
    if first - top > 1 and any(
        len(lines[index].lstrip("# ").split()) != width for index in range(top, first)
    ):
        # Each name runs over the lines, so none of them is a header by itself.
        joined = [" ".join(filter(None, cells)) for cells in zip(*rows[top:first], strict=True)]
        rows[top:first] = [[] for _ in range(first - top - 1)] + [joined]
    return rows


def _is_data(row: list[str]) -> bool:
    return bool(row) and not row[0].startswith("# ") and any(map(looks_like_value, row))


def _is_heading(line: str) -> bool:
    """Prose has single spaces."""
    return "  " in line.lstrip("# ").rstrip()


def _spans(lines: Sequence[str], width: int) -> list[Span]:
    """Where each column lies; none if they overlap."""
    columns = zip(*([word.span() for word in _WORD.finditer(line)] for line in lines), strict=False)
    spans = [(min(start for start, _ in words), max(end for _, end in words)) for words in columns]
    is_apart = all(spans[index][1] < spans[index + 1][0] for index in range(len(spans) - 1))
    return spans if is_apart and len(spans) == width else []


def _fits(line: str, spans: list[Span]) -> bool:
    """Whether each word lies in a column of its own."""
    words = [word.span() for word in _WORD.finditer(line)]
    places = [[span for span in spans if span[0] < end and start < span[1]] for start, end in words]
    return all(len(each) == 1 for each in places) and len({each[0] for each in places}) == len(places)


def _cells(line: str, spans: list[Span]) -> list[str]:
    """Each word goes to the column that it overlaps most, or else lies nearest."""
    cells: list[list[str]] = [[] for _ in spans]
    for word in _WORD.finditer(line):
        overlaps = [min(word.end(), end) - max(word.start(), start) for start, end in spans]
        cells[overlaps.index(max(overlaps))].append(word[0])
    return list(map(" ".join, cells))
