"""Finds a table's header, which may span several rows, and the names that it gives the columns."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import accumulate, compress, takewhile

from glrsim.data.files.cells import CURRENCY, MISSING, fold, looks_like_value
from glrsim.data.files.sheet import Row, Sheet, texts_of
from glrsim.errors import InputError

_COMPARED_ROWS = 20  # which show what a column holds
_MOST_ROWS = 4  # of one header
_SYMBOL = (
    r"(?:[pnuµμmcdhkMG]?(?:m|g|s|[lL]|mol|Pa|Wh?|J|Hz|V|A|N|bar|cal|Hg|U)|%|‰|°[CFK]?|K|h|d|y|t|1|pp[mb]v?|dB"
    rf"|mmHg|IU|psi|[bkmr]p[mh]|ha|ft|in|mi|oz|lbs?|wk|mo|yrs?|hrs?|mins?|secs?|deg ?[CFT]?|{CURRENCY})"
)
_WORD = (
    r"(?i:(?:milli|micro|centi|kilo)?(?:second|minute|hour|day|week|month|year|met(?:er|re)|gram|lit(?:er|re)"
    r"|tonne|ton|mile|inche?|pound|dollar|euro|degree|unit|count|piece|person|thousand|million|billion)s?"
    r"|percent|feet|number|index|celsius|fahrenheit|kelvin|units?|h?h:mm(?::ss)?|mm:ss|[ymd]{2,4}(?:\W[ymd]{2,4})+)"
)
_FACTOR = rf"(?:{_WORD}|{_SYMBOL})\.?(?:\^?-?\d|[²³]|⁻[¹²³])?"
_UNIT = re.compile(rf"[(\[].*[)\]]|(?:in )?{_FACTOR}(?:(?: ?[/·*] ?| per | ){_FACTOR}){{0,3}}")
_RULE = re.compile(r"[-=_:+ ]{3,}")


def locate(
    sheet: Sheet, rows: list[Row], lines: list[int], header: int | bool | None, wanted: Collection[str]
) -> tuple[int | None, int]:
    """The indices of the header, if there is one, and of the first row after it."""
    if isinstance(header, bool):
        return (0, 1) if header else (None, 0)
    if header is not None and header not in lines:
        raise InputError(f"'header' is {header}, but {sheet.name} has nothing on that {sheet.line_word}.")
    if header is not None:
        return lines.index(header), lines.index(header) + 1
    at, start = _under_preamble(rows) or _find_header(rows, lines, sheet.delimiter == " ")
    # Shape alone cannot always tell a title from a header, but a name from the config can.
    names = set(map(fold, wanted))
    top = next((i for i, row in enumerate(rows) if i >= start and _is_data(row)), start)
    naming = [
        i for i, row in enumerate(rows[: top + (at is None)]) if names & set(map(fold, names_in_row(row)))
    ]
    return (naming[-1], naming[-1] + 1) if naming and at not in naming else (at, start)


def _under_preamble(rows: list[Row]) -> tuple[int, int] | None:
    """A row that names columns of text and then counts the years, as the World Bank writes it."""
    for at, row in enumerate(rows[:-1]):
        texts = texts_of(row)
        words = list(takewhile(lambda text: not looks_like_value(text), texts))
        years = [int(text) for text in texts[len(words) :] if re.fullmatch(r"(?:19|20)\d\d", text, re.ASCII)]
        if words and len(years) > 2 and years == list(range(years[0], years[0] + len(texts) - len(words))):
            return (at, at + 1) if all(len(texts_of(each)) < len(years) for each in rows[:at]) else None
    return None


def _find_header(rows: list[Row], lines: list[int], splits_words: bool) -> tuple[int | None, int]:
    if len(rows[0]) > 1 and tuple(rows[0]) == ("", *map(str, range(len(rows[0]) - 1))):
        return 0, 1  # pandas numbers the columns that have no name
    counts = [len(texts_of(row)) for row in rows]
    data = list(map(_is_data, rows))
    usual = Counter(compress(counts, data)) or Counter(counts)
    width = max(usual, key=lambda count: (usual[count], count))
    # A header may leave an index column unnamed, but then its line is as long as the others.
    full = [
        count >= width or (count == width - 1 and len(row) >= width and not row[0].strip())
        for count, row in zip(counts, rows, strict=True)
    ]
    headers = [i for i, row in enumerate(rows) if full[i] and not data[i] and not is_comment(row)]
    if splits_words:  # a title then has many cells
        headers = [i for i in headers if counts[i] <= width]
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
    is_title = splits_words and counts[start - 1] > width and not is_comment(rows[start - 1])
    return (start - 1 if start and _may_name(rows[start - 1], width) and not is_title else None), start


def _may_name(row: Row, width: int) -> bool:
    """Whether a comment or a short row just above the data is its header."""
    if is_comment(row):  # as numpy.savetxt writes it
        return sum(map(bool, names_in_row(row))) == width
    return len(texts_of(row)) > 1 or _are_words(row)


def _is_data(row: Row) -> bool:
    return not is_comment(row) and (any(map(looks_like_value, row)) or MISSING.issuperset(texts_of(row)))


def names_in_row(row: Row) -> list[str]:
    if is_comment(row):
        row = row[1:] if row[0].strip() == "#" else (row[0][1:], *row[1:])
    return [" ".join(cell.replace("\u200b", "").split()) for cell in row]


def _are_words(row: Row) -> bool:
    return all(" " not in text and not text.endswith(":") for text in texts_of(row))


def _is_numeric(row: Row) -> bool:
    return all(map(looks_like_value, texts_of(row)))


def is_comment(row: Row) -> bool:
    return row[0].startswith("# ")


def _is_under_header(row: Row) -> bool:
    """A row of units, or a ruled line. A lone dash is a missing value."""
    texts = texts_of(row)
    if texts == ["-"] or any(map(looks_like_value, texts)):
        return False
    return all(text == "-" or _UNIT.fullmatch(text) or _RULE.fullmatch(text) for text in texts)


def extent(rows: list[Row], lines: list[int], at: int, start: int) -> tuple[int, int]:
    """The header's first row and the first of the data, given its row of names and the one after that."""
    top, width = at, len(rows[at])
    while (
        top > max(at - _MOST_ROWS, 0) and lines[top] - lines[top - 1] == 1 and _groups(rows[top - 1], width)
    ):
        top -= 1
    while start < len(rows) and (
        _is_under_header(rows[start]) or (start - at < _MOST_ROWS and _heads(rows[start], rows[start + 1 :]))
    ):
        start += 1
    return top, start


