"""Makes a Dataset of what a config's `data` gives: a file, listed values, or rows to simulate."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from glrsim.arrays import Floats, Ints, distinct
from glrsim.data.columns import Columns, Listed
from glrsim.data.conditions import evaluate
from glrsim.data.dataset import OUTPUTS, SUBJECTS, Dataset, Observed, Origin
from glrsim.data.files.cells import as_label
from glrsim.data.files.tables import checksum, read_table
from glrsim.data.files.times import seconds_in
from glrsim.data.options import DataSettings, PanelSettings, SourceSettings
from glrsim.data.recording import Recording, observe, output_names, recordings, window_of
from glrsim.errors import InputError, at_key, listing, suggest
from glrsim.symbolic.syntax import indicated, parse, written

MAX_STEPS = 10_000_000  # simulated rows in one data set
_ROUNDING = 1e-9  # of a time that is written in decimals


class Component(NamedTuple):
    """One of the values that a row records: an output, or a variable of a chain's state."""

    name: str
    labels: Mapping[str, float] | None = None  # the number that each label stands for


class DataReader:
    """Reads one Dataset. Errors carry the key within the whole config."""

    def __init__(self, settings: SourceSettings, folder: Path) -> None:
        self.settings = settings = _row_by_row(settings)
        if unit := getattr(settings, "unit", None):
            with at_key("data", "unit"):
                seconds_in(unit)
        with at_key("data", "file"):
            self.table = None if settings.file is None else read_table(settings, folder)
        self.notes = self.table.notes if self.table else []
        self.checksums: dict[str, str] = {}
        self.columns: Columns

    def covariates_on_offer(self) -> list[str]:
        """The names that a model's expressions may use."""
        settings = self.settings
        if settings.covariates is not None or not self.table or len(self.table.columns) == 1:
            return list(settings.covariates or ())
        if isinstance(settings, DataSettings):
            own = [*settings.output_columns, settings.subject]
        else:
            assert isinstance(settings, PanelSettings)
            states = settings.column.values() if isinstance(settings.column, dict) else [settings.column]
            own = [*states, settings.subject]
        taken = {name.strip().casefold() for name in own if isinstance(name, str)}
        names = (name for name in self.table.columns if name.casefold() not in taken)
        return [name for column in names for name in (column.lower(), column)]

    def series(self, outputs: int, covariates: Iterable[str], in_sequence: bool) -> Dataset:
        """Rows one step apart. Those that are yet to be simulated hold 0.

        `in_sequence` says that the model links each row to the one before.
        """
        settings = self.settings
        assert isinstance(settings, DataSettings)
        with at_key("data"):
            ways = recordings(settings, outputs)
            names = self._open_series(settings, outputs, in_sequence)
            weights = self._select(in_sequence)
            if settings.simulate:
                observed = Observed.points(np.zeros((outputs, len(self.columns))))
                window = window_of(ways, self.columns)
            else:
                observed, window = self._observe(settings, names, ways)
            columns = self._covariates(covariates)
            with at_key("subject"):
                subjects, labels = (None, []) if settings.subject is None else self._levels(settings.subject)
        data = Dataset(
            observed,
            subjects,
            covariates=columns,
            weights=weights,
            window=window,
            origin=self.columns.origin,
            rounding=[way.rounding for way in ways],
            has_ends=bool(settings.between),
            labels={SUBJECTS: labels, OUTPUTS: self._output_names(settings)},
        )
        self._note_missing(data)
        return data

    def _output_names(self, settings: DataSettings) -> list[str]:
        """For figures. Two ends have no one name, and a column without a header has none."""
        if settings.between or settings.output_columns or not self.table:
            return [] if settings.between else settings.output_columns
        return [] if (name := self.table.name_of(None)).startswith("column ") else [name]

    def new_rows(
        self, outputs: int, covariates: Iterable[str], columns: Iterable[str], time: str | None = None
    ) -> Dataset:
        """Rows that record nothing yet, with the levels of these `columns`."""
        self._open({}, in_sequence=False)
        self.columns.must_occur, subject = False, getattr(self.settings, "subject", None)
        with at_key("subject"):
            subjects, labels = (None, []) if subject is None else self._levels(subject)
        with at_key("time"):
            times = None if time is None else self.columns.numbers(time, coded=False)
        blank = Observed.points(np.full((outputs, len(self.columns)), np.nan))
        data = Dataset(
            blank,
            subjects,
            times,
            self._covariates(covariates),
            origin=self.columns.origin,
            labels={SUBJECTS: labels},
        )
        return reduce(self.with_levels, columns, data)

    def latent(self, name: str) -> Floats | None:
        """The file's column of an input's own values, if it has one."""
        if not self.table or not self.table.has(name):
            return None
        self._record(name, values := self.table.numbers(name))
        return values

    def panel(
        self, components: Sequence[Component], in_steps: bool, covariates: Iterable[str] = ()
    ) -> Dataset:
        """A chain's states at given times, which `in_steps` must be a whole number apart."""
        settings, names = self.settings, [f"[{each.name}]" for each in components]
        assert isinstance(settings, PanelSettings)
        with at_key("data"):
            with at_key("column" if self.table else "values"):
                sources: Sequence[str | Listed | None] = self._listed()
                sources = sources or [self._column_of(each.name, components) for each in components]
                if len(sources) != len(components):
                    raise InputError("give each row one value for each variable of the state.")
            self._open(dict(zip(names, sources, strict=True)), in_sequence=True)
            for each, source in zip(components, sources, strict=True):
                if not self.columns.has(each.name):
                    self.columns.named[each.name] = source
            weights = self._select(in_sequence=False)
            with at_key("column" if self.table else "values"):
                values = np.array([self._states(*pair) for pair in zip(names, components, strict=True)])
            subject = self._named_or_found("subject")
            with at_key("subject"):
                labels = self.table.labels(subject) if self.table and subject else [""] * len(self.columns)
            names_in_order, subjects = np.unique(labels, return_inverse=True)
            times = self._times(settings, subjects)
            data = Dataset(
                Observed.points(values),
                subjects,
                times,
                self._covariates(covariates),
                weights=weights,
                origin=self.columns.origin,
                labels={SUBJECTS: names_in_order.tolist() if subject else []},
            )
            _check_times(data, in_steps)
        self._record("", values, times, labels)
        self._note_missing(data)
        if alone := int((np.bincount(subjects) == 1).sum()):
            self.notes.append(f"Subjects seen only once, who say nothing about the moves: {alone:,}.")
        return data

    def _record(self, column: str, *arrays: Any) -> None:
        if file := self.settings.file:
            self.checksums[f"{file}:{column}" if column else file] = checksum(*arrays)

    def _listed(self) -> list[Listed]:
        """The components of `values`."""
        if self.settings.values is None:
            return []
        if self.settings.values and set(map(type, self.settings.values)) <= {float, int}:
            return [Listed(self.settings.values, ("values",))]
        rows = [row if isinstance(row, list | tuple) else [row] for row in self.settings.values]
        for index, row in enumerate(rows):
            if len(row) != len(rows[0]):
                raise InputError(f"expected {len(rows[0])} values, as in the first row.", (index,))
        return [Listed(cells, ("values",)) for cells in zip(*rows, strict=True)] or [Listed(())]

    def _open(self, own: Mapping[str, str | Listed | None], in_sequence: bool) -> None:
        settings, named = self.settings, dict(own)
        for name, given in (settings.covariates or {}).items():
            named[name] = given if isinstance(given, str) else Listed(given, ("covariates", name))
        for key in ("weights", "subject"):
            if isinstance(given := getattr(settings, key), list):
                named[f"[{key}]"] = Listed(given, (key,))
        if self.table and in_sequence:
            self.table.keep_blank_rows()
        lengths = (len(each.cells) for each in named.values() if isinstance(each, Listed))
        count = len(self.table) if self.table else settings.simulate or next(lengths, 0)
        origin = Origin()
        if not self.table and not settings.simulate:
            origin = Origin("data.values." if settings.values is not None else "data: entry ", range(count))
        self.columns = Columns(
            self.table, count, named, origin, settings.missing or (), settings.not_missing or ()
        )
        if isinstance(subject := getattr(settings, "subject", None), str):
            self.columns.subject = subject

    def _open_series(self, settings: DataSettings, outputs: int, in_sequence: bool) -> list[str]:
        """Returns the names of the recorded columns: one for each output, or two under `between`."""
        with at_key("values"):
            sources: Sequence[str | Listed | None] = self._listed() or settings.output_columns or [None]
        found = len(sources) / (2 if settings.between else 1)
        if found != outputs and not settings.simulate:
            remedy = (
                "List one for each under 'columns'." if self.table else "Give each row one value for each."
            )
            if settings.between:
                remedy = "Under 'between', each needs two ends."
            raise InputError(
                f"the model has {outputs} output{'s' * (outputs > 1)} and the data {found:g}. {remedy}"
            )
        if settings.simulate:
            self._open({}, in_sequence)
            return []
        names = [f"[{number}]" for number in range(len(sources))]
        self._open(dict(zip(names, sources, strict=True)), in_sequence)
        aliases = settings.output_columns if settings.between else output_names(outputs)
        for name, alias, source in zip(names, aliases, sources, strict=False):
            if not self.columns.has(alias):
                self.columns.named[alias] = source
            elif isinstance(source, str):
                self.columns.named[name] = source if self.table else self.columns.named.get(source, source)
        return names

    def _select(self, in_sequence: bool) -> Floats | None:
        """Leave out the rows that `where` or a weight of 0 excludes. Returns the weights."""
        settings, columns = self.settings, self.columns
        if settings.where is not None and not settings.simulate:
            with at_key("where"):
                holds = evaluate(parse(settings.where), columns)
                if not (kept := np.abs(holds) > 0).any():
                    raise InputError(f"this holds in none of the {len(columns):,} rows. Change it.")
            undecided = int(np.isnan(holds).sum())
            self.notes.append(
                f"'where' keeps {kept.sum():,} of {len(columns):,} rows."
                + f" A missing value leaves it undecided in {undecided:,} of the others." * (undecided > 0)
            )
            columns.keep(kept)
            columns.where = settings.where
        weights = None if settings.weights is None else self._weights(settings.weights)
        if in_sequence and len(columns) and np.ptp(columns.rows) >= len(columns):
            self.notes.append("The rows that are kept count as successive steps.")
        return weights

    def _weights(self, given: str | list[Any]) -> Floats:
        with at_key("weights"):
            weights = self.columns.numbers(given if isinstance(given, str) else "[weights]", coded=False)
            for row in np.flatnonzero(~(weights >= 0))[:1]:
                found = "missing" if np.isnan(weights[row]) else f"{weights[row]:g}"
                raise InputError(
                    f"the weight is {found}, but says how often the row occurred. Give 0 or more.",
                    place=self.columns.place(row),
                )
            if not weights.any():
                raise InputError("every weight is 0, so no row is left. Correct them.")
        if unseen := int((weights == 0).sum()):
            self.notes.append(f"Rows of weight 0, which are left out: {unseen:,}.")
            self.columns.keep(weights > 0)
        if (weights % 1).any():
            self.notes.append(
                f"Some weights are fractions. Standard errors take the data as {weights.sum():,.6g} rows."
            )
        self._record("weights", weights)
        return weights[weights > 0]

    def _observe(
        self, settings: DataSettings, names: list[str], ways: list[Recording]
    ) -> tuple[Observed, Observed | None]:
        columns, key = self.columns, "columns" if settings.columns else "column" if self.table else "values"
        with at_key("between" if settings.between else key):
            if settings.between:
                recorded = Observed(
                    np.array([columns.end(name, -np.inf) for name in names[::2]]),
                    np.array([columns.end(name, np.inf) for name in names[1::2]]),
                )
                values = np.vstack(recorded)
            else:
                recorded = Observed.points(values := np.array([columns.numbers(name) for name in names]))
        self._record(listing(settings.output_columns), values[0] if len(values) == 1 else values.T)
        if all(way == Recording() for way in ways) and not settings.between:
            return recorded, None
        observed, window = observe(recorded, ways, columns)
        self._record("as recorded", *observed, *window or ())
        return observed, window

    def _note_missing(self, data: Dataset) -> None:
        missing = data.observed.is_missing
        if missing.all() and len(data):
            raise InputError(
                "every value is missing. Check the column, and the codes under 'missing'.", ("data",)
            )
        if count := int(missing.sum()):
            rows = data.name_rows(np.flatnonzero(missing.any(0)))
            self.notes.append(
                f"{count:,} of {missing.size:,} values {'are' if count > 1 else 'is'} missing: {rows}."
            )

    def _states(self, name: str, component: Component) -> Floats:
        if not component.labels:
            return self.columns.numbers(name)
        texts = self.columns.texts(name)
        codes = dict.fromkeys(self.columns.no_label(name), np.nan)
        codes |= {as_label(label): code for label, code in component.labels.items()}
        for row, text in enumerate(texts):
            if text not in codes:
                hint = suggest(text, component.labels)
                raise InputError(f"'{text}' is not among the states. {hint}", place=self.columns.place(row))
        return np.array([codes[text] for text in texts], dtype=float)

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

    def time_column(self, settings: PanelSettings) -> str | None:
        return None if "interval" in settings.model_fields_set else self._named_or_found("time")

    def _times(self, settings: PanelSettings, subjects: Ints) -> Floats:
        if self.table and (column := self.time_column(settings)):
            with at_key("time"):
                return self.table.times(column, settings.time_unit)
        if settings.continuous:
            raise InputError("a path seen continuously needs the 'time' of each jump. Name that column.")
        if self.table:
            self.notes.append(
                f"{settings.file}: no 'time' is named, so rows are taken as {settings.interval:g} apart."
            )
        if len(subjects) < self.columns.count:
            self.notes.append("The rows that are kept count as successive visits.")
        times = np.empty(len(subjects))
        times[np.argsort(subjects, kind="stable")] = np.arange(len(subjects)) * settings.interval
        return times

    def _covariates(self, names: Iterable[str]) -> dict[str, Floats]:
        found, sources = {}, dict[str, np.ndarray]()
        for name in names:
            column, label = indicated(name) or (name, None)
            with at_key(*("covariates", column) * (column in (self.settings.covariates or ()))):
                found[name] = self._numeric(column) if label is None else self.columns.is_label(column, label)
            sources[column] = sources.get(column, False) | np.isnan(found[name])
            if isinstance(given := self.columns.named.get(column, column), str):
                self._record(given if label is None else name, found[name])
        if lacking := [column for column, missing in sources.items() if missing.any()]:
            raise InputError(
                f"the covariate '{lacking[0]}' is missing. {self.columns.how_to_drop(map(written, lacking))}",
                place=self.columns.place(int(sources[lacking[0]].argmax())),
            )
        if found:
            self.notes.append(f"Covariates from the data: {listing(sources)}.")
        return found

    def _numeric(self, column: str) -> Floats:
        try:
            return self.columns.numbers(column)
        except InputError:
            values, errors = self.columns.lenient(column)
            if not errors:  # true and false
                return values
            label = self.columns.texts(column)[min(errors)]
            if np.isnan(values).all() and label[:1].isalpha():
                raise InputError(
                    f"the column '{column}' holds text, and the model uses it as a number. Compare it with "
                    f"a label, as in ({written(column)} == '{label}').",
                    place=self.columns.place(min(errors)),
                ) from None
            raise

    def with_levels(self, data: Dataset, column: str) -> Dataset:
        codes, labels = self._levels(column)
        return replace(data, levels={**data.levels, column: codes}, labels={**data.labels, column: labels})

    def record_labels(self, column: str, labels: Sequence[str]) -> None:
        """For labels that name results, so that a run with others counts as another."""
        self._record(f"the labels of {column}", labels)

    def _levels(self, given: str | list[Any]) -> tuple[Ints, list[str]]:
        """Of a column, or of the listed subjects: each row's number, and the labels as they appear."""
        name = given if isinstance(given, str) else "[subject]"
        if not self.table and not self.columns.has(name):
            raise InputError(f"with no file to take '{name}' from, list each row's label: [a, a, b, ...].")
        source = self.columns.source(name)
        labels = (
            self.table.labels(source) if self.table and isinstance(source, str) else self.columns.texts(name)
        )
        firsts, codes = distinct([np.array(labels, dtype=object)])
        if isinstance(given, str):
            self._record(given, codes)
        return codes, [labels[row] for row in firsts]


def _row_by_row(settings: SourceSettings) -> SourceSettings:
    """With a number of `subjects` to simulate written out as each row's subject and covariates."""
    if not isinstance(settings, DataSettings) or not settings.subjects or not settings.simulate:
        return settings
    subjects, rows = settings.subjects, settings.simulate
    if subjects * rows > MAX_STEPS:
        raise InputError(f"this is over {MAX_STEPS:,} rows. Ask for fewer.", ("data", "subjects"))
    covariates = dict(settings.covariates or {})
    for name, given in covariates.items():
        if isinstance(given, list) and len(given) != subjects * rows:
            if (len(given) == rows) == (len(given) == subjects):
                shorter = f", for each of a subject's {rows:,}, or for each subject" * (rows != subjects)
                message = f"list a value for each of all {subjects * rows:,} rows{shorter}."
                raise InputError(message, ("data", "covariates", name))
            covariates[name] = (
                given * subjects if len(given) == rows else [x for x in given for _ in range(rows)]
            )
    each_rows = np.repeat(np.arange(1, subjects + 1), rows).tolist()
    changes = {"simulate": subjects * rows, "subjects": None, "subject": each_rows}
    return settings.model_copy(update=changes | {"covariates": covariates or None})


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
