"""Finds the totals, statistics and footnotes under a table, and asks about a row that may be data."""

import math
import re
from bisect import bisect_left
from contextlib import suppress
from decimal import Decimal
from enum import IntEnum
from functools import cache, lru_cache

import numpy as np
import pandas as pd

from glrsim.arrays import Floats
from glrsim.data.files.cells import MISSING, CellError, as_text, looks_like_value, read_numbers, shown_mark
from glrsim.data.files.sheet import Sheet, texts_of
from glrsim.data.files.times import holds_durations, read_durations
from glrsim.errors import InputError

_MOST_ROWS = 20  # of a footer
_COMPARED_ROWS = 300  # which show what a row of data looks like
_FEWEST_FOR_TOTAL = 8  # values, whose sum is no chance if it is over twice the greatest
_NEAR = 0.01  # of a total, which may be a little out of date, or count a value that is missing here
_ROUNDING_SDS = 4  # of the sum of the values' own rounding errors
# Words that hardly anything else is called, and then those that may be a patient, a state or a group.
_WORDS = {
    "standard error": (r"(std?|standard)[. _]*err(or)?", "sem?"),
    "standard deviation": (r"(std?|standard)[. _]*dev(iation)?", "sd|std"),
    "variance": ("variance", "var"),
    "sum": ("(grand |sub-?)?(totals?|totale|totaal|summe|somme|gesamt)|sum", "suma|all|overall"),
    "mean": ("mean|average|avg|mittelwert|moyenne", "all|overall"),
    "median": ("median", "med"),
    "least": ("minimum", "min"),
    "greatest": ("maximum", "max"),
    "count": ("number of observations", "count|^n$"),
}
_OF_ORDER = {"median", "least", "greatest", "count"}  # which ordinary values often equal


class _Verdict(IntEnum):
    DATA = 0
    ODD = 1  # has a word or nothing where the others have a number: data, unless a summary is above it
    DOUBTFUL = 2
    MATCHED = 3  # holds the statistic that its label names, but the label may be a name
    PLAIN = 4


def end_of_data(sheet: Sheet, cells: pd.DataFrame, width: int) -> int:
    """The row at which the footer begins. Raises InputError where that is in doubt."""
    tail, count = _Tail(sheet, cells, width), len(cells)
    for end in range(max(count - _MOST_ROWS, 1), count):
        if (first := tail.verdict(end, end)) <= _Verdict.ODD:
            continue
        below = [tail.verdict(index, end) for index in range(end + 1, count)]
        if _Verdict.DATA in below and (first < _Verdict.PLAIN or tail.is_footnote(end)):
            continue
        _refuse_subtotals(sheet, cells.iloc[: end + (_Verdict.DATA in below), 0])
        is_sure = first == _Verdict.PLAIN or (first == _Verdict.MATCHED and max(below, default=0) >= first)
        if is_sure and _Verdict.DATA not in below:
            return end
        raise InputError(
            f"{sheet.quoted(tail.row(end))} may be a total or a statistic of the rows above it. Beside "
            f"'file', add 'footer: {count - end}' to leave out the rows from here on, or "
            f"'footer: {sum(map(tail.is_footnote, range(end, count)))}' if they are data.",
            place=sheet.place(cells.index[end]),
        )
    _refuse_subtotals(sheet, cells.iloc[:-1, 0])
    return count


