"""`task: fit`: a model's parameters, from data."""

import time
from pathlib import Path

import numpy as np

from glrsim.config.forms import FORMS, Form
from glrsim.data.dataset import Dataset
from glrsim.data.options import NewRowSettings
from glrsim.data.reading import DataReader
from glrsim.data.stored import as_tables
from glrsim.errors import GlrsimError, InputError, LateRefusalError, NotApplicableError, RunError, at_key
from glrsim.inference.derived import Derived
from glrsim.inference.options import AutoSearch, Search, Stepping
from glrsim.inference.result import Fit
from glrsim.inference.robbins_monro import make_schedule, make_starts
from glrsim.likelihood.coarseness import GridCheck, grid_steps
from glrsim.likelihood.method import Method
from glrsim.likelihood.methods import method_for
from glrsim.likelihood.options import ChainFitSettings, FitSettings, NetworkFitSettings
from glrsim.likelihood.request import FitRequest, ProcessRequest
from glrsim.likelihood.series.atoms import on_atoms
from glrsim.models.chain.definition import TIME
from glrsim.models.process.definition import Process
from glrsim.prediction.base import Fitted, Forecaster
from glrsim.prediction.process import ProcessForecaster
from glrsim.prediction.rows import NewRows, read_new_rows
from glrsim.settings import EstimatorSettings, validate_choice
from glrsim.streams import Stream
from glrsim.tasks.base import (
    Columns,
    Outcome,
    Summary,
    Tables,
    Unit,
    UnitStreams,
    as_columns,
    columns,
    prepare_each,
    replicated,
)
from glrsim.tasks.fit_tables import (
    beside_bands,
    covariances,
    estimate_rows,
    loglik_row,
    summarise_fits,
    trajectories,
)
from glrsim.tasks.sources import panel_source, series_source