def _groups(row: Row, width: int) -> bool:
    """Whether a row above the names has more of them. A title is one text, at the left."""
    return len(row) == width and any(cell.strip() for cell in row[1:]) and not _is_data(row)


def _heads(row: Row, below: Sequence[Row]) -> bool:
    """Whether a row under the names has words where the data have values. One alone may be a bad value."""
    if _is_data(row) or not (data := list(filter(_is_data, below[:_COMPARED_ROWS]))):
        return False
    valued = [
        all(position < len(each) and _is_data((each[position],)) for each in data)
        and any(each[position].strip() for each in data)
        for position in range(len(row))
    ]
    words = [text for text in texts_of(tuple(compress(row, valued))) if text not in MISSING]
    is_alone = len(row) > 1 and len(words) == len(texts_of(row))
    return len(words) > 1 or (bool(words) and (is_alone or bool(_UNIT.fullmatch(words[0]))))


def column_names(header: Sequence[Row], main: int) -> tuple[list[str], list[set[str]]]:
    """Each column's name, and the others that it answers to: its cell in each row, and those joined.

    The row `main` gives the name, unless its cell is empty or not the column's alone.
    """
    own = names_in_row(header[main])
    if len(header) == 1:
        return own, [set() for _ in own]
    rows = [names_in_row(row) for row in header if not all(map(_RULE.fullmatch, texts_of(row)))]
    rows = [(row + [""] * len(own))[: len(own)] for row in rows]
    spanned = [_spanned(row, rows[index + 1]) for index, row in enumerate(rows[:-1])] + rows[-1:]
    names, aliases = [], []
    for name, cells in zip(own, zip(*spanned, strict=True), strict=True):
        parts = list(filter(None, cells))
        names.append(name if name and own.count(name) == 1 else " ".join(parts))
        aliases.append({*parts, *accumulate(parts, "{} {}".format)})
    return names, aliases


def _spanned(row: list[str], below: list[str]) -> list[str]:
    """A merged cell is written once, at the left of the names that it covers."""
    filled = list(row)
    for position in range(1, len(row)):
        if not row[position] and below[position] and below[position - 1]:
            filled[position] = filled[position - 1]
    return filled
