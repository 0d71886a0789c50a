"""Finds the totals, statistics and footnotes under a table, by their place, values and labels."""

import re
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.files.cells import (
    MISSING,
    CellError,
    decimal_marks,
    last_digit,
    looks_like_value,
    read_numbers,
    shown_mark,
)
from glrsim.data.files.grid import Grid, Row, texts_of
from glrsim.data.files.statistics import Coincidence, coincidences, joint_chance
from glrsim.errors import InputError

_MOST_ROWS = 20  # of a footer
_FEWEST_ROWS = 3  # that anyone would summarise
_COMPARED_ROWS = 1000  # which show what a row of data looks like
_WORDS = (
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|mean|average|avg|mittelwert|moyenne"
    r"|median|count|min(imum)?|max(imum)?|sd|std|(std?|standard)[. ]*(dev(iation)?|err(or)?)|variance)"
)
_SUMMARY = re.compile(rf"{_WORDS}\W*", re.I)
_MENTION = re.compile(rf"\b({_WORDS}|all|overall)\b|^n$", re.I)
_SUBTOTAL = re.compile(r"(grand |sub-?)total\W*|total\W*", re.I)
_ALSO_NAMES = frozenset({"count", "min", "max", "sd", "std"})
_FOOTNOTE = re.compile(r"[*†]|(sources?|notes?|quelle) ?:", re.I)
# The chance of a coincidence that is too small to believe, in a row that...
_IF_CALLED_SO = 1.0  # has a label such as "Total time"
_IF_ALSO_A_NAME = 0.5  # is called "Max" among names
_IF_SET_APART = 0.05  # has text or nothing where the others have a number, or comes after an empty line
_IF_IN_LINE = 1e-5  # looks like any other
_WORTH_A_NOTE = 1e-3
_FEWEST_FOR_TOTAL = 8  # values, whose sum is no chance if it is over twice the greatest


def end_of_data(grid: Grid, rows: list[Row], lines: list[int], width: int) -> int:
    """The index at which the footer begins."""
    end = _before_words(grid, rows, lines, width)
    body = _Body(rows[:end], start := max(end - _MOST_ROWS, _FEWEST_ROWS))
    return next((i for i in range(start, end) if body.begins_footer(i, lines[i] > lines[i - 1] + 1)), end)


def _before_words(grid: Grid, rows: list[Row], lines: list[int], width: int) -> int:
    """Takes off the rows that their words or their formulas give away."""
    end = len(rows)
    for i in range(len(rows) - 1, max(len(rows) - _MOST_ROWS, 0), -1):
        texts = texts_of(rows[i])
        if lines[i] in grid.computed:
            end = i
        elif _SUMMARY.fullmatch(texts[0]) and len(texts) > 1:
            if any(texts[0] in row for row in rows[max(i - _COMPARED_ROWS, 0) : i]):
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
        elif looks_like_value(texts[0]) or not looks_like_value(rows[0][0]) or len(texts) < 2:
            break
    return end