class FitTask:
    def __init__(
        self,
        settings: FitSettings | ChainFitSettings | NetworkFitSettings,
        folder: Path,
        reader: DataReader | None = None,
    ) -> None:
        """With a `reader`, the data come from it."""
        self.settings, self.folder, self.grid_steps = settings, folder, dict[int, float]()
        self.request: FitRequest
        try:
            self._prepare(reader, may_compact=True)
        except NotApplicableError:
            if not (hasattr(self, "request") and self.request.has_many_levels):
                raise
            self._prepare(reader, may_compact=False)
        self.derived = Derived(settings.derived, self.request.model, self.request.parameters)
        self.new_rows = settings.predict and self.read_new_rows(settings.predict, folder)
        self.checksums, self.notes = self.source.checksums, [*self.source.notes, *self.request.notes]
        if self.new_rows:
            self.checksums, self.notes = (
                {**self.checksums, **self.new_rows.checksums},
                [*self.notes, *self.new_rows.notes],
            )
        for label, plan in self.plans.items():
            self.notes += [
                f"{label}: {note}" for note in [plan.summary()] * (plan.settings.name == "auto") + plan.notes
            ]

    def _prepare(self, reader: DataReader | None, may_compact: bool) -> None:
        settings, checks_grids = self.settings, not reader
        if isinstance(settings, NetworkFitSettings):
            from glrsim.likelihood.network.method import NetworkRequest  # imports Numba, which is slow

            self.request = NetworkRequest(settings, self.folder)
            self.source = self.request.source
        elif isinstance(settings, ChainFitSettings):
            from glrsim.likelihood.chain.request import ChainRequest  # whose libraries are slow to load

            chain, self.source = panel_source(
                settings.model, settings.data, reader or DataReader(settings.data, self.folder)
            )
            self.request = ChainRequest(chain, self.source, settings)
        else:
            model, _, self.source = series_source(
                settings.model, settings.data, reader or DataReader(settings.data, self.folder), may_compact
            )
            if checks_grids and not self.source.draw:
                is_stated = [each is not None for each in settings.data.rounded or [None]]
                self.grid_steps = grid_steps(model, self.source.layout, is_stated * len(model.outputs))
                self.source.layout = on_atoms(model, self.source.layout)
            self.request = ProcessRequest(model, self.source, settings)
        self.box, form = (
            self.request.box,
            FORMS["posterior" if settings.has_prior else "fit", self.request.form],
        )
        self.plans = prepare_each(
            settings,
            form.estimators,
            lambda entry: method_for(
                self.request, entry, self._search(entry, form) if form.searches else AutoSearch()
            ),
        )

    @property
    def forecaster(self) -> type[Forecaster]:
        if isinstance(self.request, ProcessRequest):
            return ProcessForecaster
        from glrsim.prediction.chain import ChainForecaster  # whose libraries are slow to load

        return ChainForecaster

    def read_new_rows(self, wanted: NewRowSettings, folder: Path) -> NewRows:
        """Raises InputError."""
        if not self.source.is_one_data_set and (
            self.settings.replications > 1 or self.request.form == "chain"
        ):
            raise InputError(
                "predictions follow one data set. Give the simulated data a 'seed'.", ("predict",)
            )
        assert not isinstance(self.settings, NetworkFitSettings)
        needs = self.forecaster.needs(self.request.model)
        rows = read_new_rows(wanted, self.settings.data, self.source.layout, needs, folder)
        self.forecaster.require_possible(self.request, rows.data)
        return rows

    def _search(self, entry: EstimatorSettings, form: Form) -> Search:
        with at_key("sa"):
            search = validate_choice(
                form.searches, getattr(entry, "sa", None) or self.settings.sa or "auto", "method", "method"
            )
            if isinstance(search, Stepping):
                make_schedule(search, self.box)
                make_starts(search.starts, self.box, Stream(0))
        return search

    def units(self) -> list[Unit]:
        return replicated(self.plans, self.settings.replications)

    def grid_checks(self, plan: Method, data: Dataset, stream: Stream) -> list[GridCheck]:
        steps = self.grid_steps if plan.explains_output else {}
        return [GridCheck(plan, data, *each, stream.child("grid")) for each in steps.items()]

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        plan, data, began = self.plans[unit.estimator], self.source.sample(streams.data), time.perf_counter()
        grids = self.grid_checks(plan, data, streams.own)
        try:
            fit = plan.fit_with_intervals(data, streams.own)
        except RunError:
            for cause in filter(None, (grid.why_unfitted() for grid in grids)):
                raise LateRefusalError(cause, ("data",)) from None
            raise
        shared = {
            "seconds": time.perf_counter() - began,
            "converged": fit.converged,
            "samples": fit.samples,
            "observations": self.request.count(data),
        }
        for cause in filter(None, (grid.why_moved(fit) for grid in grids)):
            raise LateRefusalError(cause, ("data",))
        rows = estimate_rows(fit, self.box.names, self.settings.level, self.source.truth, shared)
        derived = self.derived.of(fit, self.settings.level, self.settings.intervals == "auto")
        truth = self.derived.true_values(self.source.truth)
        rows += estimate_rows(
            derived, list(self.derived.exprs), self.settings.level, truth, shared, "derived"
        )
        if plan.has_loglik:
            rows.append(
                loglik_row(fit, self.request.checksum(data) if plan.explains_output else None, shared)
            )
        tables = {"replications": columns(rows), "trajectories": trajectories(fit, self.box.names)}
        tables |= {name: as_columns(table) for name, table in fit.tables.items()}
        covariance = np.full((len(fit.estimate),) * 2, np.nan)
        if fit.covariance is not None:
            tables["covariance"] = covariances(fit.covariance, self.box.names)
            covariance = fit.covariance + np.diag(np.nan_to_num(fit.mc_error) ** 2)
        fitted = Fitted(data, fit.estimate, covariance, fit.converged and plan.follows_likelihood)
        shown = self.after(unit, fit, fitted, streams)
        return Outcome(tables | shown.tables, fit.warnings + derived.warnings + shown.warnings)

    def after(self, unit: Unit, fit: Fit, fitted: Fitted, streams: UnitStreams) -> Outcome:
        """The checks, the rows and the predictions, which only the first replication gets."""
        if unit.replication > 1:
            return Outcome({})
        plan, data = self.plans[unit.estimator], fitted.data
        shown = plan.diagnose(data, fit, streams.own.child("diagnostics"))
        tables, warnings = (
            {name: as_columns(table) for name, table in shown.tables.items()},
            [*shown.warnings],
        )
        if self.request.form != "network" and (
            self.source.is_one_data_set or self.settings.replications == 1
        ):
            tables |= self._kept(data, streams.data.child("kept"))
        if "fitted" in tables:
            tables["fitted"] |= beside_bands(
                tables["fitted"], data, self.forecaster.needs(self.request.model).is_linked
            )
        if self.new_rows:
            forecaster = self.forecaster(plan, fitted)
            try:
                predictions = forecaster.predict(
                    self.new_rows, self.settings.level, streams.own.child("predict")
                )
                tables["predictions"] = as_columns(predictions)
            except GlrsimError as error:  # which must not cost the fit
                warnings.append(f"there are no predictions, as {error.message}")
            warnings += forecaster.warnings
        return Outcome(tables, warnings)

    def _kept(self, data: Dataset, stream: Stream) -> dict[str, Columns]:
        """What is needed, beside the config and the estimates, to take the fit up again."""
        model, request = self.request.model, self.request
        is_near = isinstance(model, Process) and request.form == "expression" and TIME not in model.covariates
        is_near &= not self.settings.has_prior  # whose updates need all the rows
        is_apart = is_near and not self.forecaster.needs(model).is_linked
        tables = as_tables(data, "none" if is_apart else "near" if is_near else "far", stream)
        levels = {x for each in model.groups for x in each.elements}
        values = columns({"parameter": x, "value": y} for x, y in model.parameters.items() if x not in levels)
        return {name: as_columns(table) for name, table in tables.items()} | {"model_values": values}

    def summarise(self, tables: Tables) -> Summary:
        return summarise_fits(tables, one_data_set=self.source.is_one_data_set, level=self.settings.level)

    def explain(self, latex: bool) -> str:
        heading = (
            f"Fit to {self.request.count(self.source.layout):,} {self.request.noun.removeprefix('usable ')}:"
        )
        lines = [*self.request.describe(latex), "", heading, *self.box.describe()]
        if self.settings.intervals == "bootstrap":
            lines.append(f"  Each fit is repeated on {self.settings.resamples:,} simulated data sets.")
        for label, plan in self.plans.items():
            lines += ["", f"Estimator {label}: {plan.summary()}", *plan.explain(latex)]
        return "\n".join(lines)
