"""The series that a fit sees: read from a file, given in the config, or simulated."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec, expand_model
from glrsim.config.settings import validate
from glrsim.config.tables import checksum, read_table
from glrsim.errors import InputError, at_key, listing
from glrsim.model.build import build_model
from glrsim.model.definition import Model
from glrsim.model.simulation import Series, Simulator
from glrsim.streams import Stream

MAX_STEPS = 10_000_000


class DataSource:
    """`inputs` names model inputs whose values are wanted too; in a file they are columns."""

    def __init__(
        self,
        settings: DataSettings,
        model: Model,
        folder: Path,
        inputs: Sequence[str] = (),
        allow_missing: bool = False,
    ) -> None:
        self.settings = settings
        self.notes: list[str] = []
        self.checksums: dict[str, str] = {}
        self.lines: list[int] = []
        self.truth: Mapping[str, float] = {}
        self.source: Simulator | Series
        with at_key("data"):
            if settings.simulate is not None:
                self.source = self._simulator(model, inputs)
            elif settings.values is not None:
                if inputs:
                    raise InputError(
                        f"the estimator 'input' needs {listing(inputs)}. Give a file with such columns."
                    )
                self.source = Series(_numbers(settings.values, allow_missing))
            else:
                self.source = self._read(folder, inputs, allow_missing)

    def _simulator(self, model: Model, inputs: Sequence[str]) -> Simulator:
        if len(self) > MAX_STEPS:
            raise InputError(
                f"a series may have {MAX_STEPS:,} steps at most. Use 'replications'.", ("simulate",)
            )
        if self.settings.model is not None:
            with at_key("model"):
                model = build_model(validate(ModelSpec, expand_model(self.settings.model)))
        if absent := set(inputs) - {each.name for each in model.inputs}:
            raise InputError(
                f"the estimator 'input' needs an input named '{min(absent)}' here too.", ("model",)
            )
        if model.is_markov and model.initial is None:
            self.notes.append("The simulated model has no 'initial', so its first 'previous' is 0.")
        self.truth = model.parameters
        return Simulator(model)

    def _read(self, folder: Path, inputs: Sequence[str], allow_missing: bool) -> Series:
        with at_key("file"):
            table = read_table(self.settings, folder)
        with at_key("column"):
            output = table.numbers(self.settings.column, allow_missing=allow_missing)
        for name in inputs:
            if not table.has(name):
                raise InputError(
                    f"the estimator 'input' needs a column '{name}' with that input's values.", ("file",)
                )
        sample = Series(output, {name: table.numbers(name) for name in inputs})
        self.notes, self.lines = table.notes, table.lines
        name = (
            f"{self.settings.file}:{self.settings.column}"
            if self.settings.column
            else str(self.settings.file)
        )
        self.checksums = {name: checksum(output)}
        self.checksums |= {f"{self.settings.file}:{key}": checksum(x) for key, x in sample.inputs.items()}
        return sample

    def __len__(self) -> int:
        return self.settings.simulate or len(self.sample(Stream(0)).output)

    @property
    def is_one_data_set(self) -> bool:
        return self.settings.simulate is None or self.settings.seed is not None

    def sample(self, stream: Stream) -> Series:
        if isinstance(self.source, Series):
            return self.source
        seed = self.settings.seed
        return self.source.run(len(self), stream if seed is None else Stream(seed, ("data", 1)))

    def name_rows(self, rows: Ints) -> str:
        """Rows are counted from 0 here, and from 1 in the text."""
        plural = "s" * (len(rows) > 1)
        lines = (
            f" (line{plural} {listing(self.lines[row] for row in rows)} of {self.settings.file})"
            if self.lines
            else ""
        )
        return f"row{plural} {listing(rows + 1)}{lines}"


def _numbers(values: Sequence[object], allow_missing: bool) -> Floats:
    for index, value in enumerate(values):
        missing = value is None or (isinstance(value, float) and math.isnan(value))
        is_number = isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number or (missing and allow_missing)):
            raise InputError(f"{value!r} is not a finite number. Correct or remove it.", ("values", index))
    return np.array(values, dtype=float)