class _Body:
    """Rows of which those before `start` are taken to be data."""

    def __init__(self, rows: list[Row], start: int) -> None:
        self.rows, self.start = rows, start
        self.columns: dict[int, tuple[list[str], str, Floats]] = {}

    @cached_property
    def first_cells(self) -> list[str]:
        return [row[0].strip() for row in self.rows[max(self.start - _COMPARED_ROWS, 0) : self.start]]

    def begins_footer(self, index: int, is_after_gap: bool) -> bool:
        """A row that stands out, holds statistics, and has no row of data below it."""
        believable = self._believable(index) or _IF_SET_APART * is_after_gap
        if not believable or not (chance := self._chance(index, index)) < 1:
            return False
        below = range(index + 1, len(self.rows))
        chances = [self._chance(each, index) for each in below]
        if any(each == 1 and not self._believable(row) for row, each in zip(below, chances, strict=True)):
            return False
        return joint_chance([chance, *chances]) < believable

    def _believable(self, index: int) -> float:
        """0 for a row that looks like the others."""
        row, others = self.rows[index], self.first_cells
        label = next((text for text in texts_of(row) if not looks_like_value(text)), "")
        if label and any(
            label in map(str.strip, each) for each in self.rows[max(index - _COMPARED_ROWS, 0) : index]
        ):
            label = ""
        first = row[0].strip()
        is_among_numbers = first == label and label not in MISSING and all(map(looks_like_value, others))
        if _MENTION.search(label):
            return _IF_ALSO_A_NAME if label.lower() in _ALSO_NAMES and not is_among_numbers else _IF_CALLED_SO
        return _IF_SET_APART if is_among_numbers or (not first and all(others)) else 0

    def _chance(self, index: int, end: int) -> float:
        """That this row's numbers equal statistics of the rows before `end`; 1 if most equal none."""
        found = []
        for position, cell in enumerate(self.rows[index]):
            if decimal_marks(cell.strip()):
                cells, mark, values = self._column(position)
                found.append(_matches(cells, values, mark, index, end))
        chances = [each[0].chance for each in found if each]
        return joint_chance(chances) if 2 * len(chances) >= max(len(found), 1) else 1.0

    def _column(self, position: int) -> tuple[list[str], str, Floats]:
        if position not in self.columns:
            cells = [row[position] if position < len(row) else "" for row in self.rows]
            cells = [cell if cell == cell.strip() else cell.strip() for cell in cells]
            mark = shown_mark(cells) or "."
            head, tail = cells[: self.start], cells[self.start :]
            values = [_numbers(head, mark), *(_numbers([cell], mark) for cell in tail)]
            self.columns[position] = cells, mark, np.concatenate(values)
        return self.columns[position]


def _numbers(cells: list[str], mark: str) -> Floats:
    try:
        return read_numbers(cells, mark, True, lambda _: None)
    except CellError:
        return np.full(len(cells), np.nan)


def _matches(
    cells: Sequence[str], values: Floats, mark: str, index: int, end: int, of_order: bool = True
) -> list[Coincidence]:
    """The statistics of a column's values before `end` that the one at `index` equals."""
    if np.isnan(values[index]):
        return []
    known = np.flatnonzero(~np.isnan(values[:end]))[-_MOST_ROWS:]
    usual = min((last_digit(cells[row], mark) for row in known), default=1.0)
    # 7 among the likes of 6.25 has lost its zeros, and is no coarser than they are.
    own = last_digit(cells[index], mark)
    return coincidences(
        values[index], min(own, usual) if values[index] % 1 == 0 else own, values[:end], usual, of_order
    )


def check_last_values(cells: Sequence[str], values: Floats, mark: str) -> str | None:
    """For statistics that nothing sets apart. Raises CellError if it is sure, and returns a note if not."""
    ends = range(max(len(values) - _MOST_ROWS, _FEWEST_ROWS), len(values))
    for end in ends:
        first = _matches(cells, values, mark, end, end, of_order=False)
        if not first or first[0].chance > _IF_SET_APART:
            continue
        rest = [_matches(cells, values, mark, index, end) for index in range(end + 1, len(values))]
        if not all(rest):
            continue
        statistic, chance = first[0].statistic, joint_chance([each[0].chance for each in (first, *rest)])
        above = np.abs(values[:end][np.abs(values[:end]) > 0])
        is_total = (
            statistic == "sum" and len(above) >= _FEWEST_FOR_TOTAL and abs(values[end]) > 2 * above.max()
        )
        if chance < _IF_IN_LINE or is_total:
            raise CellError(
                end,
                f"is the {statistic} of the values above it. Remove such rows, or beside 'file' add "
                "'footer:' with the number of rows at the end that are not data (0 if all are).",
            )
        if chance < _WORTH_A_NOTE or (
            statistic == "sum" and len(above) > 2 and abs(values[end]) > above.max()
        ):
            return f"'{cells[end]}' at the end equals the {statistic} of the rest; remove it if it is that"
    return None


def refuse_subtotals(grid: Grid, rows: list[Row], lines: list[int]) -> None:
    remedy = "Remove the row, or beside 'file' add 'footer: 0' if it is data."
    for line in sorted(grid.computed.intersection(lines))[:1]:
        raise InputError(f"a formula here sums up the rows above it. {remedy}", place=grid.place(line))
    labels = [row[0] for row in rows]
    if "otal" in (joined := "".join(labels)) or "OTAL" in joined:
        for label, line in zip(labels, lines, strict=True):
            if _SUBTOTAL.fullmatch(label.strip()):
                raise InputError(f"'{label}' marks a total among the data. {remedy}", place=grid.place(line))
