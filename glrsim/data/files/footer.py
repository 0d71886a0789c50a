"""Finds the totals, statistics and footnotes under a table, and asks about a row that may be data."""

import re
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from enum import IntEnum

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.files.cells import MISSING, CellError, last_digit, looks_like_value, read_numbers, shown_mark
from glrsim.data.files.durations import holds_durations, read_durations
from glrsim.data.files.grid import Grid, Row, texts_of
from glrsim.data.files.statistics import equal_statistics, is_unmistakable, named_by
from glrsim.errors import InputError

_MOST_ROWS = 20  # of a footer
_FEWEST_ROWS = 3  # that anyone would summarise without a label
_COMPARED_ROWS = 1000  # which show what a row of data looks like
_SUBTOTAL = re.compile(r"(grand |sub-?)total\W*|total\W*", re.I)
_FOOTNOTE = re.compile(r"[*†]|(sources?|notes?|quelle) ?:", re.I)
_FEWEST_FOR_TOTAL = 8  # values, whose sum is no chance if it is over twice the greatest
_NEAR = 0.01  # of a statistic
# A value that no label names is suspected only if its last digit is under this share of the column's spread.
_FINE_IF_APART, _FINE_IN_LINE = 0.1, 1e-5


class _Verdict(IntEnum):
    DATA = 0
    ODD = 1  # has a word or nothing where the others have a number: data, unless a summary is above it
    DOUBTFUL = 2
    MATCHED = 3  # holds the statistic that its label names, but the label may be a name
    PLAIN = 4


def end_of_data(grid: Grid, rows: list[Row], lines: list[int], width: int) -> int:
    """The index at which the footer begins. Raises InputError where that is in doubt."""
    tail = _Tail(grid, rows, lines, width)
    for end in range(tail.start, len(rows)):
        if (first := tail.verdict(end, end)) <= _Verdict.ODD:
            continue
        below = [tail.verdict(index, end) for index in range(end + 1, len(rows))]
        if _Verdict.DATA in below and (first < _Verdict.PLAIN or tail.is_footnote(end)):
            continue
        _refuse_subtotals(grid, rows[: end + (_Verdict.DATA in below)], lines)
        is_sure = first == _Verdict.PLAIN or (first == _Verdict.MATCHED and max(below, default=0) >= first)
        if is_sure and _Verdict.DATA not in below:
            return end
        notes = sum(map(tail.is_footnote, range(end, len(rows))))
        raise InputError(
            f"'{' '.join(texts_of(rows[end]))[:50]}' may be a total or a statistic of the rows above it. "
            f"Beside 'file', add 'footer: {len(rows) - end}' to leave out the rows from here on, or "
            f"'footer: {notes}' if they are data.",
            place=grid.place(lines[end]),
        )
    _refuse_subtotals(grid, rows[:-1], lines)
    return len(rows)


class _Tail:
    """The last rows of a table, from `start` on."""

    def __init__(self, grid: Grid, rows: list[Row], lines: list[int], width: int) -> None:
        self.grid, self.rows, self.lines, self.width = grid, rows, lines, width
        self.start = max(len(rows) - _MOST_ROWS, 1)
        self.columns: dict[int, _LastValues] = {}

    def verdict(self, index: int, end: int) -> _Verdict:
        """On one row, if those before `end` are the data."""
        if self.lines[index] in self.grid.computed or self.is_footnote(index):
            return _Verdict.PLAIN
        row, above = [cell.strip() for cell in self.rows[index]], self._above(end)
        label = next((x for x in row if x not in MISSING and not looks_like_value(x)), "")
        if label and any(label in map(str.strip, each) for each in above):
            label = ""  # a category, such as "average" among "good" and "poor"
        is_odd = bool(label) and self._holds_values(row.index(label), end)
        is_odd = is_odd or (not row[0] and any(row) and all(each[0].strip() for each in above))
        is_apart, named = is_odd or self._is_after_gap(end), named_by(label)
        if not (named or is_apart):
            return _Verdict.DATA
        read = {at: each for at in range(len(row)) if not np.isnan((each := self._column(at)).values[index])}
        if not named:
            found = [each.unnamed(index, end, is_apart=True) for each in read.values()]
            return _Verdict.DOUBTFUL if 2 * sum(map(bool, found)) >= max(len(found), 1) else _Verdict(is_odd)
        # To the left of a label are keys, as in "2020,Total,512", or the values that it remarks on.
        columns = [each for at, each in read.items() if at > row.index(label)]
        is_word = is_unmistakable(label)
        if is_odd and not read:
            return _Verdict.PLAIN if is_word else _Verdict.ODD
        # A total may be a little out of date, or count a value that is missing here.
        matches, near = (
            sum(bool(named & {*each.equals(index, end, slack)}) for each in columns or read.values())
            for slack in (0, _NEAR * is_word)
        )
        if columns and (2 * near >= len(columns) if is_apart else is_word and 2 * matches > len(columns)):
            return _Verdict.PLAIN
        if columns and matches == len(columns):
            return _Verdict.MATCHED
        is_suspect = is_word and (near or any(each.is_outside(index, end) for each in columns))
        return _Verdict.DOUBTFUL if is_apart or is_suspect else _Verdict.DATA

    def is_footnote(self, index: int) -> bool:
        texts = texts_of(self.rows[index])
        if not 0 < len(texts) < max(self.width, 2) or any(map(looks_like_value, texts)):
            return False
        # Otherwise it may be a bad value, or a name whose values are missing.
        signs = self._is_after_gap(index), self._holds_values(0, 1)
        is_apart = any(signs) if self.width > 1 else all(signs)
        return " " in texts[0] and (is_apart or bool(_FOOTNOTE.match(texts[0])))

    def _above(self, end: int) -> list[Row]:
        return self.rows[max(end - _COMPARED_ROWS, 0) : end]

    def _holds_values(self, position: int, end: int) -> bool:
        cells = [row[position].strip() if position < len(row) else "" for row in self._above(end)]
        return all(map(looks_like_value, cells)) and not MISSING.issuperset(cells)

    def _is_after_gap(self, index: int) -> bool:
        """A file may be double-spaced, and a quoted cell may take several lines."""
        steps = np.diff([bisect_left(self.grid.lines, x) for x in self.lines[max(index - 2, 0) : index + 1]])
        return bool(steps[-1] > (steps[0] if len(steps) > 1 else 1))

    def _column(self, position: int) -> "_LastValues":
        if position not in self.columns:
            cells = [row[position] if position < len(row) else "" for row in self.rows]
            cells = [cell if cell == cell.strip() else cell.strip() for cell in cells]
            mark = shown_mark(cells) or "."
            parts = [cells[: self.start], *([cell] for cell in cells[self.start :])]
            values = np.concatenate([_numbers(each, mark) for each in parts])
            self.columns[position] = _LastValues(cells, values, mark)
        return self.columns[position]


