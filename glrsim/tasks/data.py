"""A model and the series that it is fitted to: read from a file, given in the config, or simulated."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec, expand_model
from glrsim.config.settings import validate
from glrsim.data.files.tables import checksum, read_table
from glrsim.errors import InputError, at_key, listing
from glrsim.model.build import build_model
from glrsim.model.simulation import Series, Simulator
from glrsim.model.syntax import is_name
from glrsim.streams import Stream

MAX_STEPS = 10_000_000


class DataSource:
    """Builds the model too, as the data decide which covariates it may name."""

    def __init__(
        self, spec: ModelSpec, settings: DataSettings, folder: Path, allow_missing: bool = False
    ) -> None:
        self.settings = settings
        self.notes: list[str] = []
        self.checksums: dict[str, str] = {}
        self.lines: list[int] = []
        self.simulator: Simulator | None = None
        with at_key("data", "file"):
            self.table = None if settings.file is None else read_table(settings, folder)
        with at_key("model"):
            self.model = build_model(spec, self._covariates_on_offer())
        with at_key("data"):
            if settings.simulate is None:
                output = self._output(allow_missing)
            else:
                self.simulator, output = self._simulator(), np.zeros(settings.simulate)
            models = [self.model, self.simulator.model] if self.simulator else [self.model]
            names = dict.fromkeys(each.name for model in models for each in model.covariates)
            covariates = {name: self._covariate(name, len(output)) for name in names}
            self.given = Series(output, covariates=covariates, subjects=self._subjects(len(output)))
        if self.table:
            self.notes, self.lines = self.table.notes, self.table.lines
            self._record(listing(settings.output_columns), self.given.output)
        if names:
            self.notes.append(f"Covariates from the data: {listing(names)}.")

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "table": None}  # a worker needs the numbers, and not the file's text

    def _covariates_on_offer(self) -> list[str]:
        if self.settings.covariates is not None or not self.table:
            return list(self.settings.covariates or ())
        taken = {
            str(name).strip().casefold() for name in (*self.settings.output_columns, self.settings.subject)
        }
        names = (
            name
            for name in self.table.columns
            if name.casefold() not in taken and len(self.table.columns) > 1
        )
        return [name for column in names for name in (column.lower(), column) if is_name(name)]

    def _record(self, column: str, values: Floats | Ints) -> None:
        self.checksums[f"{self.settings.file}:{column}" if column else str(self.settings.file)] = checksum(
            values
        )

    def _output(self, allow_missing: bool) -> Floats:
        settings, wanted = self.settings, len(self.model.outputs)
        if self.table:
            with at_key("columns" if settings.columns else "column"):
                names: Sequence[str | None] = settings.output_columns or (None,)
                columns = [self.table.numbers(name, allow_missing=allow_missing) for name in names]
        else:
            with at_key("values"):
                columns = _columns(settings.values or [], allow_missing)
        if len(columns) != wanted:
            remedy = (
                "List one for each under 'columns'." if self.table else "Give each row one value for each."
            )
            raise InputError(
                f"the model has {wanted} output{'s' * (wanted > 1)} and the data {len(columns)}. {remedy}"
            )
        return columns[0] if wanted == 1 else np.transpose(columns)

    def _simulator(self) -> Simulator:
        settings, model = self.settings, self.model
        if (settings.simulate or 0) > MAX_STEPS:
            raise InputError(
                f"a series may have {MAX_STEPS:,} steps at most. Use 'replications'.", ("simulate",)
            )
        if settings.model is not None:
            with at_key("model"):
                model = build_model(
                    validate(ModelSpec, expand_model(settings.model)), self._covariates_on_offer()
                )
                if len(model.outputs) != len(self.model.outputs):
                    raise InputError("this model and the fitted one need the same number of outputs.")
        if model.is_markov and model.initial is None:
            self.notes.append("The simulated model has no 'initial', so its first 'previous' is 0.")
        return Simulator(model)

    def _covariate(self, name: str, count: int) -> Floats:
        given = (self.settings.covariates or {}).get(name, name)
        with at_key("covariates", name):
            if not isinstance(given, str):
                return _one_per_row(_numbers(given, False), count)
            if not self.table:
                raise InputError("with no file to take a column from, list the values: 'name: [1, 2, ...]'.")
            values = self.table.numbers(given)
        self._record(given, values)
        return values

    def _subjects(self, count: int) -> Ints | None:
        given = self.settings.subject
        if given is None:
            return None
        with at_key("subject"):
            if isinstance(given, str) and not self.table:
                raise InputError(
                    "with no file to take a column from, list each row's subject: [a, a, b, ...]."
                )
            labels = (
                self.table.labels(given) if self.table and isinstance(given, str) else list(map(str, given))
            )
            numbers: dict[str, int] = {}
            subjects = _one_per_row(
                np.array([numbers.setdefault(label, len(numbers)) for label in labels]), count
            )
        if isinstance(given, str):
            self._record(given, subjects)
        return subjects

    def observe_inputs(self, names: Sequence[str]) -> None:
        """Have each series hold these inputs' values too. In a file they are columns."""
        for name in names:
            if self.simulator and name not in (each.name for each in self.simulator.model.inputs):
                raise InputError(
                    f"the estimator 'input' needs an input named '{name}' here too.", ("data", "model")
                )
            if self.simulator:
                continue
            if not self.table or not self.table.has(name):
                raise InputError(
                    f"the estimator 'input' needs a column '{name}' with that input's values.", ("data",)
                )
            self.given = replace(self.given, inputs={**self.given.inputs, name: self.table.numbers(name)})
            self._record(name, self.given.inputs[name])

    def __len__(self) -> int:
        return len(self.given.output)

    @property
    def truth(self) -> Mapping[str, float]:
        """The parameter values that simulated data are drawn with."""
        return self.simulator.model.parameters if self.simulator else {}

    @property
    def is_one_data_set(self) -> bool:
        return self.simulator is None or self.settings.seed is not None

    def sample(self, stream: Stream) -> Series:
        if self.simulator is None:
            return self.given
        seed = self.settings.seed
        return self.simulator.fill(self.given, stream if seed is None else Stream(seed, ("data", 1)))

    def name_rows(self, rows: Ints) -> str:
        """Rows are counted from 0 here, and from 1 in the text."""
        plural, file = "s" * (len(rows) > 1), self.settings.file
        lines = f" (line{plural} {listing(self.lines[row] for row in rows)} of {file})" if self.lines else ""
        return f"row{plural} {listing(rows + 1)}{lines}"


def series_checksum(series: Series) -> str:
    """Of what a likelihood explains, which two fits must share to be compared."""
    return checksum(series.output)


def _one_per_row(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) != count:
        raise InputError(f"there are {len(values):,} values for {count:,} rows. Give one for each row.")
    return values


def _columns(rows: Sequence[object], allow_missing: bool) -> list[Floats]:
    if not rows or not isinstance(rows[0], list | tuple):
        return [_numbers(rows, allow_missing)]
    for index, row in enumerate(rows):
        if not isinstance(row, list | tuple) or len(row) != len(rows[0]):
            raise InputError(f"expected {len(rows[0])} numbers, as in the first row.", (index,))
    return [_numbers(column, allow_missing) for column in zip(*rows, strict=True)]


def _numbers(values: Sequence[object], allow_missing: bool) -> Floats:
    for index, value in enumerate(values):
        missing = value is None or (isinstance(value, float) and math.isnan(value))
        is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number or (missing and allow_missing)):
            raise InputError(f"{value!r} is not a finite number. Correct or remove it.", (index,))
    return np.array(values, dtype=float)