class _Tail:
    """The last rows of a table. A method's `end` is where the data are taken to end."""

    def __init__(self, sheet: Sheet, cells: pd.DataFrame, width: int) -> None:
        self.sheet, self.cells, self.width = sheet, cells, width
        self.start = max(len(cells) - _COMPARED_ROWS, 0)
        last = cells.iloc[self.start :].to_numpy(object)
        self.row = cache(lambda index: list(map(as_text, last[index - self.start])))
        self.numbers, self.holds_values = cache(self._numbers), cache(self._holds_values)

    def verdict(self, index: int, end: int) -> _Verdict:
        if self.cells.index[index] in self.sheet.computed or self.is_footnote(index):
            return _Verdict.PLAIN
        row, above = self.row(index), range(self.start, end)
        label = next((x for x in row if x not in MISSING and not looks_like_value(x)), "")
        if label and any(label in self.row(each) for each in above):
            label = ""  # a category, such as "average" among "good" and "poor"
        is_odd = bool(label) and self.holds_values(row.index(label), end)
        is_odd = is_odd or (not row[0] and any(row) and all(self.row(each)[0] for each in above))
        named = {
            name
            for name, words in _WORDS.items()
            if label and re.search(rf"\b({'|'.join(words)})\b", label, re.I)
        }
        if not ((is_apart := is_odd or self._is_after_gap(end)) or named):
            return _Verdict.DATA
        read = {at: x for at in range(len(row)) if not np.isnan((x := self.numbers(at))[index])}
        if not named:
            found = sum(bool(_unlabelled(values, index, end, is_apart=True)) for values in read.values())
            return _Verdict.DOUBTFUL if 2 * found >= max(len(read), 1) else _Verdict(is_odd)
        is_word = any(re.search(rf"\b({words[0]})\b", label, re.I) for words in _WORDS.values())
        if is_odd and not read:
            return _Verdict.PLAIN if is_word else _Verdict.ODD
        # To the left of a label are keys, as in "2020,Total,512", or the values that it remarks on.
        columns = [values for at, values in read.items() if at > row.index(label)]
        matches, near = (
            sum(bool(named & _equals(values, index, end, slack)) for values in columns or read.values())
            for slack in (0, _NEAR * is_word)
        )
        if columns and (2 * near >= len(columns) if is_apart else is_word and 2 * matches > len(columns)):
            return _Verdict.PLAIN
        if columns and matches == len(columns):
            return _Verdict.MATCHED
        is_outside = any(not ((x[:end] <= x[index]).any() and (x[:end] >= x[index]).any()) for x in columns)
        return _Verdict.DOUBTFUL if is_apart or (is_word and (near or is_outside)) else _Verdict.DATA

    def is_footnote(self, index: int) -> bool:
        texts = texts_of(self.row(index))
        if not 0 < len(texts) < max(self.width, 2) or any(map(looks_like_value, texts)):
            return False
        # Otherwise it may be a bad value, or a name whose values are missing.
        signs = self._is_after_gap(index), self.holds_values(0, self.start + 1)
        is_apart = any(signs) if self.width > 1 else all(signs)
        return " " in texts[0] and (
            is_apart or bool(re.match(r"(?i)[*†]|(sources?|notes?|quelle) ?:", texts[0]))
        )

    def _holds_values(self, position: int, end: int) -> bool:
        cells = [self.row(index)[position] for index in range(self.start, end)]
        return all(map(looks_like_value, cells)) and not MISSING.issuperset(cells)

    def _is_after_gap(self, index: int) -> bool:
        """A file may be double-spaced, and a quoted cell may take several lines."""
        steps = np.diff(
            [bisect_left(self.sheet.lines, x) for x in self.cells.index[max(index - 2, 0) : index + 1]]
        )
        return bool(steps[-1] > (steps[0] if len(steps) > 1 else 1))

    def _numbers(self, position: int) -> Floats:
        """With NaN for the cells that cannot be read."""
        texts = list(map(as_text, column := self.cells.iloc[:, position]))
        with suppress(CellError):
            if holds_durations(texts):
                return read_durations([x if x[:1].isdigit() else "" for x in texts], "mm:ss", lambda _: None)
            cells = np.array(
                [x if isinstance(x, float) else y for x, y in zip(column, texts, strict=True)], object
            )
            return read_numbers(cells, shown_mark(cells) or ".", lambda _: None)[0]
        return np.full(len(texts), np.nan)


