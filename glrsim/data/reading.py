"""Makes a Dataset of what a config's `data` gives: a file, listed values, or rows to simulate."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.data import DataSettings, PanelSettings, SourceSettings
from glrsim.data.dataset import Dataset, Observed, Origin
from glrsim.data.files.tables import checksum, read_table
from glrsim.errors import InputError, at_key, listing, suggest

_ROUNDING = 1e-9  # of a time that is written in decimals


class Component(NamedTuple):
    """One of the values that a row records: an output, or a variable of a chain's state."""

    name: str
    labels: Mapping[str, float] | None = None  # the number that each label stands for


class DataReader:
    """Errors carry the key within the whole config."""

    def __init__(self, settings: SourceSettings, folder: Path) -> None:
        self.settings = settings
        with at_key("data", "file"):
            self.table = None if settings.file is None else read_table(settings, folder)
        self.notes = self.table.notes if self.table else []
        self.checksums: dict[str, str] = {}

    def covariates_on_offer(self) -> list[str]:
        """The names that a model's expressions may use."""
        settings = self.settings
        assert isinstance(settings, DataSettings)
        if settings.covariates is not None or not self.table or len(self.table.columns) == 1:
            return list(settings.covariates or ())
        taken = {str(name).strip().casefold() for name in (*settings.output_columns, settings.subject)}
        names = (name for name in self.table.columns if name.casefold() not in taken)
        return [name for column in names for name in (column.lower(), column)]

    def series(self, outputs: int, covariates: Iterable[str], allow_missing: bool) -> Dataset:
        """Rows one step apart. Those that are yet to be simulated hold 0."""
        settings = self.settings
        assert isinstance(settings, DataSettings)
        with at_key("data"):
            if settings.simulate:
                values = np.zeros((outputs, settings.simulate))
            else:
                with at_key("columns" if settings.columns else "column" if self.table else "values"):
                    values = self._values(
                        [(name, None) for name in settings.output_columns] or [(None, None)], allow_missing
                    )
            if len(values) != outputs:
                remedy = (
                    "List one for each under 'columns'."
                    if self.table
                    else "Give each row one value for each."
                )
                raise InputError(
                    f"the model has {outputs} output{'s' * (outputs > 1)} and the data {len(values)}. "
                    f"{remedy}"
                )
            self._record(listing(settings.output_columns), values[0] if outputs == 1 else values.T)
            given, count = settings.covariates or {}, values.shape[1]
            columns = {name: self._covariate(name, given.get(name, name), count) for name in covariates}
            subjects = self._subjects(settings.subject, count)
        if isinstance(settings.subject, str):
            self._record(settings.subject, subjects)
        return Dataset(Observed.points(values), subjects, covariates=columns, origin=self._origin())

    def latent(self, name: str) -> Floats | None:
        """The file's column of an input's own values, if it has one."""
        if not self.table or not self.table.has(name):
            return None
        self._record(name, values := self.table.numbers(name))
        return values

    def panel(self, components: Sequence[Component], in_steps: bool) -> Dataset:
        """A chain's states at given times, which `in_steps` must be a whole number apart."""
        settings = self.settings
        assert isinstance(settings, PanelSettings)
        with at_key("data"):
            with at_key("column" if self.table else "values"):
                columns = [(self._column_of(each.name, components), each.labels) for each in components]
                values = self._values(columns, allow_missing=False)
                if len(values) != len(components):
                    raise InputError("give each row one value for each variable of the state.")
            subject, count = self._named_or_found("subject"), values.shape[1]
            with at_key("subject"):
                names = self.table.labels(subject) if self.table and subject else [""] * count
            subjects = np.unique(names, return_inverse=True)[1]
            times = self._times(settings, subjects)
            data = Dataset(Observed.points(values), subjects, times, origin=self._origin())
            _check_times(data, in_steps)
        self._record("", values, times, names)
        if alone := int((np.bincount(subjects) == 1).sum()):
            self.notes.append(f"Subjects seen only once, who say nothing about the moves: {alone:,}.")
        return data

    def _record(self, column: str, *arrays: Any) -> None:
        if file := self.settings.file:
            self.checksums[f"{file}:{column}" if column else file] = checksum(*arrays)

    def _origin(self) -> Origin:
        if self.table:
            return self.table.origin
        return (
            Origin()
            if self.settings.values is None
            else Origin("data.values.", range(len(self.settings.values)))
        )

    def _values(
        self, columns: Sequence[tuple[str | None, Mapping[str, float] | None]], allow_missing: bool
    ) -> Floats:
        """(components, rows). Listed values bring their own number of components."""
        if table := self.table:
            return np.array(
                [
                    _coded(table.labels(name), labels, table.place)
                    if labels
                    else table.numbers(name, allow_missing=allow_missing)
                    for name, labels in columns
                ]
            )
        rows = [row if isinstance(row, list | tuple) else [row] for row in self.settings.values or []]
        for index, row in enumerate(rows):
            if len(row) != len(rows[0]):
                raise InputError(f"expected {len(rows[0])} values, as in the first row.", (index,))
        codes = chain((labels for _, labels in columns), repeat(None))
        return np.atleast_2d(
            [
                _coded(cells, labels, "data.values.{}".format) if labels else _numbers(cells, allow_missing)
                for cells, labels in zip(zip(*rows, strict=True), codes, strict=False)
            ]
        )

    def _column_of(self, name: str, components: Sequence[Component]) -> str | None:
        given, names = self.settings.column, [each.name for each in components]
        if isinstance(given, dict):
            for stray in set(given) - set(names):
                raise InputError(f"'{stray}' is not a variable of the state. {suggest(stray, names)}")
            return given.get(name, name)
        if len(names) > 1 and given is not None:
            raise InputError(f"name a column for each variable, as in {{{names[0]}: {given}}}.")
        return given or (name if len(names) > 1 or (self.table and self.table.has(name)) else None)

    def _named_or_found(self, key: str) -> str | None:
        """The columns that `task: simulate` writes are found without being named."""
        if (named := getattr(self.settings, key)) or not self.table or not self.table.has(key):
            return named
        self.notes.append(f"{self.settings.file}: column '{key}' is taken as the {key}.")
        return key

    def _times(self, settings: PanelSettings, subjects: Ints) -> Floats:
        column = None if "interval" in settings.model_fields_set else self._named_or_found("time")
        if self.table and column:
            with at_key("time"):
                return self.table.times(column, settings.time_unit)
        if settings.continuous:
            raise InputError("a path seen continuously needs the 'time' of each jump. Name that column.")
        if self.table:
            self.notes.append(
                f"{settings.file}: no 'time' is named, so rows are taken as {settings.interval:g} apart."
            )
        times = np.empty(len(subjects))
        times[np.argsort(subjects, kind="stable")] = np.arange(len(subjects)) * settings.interval
        return times

    def _covariate(self, name: str, given: str | list[Any], count: int) -> Floats:
        with at_key("covariates", name):
            if not isinstance(given, str):
                return _one_per_row(_numbers(given, False), count)
            if not self.table:
                raise InputError("with no file to take a column from, list the values: 'name: [1, 2, ...]'.")
            self._record(given, values := self.table.numbers(given))
        return values

    def _subjects(self, given: str | list[Any] | None, count: int) -> Ints | None:
        if given is None:
            return None
        with at_key("subject"):
            if isinstance(given, str) and not self.table:
                raise InputError(
                    "with no file to take a column from, list each row's subject: [a, a, b, ...]."
                )
            labels = self.table.labels(given) if self.table and isinstance(given, str) else map(str, given)
            numbers: dict[str, int] = {}
            return _one_per_row(
                np.array([numbers.setdefault(label, len(numbers)) for label in labels]), count
            )


