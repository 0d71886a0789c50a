"""What the fits of independent, Markov and hidden Markov series share."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config import fit as schema
from glrsim.config.parameters import make_box
from glrsim.config.settings import (
    EstimatorSettings,
    validate,
    validate_choice,
    validate_estimators,
)
from glrsim.errors import InputError, Key, at_key
from glrsim.fitting.intervals import with_bootstrap_intervals, with_profile_intervals
from glrsim.fitting.result import Fit
from glrsim.likelihood.base import Parameters
from glrsim.model.printing import describe_model
from glrsim.model.simulation import Series, Simulator
from glrsim.streams import Stream
from glrsim.tasks.base import Outcome, Summary, Tables, Unit, UnitStreams, replicated
from glrsim.tasks.data import DataSource, series_checksum
from glrsim.tasks.fit_tables import fit_outcome, summarise_fits
from glrsim.tasks.searches import make_schedule, make_starts


class SeriesFit(ABC):
    settings = schema.FitSettings
    estimators: ClassVar[Mapping[str, type[EstimatorSettings]]]
    searches: ClassVar[Mapping[str, type[schema.Search]]]
    allows_missing: ClassVar[bool] = False

    def __init__(self, config: Mapping[str, Any], folder: Path) -> None:
        self.config = settings = validate(schema.FitSettings, config)
        self.data = DataSource(settings.model, settings.data, folder, self.allows_missing)
        self.model = model = self.data.model
        self.box = make_box(settings.fit, model.parameters)
        free = np.array([list(model.parameters).index(name) for name in self.box.names])
        self.parameters = Parameters(model.values, free)
        self.stepped = self.data.given.stepped(model)
        self.row_count = int(np.sum(~np.isnan(self.data.given.columns[0, self.stepped])))
        self.entries, self.keys = validate_estimators(self.estimators, settings.estimator)
        self.search_of = {
            label: self._search(entry, self.keys[label]) for label, entry in self.entries.items()
        }

    def _search(self, entry: EstimatorSettings, key: Key) -> schema.Search:
        own = getattr(entry, "sa", None)
        with at_key(*(key if own else ()), "sa"):
            search = validate_choice(self.searches, own or self.config.sa or "auto", "method", "method")
            if isinstance(search, schema.Stepping):
                make_schedule(search, self.box)
                make_starts(search.starts, self.box, Stream(0))
        return search

    def require_enough_rows(self) -> None:
        if self.row_count <= len(self.box.names):
            counts = f"{self.row_count} usable observations cannot fit {len(self.box.names)} parameters"
            raise InputError(f"{counts}. Give more.", ("data",))

    def name_rows(self, steps: Ints) -> str:
        return self.data.name_rows(self.stepped[steps])

    @property
    def notes(self) -> list[str]:
        notes = list(self.data.notes)
        if self.model.conditions_on_first_row:
            first = "the first row" if self.data.given.subjects is None else "each subject's first row"
            notes.append(f"The fit conditions on {first}, as the model fixes no 'initial'.")
        return notes + [
            f"{label}: {self.why(label)}" for label, entry in self.entries.items() if entry.name == "auto"
        ]

    @abstractmethod
    def why(self, label: str) -> str:
        """One sentence on how the likelihood is estimated."""

    @abstractmethod
    def fit(self, label: str, series: Series, stream: Stream) -> Fit: ...

    @abstractmethod
    def refit(self, label: str, series: Series, near: Floats, stream: Stream) -> Floats:
        """The estimate alone, to a tenth of its standard error."""

    @abstractmethod
    def diagnose(self, label: str, series: Series, theta: Floats, stream: Stream) -> Outcome:
        """Tables that show the fitted model beside the data."""

    @abstractmethod
    def explain_estimator(self, label: str, latex: bool) -> Iterator[str]: ...

    @property
    def checksums(self) -> dict[str, str]:
        return self.data.checksums

    def units(self) -> list[Unit]:
        return replicated(self.entries, self.config.replications)

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        label, series, began = unit.estimator, self.data.sample(streams.data), time.perf_counter()
        fit = self._with_intervals(
            self.fit(label, series, streams.own), label, series, streams.own.child("intervals")
        )
        explains_output = not isinstance(self.entries[label], schema.InputMle)
        outcome = fit_outcome(
            fit,
            self.box.names,
            observations=self.row_count,
            seconds=time.perf_counter() - began,
            level=self.config.level,
            truth=self.data.truth,
            data_checksum=series_checksum(series) if explains_output else None,
        )
        if unit.replication > 1:
            return outcome
        shown = self.diagnose(label, series, fit.estimate, streams.own.child("diagnostics"))
        return Outcome({**outcome.tables, **shown.tables}, outcome.warnings + shown.warnings)

    def _with_intervals(self, fit: Fit, label: str, series: Series, stream: Stream) -> Fit:
        settings = self.config
        if settings.intervals == "profile":
            return with_profile_intervals(fit, self.box, settings.level)
        if settings.intervals == "wald":
            return fit
        fitted = dict(zip(self.model.parameters, self.parameters.at(fit.estimate), strict=True))
        simulator = Simulator(replace(self.model, parameters=fitted))

        def refit(number: int) -> Floats:
            resampled = simulator.like(series, stream.child("data", number))
            return self.refit(label, resampled, fit.estimate, stream.child("fit", number))

        return with_bootstrap_intervals(fit, refit, settings.resamples, settings.level)

    def summarise(self, tables: Tables) -> Summary:
        return summarise_fits(tables, one_data_set=self.data.is_one_data_set, level=self.config.level)

    def explain(self, latex: bool) -> str:
        lines = [*describe_model(self.model, latex), "", f"Fit to {self.row_count:,} observations:"]
        lines += self.box.describe()
        if self.config.intervals == "bootstrap":
            lines.append(f"  Each fit is repeated on {self.config.resamples:,} simulated data sets.")
        for label in self.entries:
            lines += ["", *self.explain_estimator(label, latex)]
        return "\n".join(lines)
