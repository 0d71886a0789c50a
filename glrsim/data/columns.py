"""The columns of a file, and those listed in a config, under the names that expressions use."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.data.dataset import Origin
from glrsim.data.files.cells import NA, NO_LABEL, as_label, fold, letters_of
from glrsim.data.files.tables import Table
from glrsim.errors import InputError, Key, listing, suggest

_CODE = re.compile(r"-9|-?(?:99+(?:\.9+)?|9\.99+|99+[78]|7777+|8888+|1e\+[23]\d|32767|32768|9\.969\d*e\+36)")
_LEAST_CODE = 9  # in size
_FEWEST_OTHERS = 5
_SHORT_CODE_RANGES = 3  # how far off a lone 99 must lie, as a long tail may well hold one
_LARGEST_SHORT_CODE = 100
Codes = Mapping[str, Sequence[float | str]] | Sequence[float | str]


def undeclared_codes(values: Floats) -> list[float]:
    """Those that are written like a code, and lie further from the other values than these spread."""
    values = values[np.isfinite(values)]
    if not len(values) or max(-values.min(), values.max()) < _LEAST_CODE:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    is_code = np.zeros(len(distinct), bool)
    for index in {*range(min(len(distinct), 5)), *range(max(len(distinct) - 5, 0), len(distinct))}:
        is_code[index] = bool(_CODE.fullmatch(f"{distinct[index]:.12g}"))
    if counts[~is_code].sum() < _FEWEST_OTHERS or not is_code.any():
        return []
    low, high = distinct[~is_code][[0, -1]]
    found = []
    for code, count in zip(distinct[is_code].tolist(), counts[is_code], strict=True):
        is_short = abs(code) < _LARGEST_SHORT_CODE
        reach = (high - low) * (_SHORT_CODE_RANGES if is_short and count == 1 else 1)
        is_only_negative = code < 0 <= low and (code != -9 or count > 1)
        if max(low - code, code - high) > max(reach, abs(code) / 4) or is_only_negative:
            found.append(code)
    return found


class Listed(NamedTuple):
    """A column that is not in the file."""

    cells: Sequence[Any] | Floats
    key: Key = ()  # under `data`


class Columns:
    """Each method gives the rows that are kept so far. A missing number is NaN."""

    def __init__(
        self,
        table: Table | None,
        count: int,
        named: Mapping[str, str | Listed | None],
        origin: Origin,
        missing: Codes = (),
        real: Sequence[float] = (),
    ) -> None:
        """`named` has listed columns, and further names for the file's.

        `missing` has further codes, and `real` the values that only look like one.
        """
        self.table, self.named, self._origin, self._missing = table, dict(named), origin, missing
        self._real = real
        self.rows: Ints = np.arange(count)
        self.count = count  # before any row was left out
        self.where: str | None = None  # the condition that chose them
        self.subject = "subject"  # the column of their names, among which NA is one
        self.must_occur = True  # whether a label that a model names is a mistake if no row has it

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def names(self) -> list[str]:
        return [*(self.table.columns if self.table else ()), *(x for x in self.named if x[:1] != "[")]

    @property
    def origin(self) -> Origin:
        if self.table:
            return self.table.origin
        if len(self) == self.count or self._origin.numbers is None:
            return self._origin
        return Origin(self._origin.place, self.rows.tolist())

    def place(self, row: int) -> str:
        if self.table:
            return self.table.place(row)
        return f"{self._origin.place}{self.rows[row] + (self._origin.numbers is None)}"

    def has(self, name: str) -> bool:
        return name in self.named or bool(self.table and self.table.has(name))

    def keep(self, kept: np.ndarray) -> None:
        self.rows = self.rows[kept]
        if self.table:
            self.table.keep(kept)

    def how_to_drop(self, lacking: Iterable[str]) -> str:
        """Advice for rows in which these expressions are missing."""
        tests = [f"({self.where})"] * bool(self.where) + [f"not missing({each})" for each in lacking]
        return f"Fill it in, or leave such rows out with this key of 'data':  where: {' and '.join(tests)}"

    def numbers(self, name: str, *, coded: bool = True) -> Floats:
        """Raises InputError at a cell that is neither a number nor missing."""
        source, codes = self.source(name), self._codes(name) if coded else ()
        if isinstance(source, Listed):
            return self._strict(source, codes)
        assert self.table
        values = self.table.numbers(source, allow_missing=True, codes=codes)
        if coded:
            self._refuse_codes(values, codes)
        return values

    def _refuse_codes(self, values: Floats, declared: Sequence[float | str]) -> None:
        if not (found := [code for code in undeclared_codes(values) if code not in self._real]):
            return
        assert self.table
        rows = np.flatnonzero(np.isin(values, found))
        written = ", ".join(f"{code:.12g}" for code in found)
        known = "".join(f"{code!r}, " if isinstance(code, str) else f"{code:.12g}, " for code in declared)
        others = listing((self.table.lines[row] for row in rows[1:]), most=5)
        raise InputError(
            f"{written} lies far from the column's other values, and looks like a code for a missing one"
            + f" (also at {others})" * bool(others)
            + f". Beside 'file', add 'missing: [{known}{written}]', or 'not_missing: [{written}]' if it "
            "is real.",
            place=self.place(rows[0]),
        )

    def end(self, name: str, far: float) -> Floats:
        """A column of limits, in which an empty cell is as good as `far`, an infinity."""
        source, codes = self.source(name), [*self._codes(name), *_spellings_of(far), far]
        if isinstance(source, Listed):
            values = self._strict(source, codes)
        else:
            assert self.table
            values = self.table.numbers(source, allow_missing=True, codes=codes, may_be_total=False)
            self._refuse_codes(values, self._codes(name))
        return np.where(np.isnan(values), far, values)

    def lenient(self, name: str) -> tuple[Floats, dict[int, InputError]]:
        """The numbers, with NaN and an error to raise for each row whose cell cannot be read."""
        source, codes = self.source(name), self._codes(name)
        if isinstance(source, Listed):
            return self._read_listed(source, codes, truths=True)
        assert self.table
        return self.table.lenient_numbers(source, codes)

    def texts(self, name: str, *, of_all_rows: bool = False) -> list[str]:
        """The cells as labels, missing ones as they are written."""
        source = self.source(name)
        if isinstance(source, Listed):
            cells = source.cells if of_all_rows else [source.cells[row] for row in self.rows]
            written = ["" if cell is None else str(cell).strip() for cell in cells]
        else:
            assert self.table
            written = self.table.texts(source, of_all_rows)
        labels = {cell: as_label(cell) for cell in set(written)}
        return [labels[cell] for cell in written]

    def no_label(self, name: str) -> frozenset[str]:
        """The texts that stand for a missing label."""
        usual = NO_LABEL - NA if fold(name) == fold(self.subject) else NO_LABEL
        return usual | {as_label(str(code)) for code in self._codes(name)}

    def is_label(self, name: str, label: str) -> Floats:
        """1 where the column has this label, 0 where it has another, and NaN where it has none."""
        texts, label, absent = self.texts(name), as_label(label), self.no_label(name)
        found = set(texts)
        if label not in found and label not in absent and self.must_occur:
            known = dict.fromkeys(self.texts(name, of_all_rows=True))
            if label not in known:
                hint = suggest(label, (each for each in known if each not in absent))
                raise InputError(f"column '{name}' never holds '{label}'. {hint}")
        for twin in sorted(x for x in found if x != label and letters_of(x) == letters_of(label) != ""):
            note = f"In column '{name}', '{twin}' counts as another label than '{label}'."
            if self.table and note not in self.table.notes:
                self.table.notes.append(note)
        outcome = {x: math.nan if x in absent and label not in absent else float(x == label) for x in found}
        return np.array([outcome[text] for text in texts])

    def _codes(self, name: str) -> Sequence[float | str]:
        if not isinstance(self._missing, Mapping):
            return self._missing
        names = {str(each).casefold() for each in (name, self.named.get(name)) if isinstance(each, str)}
        return [code for key, codes in self._missing.items() if key.casefold() in names for code in codes]

    def source(self, name: str) -> str | Listed | None:
        source = self.named.get(name, name)
        if isinstance(source, Listed):
            if len(source.cells) != self.count:
                raise InputError(
                    f"there are {len(source.cells):,} values for {self.count:,} rows. Give one for each row.",
                    place=".".join(map(str, ("data", *source.key))),
                )
        elif not self.table:
            hint = f" {suggest(name, self.names)}" if name not in self.named else ""
            raise InputError(
                f"with no file to take the column '{name}' from, list the values under 'covariates', as in "
                f"'{name}: [1, 2, ...]'.{hint}",
                place="data.covariates",
            )
        return source

    def _strict(self, source: Listed, codes: Sequence[float | str]) -> Floats:
        values, errors = self._read_listed(source, codes, truths=False)
        for error in errors.values():
            raise error
        return values

    def _read_listed(
        self, source: Listed, codes: Sequence[float | str], truths: bool
    ) -> tuple[Floats, dict[int, InputError]]:
        if isinstance(source.cells, np.ndarray):
            return source.cells[self.rows], {}
        if not codes and set(map(type, source.cells)) <= {float, int}:  # the quick way
            with suppress(OverflowError):
                if not np.isinf(plain := np.array(source.cells, float)).any():
                    return plain[self.rows], {}
        values, errors = np.full(len(self), np.nan), {}
        for row, index in enumerate(self.rows.tolist()):
            cell = source.cells[index]
            if cell is None or cell in codes or (isinstance(cell, str) and cell in NO_LABEL):
                continue
            try:
                number = math.inf if isinstance(cell, bool) and not truths else float(cell)
            except (TypeError, ValueError, OverflowError):
                number = math.inf
            if math.isinf(number):
                place = ".".join(map(str, ("data", *source.key, index)))
                errors[row] = InputError(
                    f"{cell!r} is not a finite number. Correct or remove it.", place=place
                )
            else:
                values[row] = number
        return values, errors


def _spellings_of(far: float) -> list[str]:
    signs = ("-", "−") if far < 0 else ("", "+")
    words = ("inf", "Inf", "INF", "infinity", "Infinity", "∞")
    return [sign + word for sign in signs for word in words]