def _last_digit(values: Floats) -> float:
    """The worth of one unit in the last place that any of these shows."""
    return 10.0 ** min([0, *map(_last_place, values.tolist())])


@lru_cache(2 * _MOST_ROWS)
def _last_place(value: float) -> int:
    return int(Decimal(f"{value:.15g}").normalize().as_tuple().exponent) if math.isfinite(value) else 0


@np.errstate(all="ignore")
def _equals(values: Floats, index: int, end: int, slack: float = 0.0) -> set[str]:
    """The statistics of the values before `end` that the one at `index` equals, to within rounding."""
    value, above = values[index], values[:end][~np.isnan(values[:end])]
    if (count := len(above)) < 2:
        return set()
    own, usual = _last_digit(values[index : index + 1]), _last_digit(above[-_MOST_ROWS:])
    own = usual if own == 1 else own  # 7 among the likes of 6.25 has lost its zeros
    # A sheet may compute from more digits than it shows. Whole numbers show all of theirs.
    drift, spread = _ROUNDING_SDS * usual / math.sqrt(12 * count) * (usual < 1), above.std(ddof=1)
    spreads = (spread, spread * math.sqrt(1 - 1 / count))
    exact = [
        ("sum", above.sum(), drift * count),
        ("mean", above.mean(), drift),
        ("median", np.median(above), drift),
        *(("standard deviation", each, drift) for each in spreads),
        *(("variance", each**2, 2 * spread * drift) for each in spreads),
        ("standard error", spread / math.sqrt(count), drift / math.sqrt(count)),
        *(("least", above.min(), 0), ("greatest", above.max(), 0), ("count", count, 0)),
    ]
    room = own / 2 + (slack + 1e-9) * abs(value)
    return {name for name, x, rounding in exact if abs(value - x) <= room + rounding < np.inf}


def _unlabelled(values: Floats, index: int, end: int, is_apart: bool) -> str | None:
    """The statistic that a value equals, if it is set apart, far too large or finer than the others."""
    value, above = values[index], values[:end]
    is_large = not (abs(above[-_COMPARED_ROWS:]) >= abs(value) / 2).any()
    is_large = is_large and int(np.sum(abs(above) > 0)) >= _FEWEST_FOR_TOTAL
    is_finer = 1e3 * _last_digit(values[index : index + 1]) < _last_digit(above[-_MOST_ROWS:])
    if (is_apart or is_large or is_finer) and value not in above:
        return max(
            (_equals(values, index, end) - _OF_ORDER) & ({*_WORDS} if is_apart or is_finer else {"sum"}),
            default=None,
        )
    return None


def check_last_values(values: Floats) -> None:
    """Raises CellError for statistics that nothing sets apart. A total would be fitted as a huge value."""
    for end in range(max(len(values) - _MOST_ROWS, 3), len(values)):
        statistic = _unlabelled(values, end, end, is_apart=False)
        if statistic and all(_equals(values, index, end) for index in range(end + 1, len(values))):
            raise CellError(
                end,
                f"is the {statistic} of the values above it. Remove such rows, or beside 'file' add "
                "'footer:' with the number of rows at the end that are not data (0 if all are).",
            )


def _refuse_subtotals(sheet: Sheet, labels: pd.Series) -> None:
    remedy = "Remove the row, or beside 'file' add 'footer: 0' if it is data."
    for line in sorted(line for line in sheet.computed if line in labels.index)[:1]:
        raise InputError(f"a formula here sums up the rows above it. {remedy}", place=sheet.place(line))
    if labels.dtype == object and "otal" in "".join(x for x in labels if isinstance(x, str)).lower():
        for line, label in labels.items():
            if re.fullmatch(r"(?i)(grand |sub-?)?total\W*", as_text(label)):
                raise InputError(f"'{label}' marks a total among the data. {remedy}", place=sheet.place(line))