def _numbers(cells: list[str], mark: str) -> Floats:
    """With NaN for the cells that cannot be read, such as a code for a missing value."""
    with suppress(CellError):
        if holds_durations(cells):
            return read_durations(cells, "mm:ss", lambda _: None)
        return read_numbers(cells, mark, True, lambda _: None)
    if len(distinct := dict.fromkeys(cells)) == 1:
        return np.full(len(cells), np.nan)
    read = {cell: _numbers([cell], mark)[0] for cell in distinct}
    return np.array([read[cell] for cell in cells])


class _LastValues:
    """Its methods compare the value at `index` with those before `end`."""

    def __init__(self, cells: Sequence[str], values: Floats, mark: str) -> None:
        self.cells, self.values, self.mark = cells, values, mark

    def digits(self, index: int, end: int) -> tuple[float, float]:
        """The worth of its last digit, and of theirs."""
        known = np.flatnonzero(~np.isnan(self.values[:end]))[-_MOST_ROWS:]
        usual = min((last_digit(self.cells[row], self.mark) for row in known), default=1.0)
        own = last_digit(self.cells[index], self.mark)
        # 7 among the likes of 6.25 has lost its zeros, and is no coarser than they are.
        return min(own, usual) if self.values[index] % 1 == 0 else own, usual

    def equals(self, index: int, end: int, slack: float = 0.0, of_order: bool = True) -> list[str]:
        own, usual = self.digits(index, end)
        value = self.values[index]
        return equal_statistics(value, own + 2 * slack * abs(value), self.values[:end], usual, of_order)

    def is_outside(self, index: int, end: int) -> bool:
        above, value = self.values[:end], self.values[index]
        return not ((above <= value).any() and (above >= value).any())

    @np.errstate(over="ignore")
    def unnamed(self, index: int, end: int, is_apart: bool) -> str | None:
        """A statistic that it equals, if an ordinary value would hardly do so."""
        if self.values[index] in self.values[:end] or not (found := self.equals(index, end, of_order=False)):
            return None
        above, (own, usual) = self.values[:end][~np.isnan(self.values[:end])], self.digits(index, end)
        if "sum" in found and np.count_nonzero(above) >= (_FEWEST_ROWS if is_apart else _FEWEST_FOR_TOTAL):
            return "sum" if abs(self.values[index]) > (1 if is_apart else 2) * np.abs(above).max() else None
        is_fine = own < (_FINE_IF_APART if is_apart else _FINE_IN_LINE) * above.std()
        return found[0] if is_fine or (is_apart and own < usual) else None


def check_last_values(cells: Sequence[str], values: Floats, mark: str) -> None:
    """Raises CellError for statistics that nothing sets apart."""
    column = _LastValues(cells, values, mark)
    for end in range(max(len(values) - _MOST_ROWS, _FEWEST_ROWS), len(values)):
        statistic = column.unnamed(end, end, is_apart=False)
        if statistic and all(column.equals(index, end) for index in range(end + 1, len(values))):
            raise CellError(
                end,
                f"is the {statistic} of the values above it. Remove such rows, or beside 'file' add "
                "'footer:' with the number of rows at the end that are not data (0 if all are).",
            )


def _refuse_subtotals(grid: Grid, rows: list[Row], lines: list[int]) -> None:
    remedy = "Remove the row, or beside 'file' add 'footer: 0' if it is data."
    for line in sorted(grid.computed.intersection(lines[: len(rows)]))[:1]:
        raise InputError(f"a formula here sums up the rows above it. {remedy}", place=grid.place(line))
    labels = [row[0] for row in rows]
    if "otal" in (joined := "".join(labels)) or "OTAL" in joined:
        for label, line in zip(labels, lines, strict=False):
            if _SUBTOTAL.fullmatch(label.strip()):
                raise InputError(f"'{label}' marks a total among the data. {remedy}", place=grid.place(line))