def _coded(cells: Sequence[object], labels: Mapping[str, float], place: Callable[[int], str]) -> Floats:
    for row, cell in enumerate(map(str, cells)):
        if cell not in labels:
            raise InputError(f"'{cell}' is not among the states. {suggest(cell, labels)}", place=place(row))
    return np.array([labels[str(cell)] for cell in cells], dtype=float)


def _check_times(data: Dataset, in_steps: bool) -> None:
    assert data.times is not None
    earlier, later = data.pairs
    for pair in np.flatnonzero(data.gaps <= 0)[:1]:
        several = " If the rows are of several subjects, name the 'subject' column." * (len(data.runs) == 1)
        raise InputError(
            f"the times are out of order: {data.times[later[pair]]:.10g} is not after "
            f"{data.times[earlier[pair]]:.10g} ({data.place(earlier[pair])}). "
            f"Sort the rows by time, and keep one for each time.{several}",
            place=data.place(later[pair]),
        )
    for pair in np.flatnonzero(in_steps & (np.abs(data.gaps - np.round(data.gaps)) > _ROUNDING))[:1]:
        message = f"a dtmc takes whole steps, but this row comes {data.gaps[pair]:g} after the last."
        raise InputError(f"{message} Count time in steps, or use a ctmc.", place=data.place(later[pair]))


def _one_per_row(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) != count:
        raise InputError(f"there are {len(values):,} values for {count:,} rows. Give one for each row.")
    return values


def _numbers(values: Sequence[Any], allow_missing: bool) -> Floats:
    numbers = np.empty(len(values))
    for index, value in enumerate(values):
        try:
            numbers[index] = math.inf if isinstance(value, bool) else value
        except (TypeError, ValueError, OverflowError):
            numbers[index] = math.inf
    for index in np.flatnonzero(np.isinf(numbers) if allow_missing else ~np.isfinite(numbers))[:1]:
        raise InputError(f"{values[index]!r} is not a finite number. Correct or remove it.", (int(index),))
    return numbers
