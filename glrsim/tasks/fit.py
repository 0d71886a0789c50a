"""`task: fit` for independent and Markov observations."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config import fit as schema
from glrsim.config.parameters import make_box
from glrsim.config.settings import (
    EstimatorSettings,
    estimator_entries,
    validate,
    validate_choice,
    validate_estimators,
)
from glrsim.errors import InputError, Key, RunError, at_key
from glrsim.estimator.input_likelihood import inputs_to_observe
from glrsim.estimator.likelihood import Parameters
from glrsim.fitting.auto import ImpossibleRowsError
from glrsim.model.build import build_model
from glrsim.model.domain import undefined_because
from glrsim.model.expressions import symbol
from glrsim.model.printing import describe_model
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, replicated
from glrsim.tasks.data import DataSource
from glrsim.tasks.fit_explanation import explain_method, why
from glrsim.tasks.fit_methods import Method, Target
from glrsim.tasks.fit_tables import fit_outcome, summarise_fits
from glrsim.tasks.observations import RowModel, refuse_without_smooth_likelihood
from glrsim.tasks.searches import make_schedule, make_starts


class FitTask:
    settings = schema.FitSettings
    estimators = schema.ESTIMATORS

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.FitSettings, config)
        with at_key("model"):
            self.model = model = build_model(settings.model)
        box = make_box(settings.fit, model.parameters)
        self.row_model = RowModel(model, [symbol(name) for name in box.names])
        free = np.array([list(model.parameters).index(name) for name in box.names])
        self.target = Target(self.row_model.observation, Parameters(model.values, free), box, settings.errors)
        entries = validate_estimators(schema.ESTIMATORS, settings.estimator)
        keys = dict(zip(entries, (key for key, _ in estimator_entries(settings.estimator)), strict=True))
        searches = {label: self._search(entry, keys[label]) for label, entry in entries.items()}
        self.data = DataSource(settings.data, model, folder, self._observed_inputs(entries, keys))
        if self.row_count <= len(box.names):
            raise InputError(
                f"{self.row_count} usable observations cannot fit {len(box.names)} parameters. Give more.",
                ("data",),
            )
        refuse_without_smooth_likelihood(self.target.observation, self.target.wrt)
        context = self._typical_context()
        if reason := undefined_because(
            self.target.observation, self.target.parameters.at(box.start), context
        ):
            raise InputError(f"at the start, {reason}. Change the model or the start.", ("fit",))
        self.methods = {}
        for label, entry in entries.items():
            with at_key(*keys[label]):
                self.methods[label] = Method(entry, searches[label], self.target, context)

    def _search(self, entry: EstimatorSettings, key: Key) -> schema.AutoSearch | schema.RobbinsMonro:
        own = getattr(entry, "sa", None)
        with at_key(*(key if own else ()), "sa"):
            search = validate_choice(schema.SEARCHES, own or self.config.sa or "auto", "method", "method")
            if isinstance(search, schema.RobbinsMonro):
                make_schedule(search, self.target.box)
                make_starts(search.starts, self.target.box, Stream(0))
        return search

    def _observed_inputs(
        self, entries: Mapping[str, EstimatorSettings], keys: Mapping[str, Key]
    ) -> list[str]:
        for label, entry in entries.items():
            if isinstance(entry, schema.InputMle):
                with at_key(*keys[label]):
                    return inputs_to_observe(self.target.observation, self.target.wrt)
        return []

    def _typical_context(self) -> Floats:
        if not self.model.is_markov:
            return np.zeros((0, 1))
        with at_key("data"):
            return self.row_model.rows(self.data.sample(Stream(0)).output).context

    @property
    def row_count(self) -> int:
        return len(self.data) - self.row_model.skipped

    @property
    def checksums(self) -> dict[str, str]:
        return self.data.checksums

    @property
    def notes(self) -> list[str]:
        conditioned = [
            "The fit conditions on the first row, as the model fixes no 'initial'."
        ] * self.row_model.skipped
        chosen = [
            f"{label}: {why(method)}"
            for label, method in self.methods.items()
            if method.settings.name == "auto"
        ]
        return [*self.data.notes, *conditioned, *chosen]

    def units(self) -> list[Unit]:
        return replicated(self.methods, self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        sample, skipped, target = self.data.sample(streams.data), self.row_model.skipped, self.target
        rows = self.row_model.rows(sample.output)

        def name_rows(indices: Ints) -> str:
            return self.data.name_rows(indices + skipped)

        began = time.perf_counter()
        inputs = {name: values[skipped:] for name, values in sample.inputs.items()}
        try:
            fit = self.methods[unit.estimator].fit(rows, inputs, name_rows, streams.own)
        except ImpossibleRowsError as error:
            raise RunError(
                f"the density is zero or undefined for {name_rows(error.rows)} at every parameter "
                "value tried. "
                "Check those values against what the model can produce, or change the start or the bounds."
            ) from None
        seconds = time.perf_counter() - began
        if reason := undefined_because(target.observation, target.parameters.at(fit.estimate), rows.context):
            raise RunError(f"at the estimate, {reason}. Narrow the bounds to where the model is defined.")
        return fit_outcome(
            fit,
            target.box.names,
            observations=len(rows),
            seconds=seconds,
            level=self.config.level,
            truth=self.data.truth,
        )

    def summarise(self, tables: Tables) -> Summary:
        return summarise_fits(tables, one_data_set=self.data.is_one_data_set, level=self.config.level)

    def explain(self, latex: bool) -> str:
        box = self.target.box
        lines = [*describe_model(self.model, latex), "", f"Fit to {self.row_count:,} observations:"]
        for name, start, low, high in zip(box.names, box.start, box.low, box.high, strict=True):
            lines.append(f"  {name} from {start:g}, within [{low:g}, {high:g}]")
        for label, method in self.methods.items():
            lines += ["", *explain_method(label, method, latex)]
        return "\n".join(lines)
