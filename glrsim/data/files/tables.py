"""The one reader for data, panel and portfolio files."""

import hashlib
import json
import os.path
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from glrsim.arrays import Floats
from glrsim.config.decoding import MEGABYTE, decode, read_bytes
from glrsim.config.files import FileSettings
from glrsim.config.frames import FrameName
from glrsim.data.dataset import Origin
from glrsim.data.files.archives import unpack
from glrsim.data.files.cells import (
    CellError,
    StoredNumber,
    choose_mark,
    read_labels,
    read_numbers,
    shown_mark,
)
from glrsim.data.files.dates import SECONDS, is_moment, read_times, seconds_in, unpacked
from glrsim.data.files.durations import holds_durations, read_durations
from glrsim.data.files.footer import check_last_values
from glrsim.data.files.frames import frame_grid, read_parquet
from glrsim.data.files.grid import Grid, split_text
from glrsim.data.files.header import fold
from glrsim.data.files.layout import find_layout
from glrsim.data.files.workbook import is_workbook, read_sheet
from glrsim.errors import InputError, listing, suggest

MAX_BYTES = 250 * MEGABYTE
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Table:
    """A file's data rows. A column is interpreted only when it is asked for."""

    def __init__(self, grid: Grid, settings: FileSettings) -> None:
        self._grid = grid
        self._settings = settings
        self._layout = layout = find_layout(grid, settings, _named_in(settings))
        self._rows = layout.rows
        self._positions = [
            position
            for position, name in enumerate(layout.names)
            if name or any(row[position].strip() for row in layout.rows)
        ]
        self.columns = [
            layout.names[position] or f"column {number}" for number, position in enumerate(self._positions, 1)
        ]
        self.lines = layout.lines
        self.notes = grid.notes
        if layout.blank_lines:
            self.notes.append(self._blank_note("skipped"))

    def __len__(self) -> int:
        return len(self._rows)

    def place(self, row: int) -> str:
        """The file and line of a data row, counted from 0."""
        return self._grid.place(self.lines[row])

    @property
    def origin(self) -> Origin:
        """As it is after the columns have been read."""
        return Origin(f"{self._grid.name}, {self._grid.line_word} ", self.lines, self._settings.file)

    def has(self, column: str) -> bool:
        return bool(self._matches(column))

    def keep(self, kept: np.ndarray) -> None:
        """Leave out the other rows from here on."""
        self._rows, self.lines = list(compress(self._rows, kept)), list(compress(self.lines, kept))

    def numbers(
        self,
        column: str | None,
        *,
        allow_missing: bool = False,
        codes: Sequence[float | str] = (),
        may_be_total: bool = True,
    ) -> Floats:
        """A column of finite numbers; None names the only column.

        Missing cells, and those that hold one of the `codes`, are NaN if allowed.
        """
        index = self._find(column)
        with self._reading(index) as cells:
            mark = self._mark(index, cells)
            values = self._read(index, cells, mark, allow_missing, codes)
            # A total with no label would be fitted as one enormous observation.
            may_be_total = may_be_total and self._settings.footer is None
            ends_file = may_be_total and self.lines[-1] == self._layout.lines[-1]
            if ends_file:
                check_last_values(cells, values, mark)
        return values

    def lenient_numbers(
        self, column: str | None, codes: Sequence[float | str]
    ) -> tuple[Floats, dict[int, InputError]]:
        """With true and false as 1 and 0, and with NaN and an error for each row that cannot be read."""
        index = self._find(column)
        try:
            return self._numbers(index, True, codes), {}
        except InputError:
            pass
        with self._reading(index) as cells:
            mark, read = self._mark(index, cells), dict[str, float | str]()
        distinct = dict.fromkeys(cells)
        read |= {cell: _TRUTHS[cell.lower()] for cell in distinct if cell.lower() in _TRUTHS}
        pending = [[cell for cell in distinct if cell not in read]]
        while pending:  # by halves, as reading cells one at a time is slow
            part = pending.pop()
            try:
                read.update(zip(part, self._read(index, part, mark, True, codes).tolist(), strict=True))
            except CellError as error:
                if len(part) > 1:
                    pending += [part[: len(part) // 2], part[len(part) // 2 :]]
                else:
                    read[part[0]] = error.message
        found = [read[cell] for cell in cells]
        errors = {
            row: self._error(index, row, cells[row], x) for row, x in enumerate(found) if isinstance(x, str)
        }
        return np.array([np.nan if isinstance(x, str) else x for x in found]), errors

    def texts(self, column: str | None, of_all_rows: bool = False) -> list[str]:
        """The cells as they are written."""
        position = self._position(self._find(column))
        return [row[position].strip() for row in (self._layout.rows if of_all_rows else self._rows)]

    def labels(self, column: str | None) -> list[str]:
        """A column of names of subjects."""
        index = self._find(column)
        with self._reading(index) as cells:
            return read_labels(cells, partial(self._note, index))

    def times(self, column: str | None, unit: str | None = None) -> Floats:
        """Numbers as they are; dates as the time since the column's earliest, in `unit`."""
        index, settings = self._find(column), self._settings
        seconds = None if unit is None else seconds_in(unit)
        with self._reading(index) as cells:
            dates = cells if is_moment(cells[0]) else unpacked(cells)
            if dates and seconds is None:
                raise InputError(
                    f"column '{self.columns[index]}' holds dates or clock times such as '{cells[0]}', "
                    f"so it needs a time unit. Add 'time_unit:' with one of {listing(SECONDS)}."
                )
            if dates and seconds:
                if dates is not cells:
                    self._note(index, f"'{cells[0]}' is read as the date {dates[0]}")
                return read_times(
                    dates, seconds, settings.date_order, settings.clock, partial(self._note, index)
                )
        values = self._numbers(index, allow_missing=False)
        if seconds not in (None, SECONDS["days"]) and values.min() > 25_000 and values.max() < 60_000:
            self._note(index, f"taken as {unit}; if these are a spreadsheet's dates, format them as dates")
        return values

    def _matches(self, column: str) -> list[int]:
        exact = [index for index, name in enumerate(self.columns) if name == column]
        folded = [index for index, name in enumerate(self.columns) if fold(name) == fold(column)]
        aliases = dict(enumerate(self._layout.aliases))
        return (
            exact
            or folded
            or [
                index
                for index, position in enumerate(self._positions)
                if fold(column) in map(fold, aliases.get(position, ()))
            ]
        )

    def _find(self, column: str | None) -> int:
        name = self._grid.name
        if column is None:
            if len(self.columns) == 1 or (len(self.columns) == 2 and self._has_row_numbers()):
                return len(self.columns) - 1
            if len(self) == 1 and self._layout.header_line is None:
                raise InputError("all the values are on one line. Put each on its own.", place=self.place(0))
            valued = [index for index in range(len(self.columns)) if self._has_values(index)]
            if len(valued) == 1 and self._grid.delimiter != " ":  # "5 min" and "2 h" are not 5 and 2
                self._note(valued[0], "chosen as the only column with numbers")
                return valued[0]
            raise InputError(f"{name} has {len(self.columns)} columns. Name one of: {listing(self.columns)}.")
        matches = self._matches(column)
        if (
            len(others := {self.columns[index] for index in matches}) == len(matches) > 1
            and column not in others
        ):
            raise InputError(
                f"'{column}' could be any of these columns of {name}: {listing(sorted(others))}. Name one."
            )
        if len(matches) > 1:
            raise InputError(f"{name} has {len(matches)} columns named '{column}'. Rename all but one.")
        if matches:
            return matches[0]
        if self._layout.header_line is None and len(self.columns) == 1:
            self._note(0, f"taken as '{column}', being the only column")
            return 0
        raise InputError(
            f"{name} has no column '{column}'. {suggest(column, self.columns)}{self._header_hint()}"
        )

    def _has_row_numbers(self) -> bool:
        """Whether the first column is the unnamed index that pandas and R write."""
        if self._layout.header_line is None or self._layout.names[self._positions[0]]:
            return False
        return self._grid.quotes_first_cells or all(cell.isdigit() for cell in self._cells(0))

    def _has_values(self, index: int) -> bool:
        return any(character.isdigit() for cell in self._cells(index) for character in cell)

    def _header_hint(self) -> str:
        line, word = self._layout.header_line, self._grid.line_word
        if line in (0, 1):
            return ""
        found = "No header was found" if line is None else f"The names were taken from {word} {line}"
        return f" {found}; if that is wrong, add 'header:' with its {word} number beside 'file'."

    def _cells(self, index: int) -> list[str]:
        position = self._positions[index]
        if self._grid.line_word == "row":  # stripping would turn a workbook's numbers into plain text
            cells = (row[position] for row in self._rows)
            return [cell if isinstance(cell, StoredNumber) else cell.strip() for cell in cells]
        return [row[position].strip() for row in self._rows]

    def _position(self, index: int) -> int:
        """Of a column that is to be used, which every row must reach."""
        if error := self._layout.omitted.get(position := self._positions[index]):
            raise error
        return position

    @contextmanager
    def _reading(self, index: int) -> Iterator[list[str]]:
        self._position(index)
        cells = self._cells(index)
        try:
            yield cells
        except CellError as error:
            raise self._error(index, error.row, cells[error.row], error.message) from None

    def _error(self, index: int, row: int, cell: str, message: str) -> InputError:
        column = self.columns[index]
        shown = repr(cell if len(cell) <= 40 else f"{cell[:37]}...") if cell else "the empty cell"
        reason = "repeats the header. Remove the row." if cell == column else message
        return InputError(f"{shown} in column '{column}' {reason}", place=self.place(row))

    def _numbers(self, index: int, allow_missing: bool, codes: Sequence[float | str] = ()) -> Floats:
        with self._reading(index) as cells:
            return self._read(index, cells, self._mark(index, cells), allow_missing, codes)

    def _mark(self, index: int, cells: list[str]) -> str:
        mark = self._settings.decimal or choose_mark(cells, self._grid.delimiter, self._mark_elsewhere)
        if mark == "," and not self._settings.decimal and self._grid.delimiter is None:
            self._note(index, "',' is read as the decimal mark")
        return mark

    def _read(
        self, index: int, cells: list[str], mark: str, allow_missing: bool, codes: Sequence[float | str]
    ) -> Floats:
        if words := set(map(str, codes)):
            cells = ["" if cell in words else cell for cell in cells]
        if (unit := getattr(self._settings, "unit", None)) and holds_durations(cells):
            return read_durations(cells, self._settings.clock, partial(self._note, index)) / seconds_in(unit)
        values = read_numbers(cells, mark, allow_missing, partial(self._note, index))
        return np.where(np.isin(values, [x for x in codes if not isinstance(x, str)]), np.nan, values)

    def _mark_elsewhere(self) -> str | None:
        rows = self._rows[:1000]
        marks = {shown_mark(row[position] for row in rows) for position in self._positions} - {None}
        return marks.pop() if len(marks) == 1 else None

    def keep_blank_rows(self) -> None:
        """In a file of one column, take empty lines as rows whose value is missing."""
        blank = self._layout.blank_lines
        if not blank or len(self.columns) > 1 or len(self._rows) > len(self._layout.rows):
            return
        if len(self.lines) > 3 and (np.diff(self.lines) == 2).all():
            return  # the file is double-spaced
        by_line = dict.fromkeys(blank, ("",) * len(self._layout.names))
        by_line.update(zip(self.lines, self._rows, strict=True))
        self.lines = sorted(by_line)
        self._rows = [by_line[line] for line in self.lines]
        self.notes[self.notes.index(self._blank_note("skipped"))] = self._blank_note("read as missing")

    def _blank_note(self, fate: str) -> str:
        blank = self._layout.blank_lines
        noun = self._grid.line_word + "s" * (len(blank) > 1)
        return f"{self._grid.name}: empty {noun} {listing(blank, most=5)} {fate}."

    def _note(self, index: int, text: str) -> None:
        note = f"{self._grid.name}, column '{self.columns[index]}': {text}."
        if note not in self.notes:
            self.notes.append(note)


def _named_in(settings: FileSettings) -> list[str]:
    """The text under the keys that a task has added, such as `column`."""
    added = settings.model_fields_set - FileSettings.model_fields.keys() - {"unit"}
    ends = [name for pair in getattr(settings, "between", None) or () for name in pair]
    return [
        x for x in (*(getattr(settings, key) for key in added), *ends) if isinstance(x, str) and x.strip()
    ]


def read_table(settings: FileSettings, folder: Path) -> Table:
    """Read `settings.file`, which is relative to `folder`."""
    if not settings.file:
        raise InputError("'file' is missing. Add it.")
    name = settings.file
    if isinstance(name, FrameName):
        return Table(frame_grid(name.frame, "the DataFrame"), settings)
    if "://" in name:
        raise InputError(f"'{name}' is a web address. Download the file and give its path.")
    path = folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111  (Path's raises on "~$a.xlsx")
    content = unpack(read_bytes(path, "data file", MAX_BYTES), name, MAX_BYTES)
    if content.startswith(b"PAR1") and b"\0" in content:
        return Table(read_parquet(content, name, MAX_BYTES), settings)
    if is_workbook(content, name):
        return Table(read_sheet(content, name, settings.sheet), settings)
    if settings.sheet is not None:
        raise InputError(f"{name} is a text file, which has no sheets. Remove 'sheet'.")
    text, guessed = decode(content, name, settings.encoding)
    grid = split_text(text, name, settings.delimiter, settings.decimal)
    if guessed:
        remedy = "If names look wrong, add 'encoding:' beside 'file'"
        grid.notes.insert(0, f"{name}: not UTF-8, so read as Windows-1252. {remedy}.")
    return Table(grid, settings)


def checksum(*arrays: NDArray[Any] | Sequence[float] | Sequence[str]) -> str:
    """SHA-256 of the values read, so the same for every way of saving one table."""
    digest = hashlib.sha256()
    for array in arrays:
        if len(array) and isinstance(array[0], str):
            digest.update(json.dumps(list(array)).encode())
        else:
            values = np.asarray(array, dtype=float) + 0.0  # -0.0 becomes 0.0
            digest.update(repr(values.shape).encode())
            digest.update(np.where(np.isnan(values), np.nan, values).astype("<f8").tobytes())
    return digest.hexdigest()
