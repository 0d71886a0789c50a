"""`task: fit`: a model's parameters, from data."""

import time
from pathlib import Path

from glrsim.config.forms import FORMS, Form
from glrsim.errors import LateRefusalError, RunError, at_key
from glrsim.inference.options import Search, Stepping
from glrsim.inference.robbins_monro import make_schedule, make_starts
from glrsim.likelihood.coarseness import GridCheck, grid_steps
from glrsim.likelihood.method import Diagnosis
from glrsim.likelihood.methods import method_for
from glrsim.likelihood.options import ChainFitSettings, FitSettings
from glrsim.likelihood.request import FitRequest, ProcessRequest
from glrsim.likelihood.series.atoms import on_atoms
from glrsim.settings import EstimatorSettings, validate_choice
from glrsim.streams import Stream
from glrsim.tasks.base import (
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
from glrsim.tasks.fit_tables import covariances, estimate_rows, loglik_row, summarise_fits, trajectories
from glrsim.tasks.sources import panel_source, series_source


class FitTask:
    def __init__(self, settings: FitSettings | ChainFitSettings, folder: Path) -> None:
        self.settings = settings
        self.request: FitRequest
        self.grid_steps = dict[int, float]()
        if isinstance(settings, ChainFitSettings):
            from glrsim.likelihood.chain.request import ChainRequest  # whose libraries are slow to load

            chain, self.source = panel_source(settings.model, settings.data, folder)
            self.request = ChainRequest(chain, self.source, settings)
        else:
            model, _, self.source = series_source(settings.model, settings.data, folder)
            if not self.source.draw:
                is_stated = [each is not None for each in settings.data.rounded or [None]]
                self.grid_steps = grid_steps(model, self.source.layout, is_stated * len(model.outputs))
                self.source.layout = on_atoms(model, self.source.layout)
            self.request = ProcessRequest(model, self.source, settings)
        self.box, form = self.request.box, FORMS["fit", self.request.form]
        self.plans = prepare_each(
            settings,
            form.estimators,
            lambda entry: method_for(self.request, entry, self._search(entry, form)),
        )
        self.checksums, self.notes = self.source.checksums, [*self.source.notes, *self.request.notes]
        for label, plan in self.plans.items():
            self.notes += [
                f"{label}: {note}" for note in [plan.summary()] * (plan.settings.name == "auto") + plan.notes
            ]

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

    def run(self, unit: Unit, streams: UnitStreams) -> Outcome:
        plan, data, began = self.plans[unit.estimator], self.source.sample(streams.data), time.perf_counter()
        steps = self.grid_steps if plan.explains_output else {}
        grids = [GridCheck(plan, data, *each, streams.own.child("grid")) for each in steps.items()]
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
        if plan.has_loglik:
            rows.append(
                loglik_row(fit, self.request.checksum(data) if plan.explains_output else None, shared)
            )
        shown = (
            plan.diagnose(data, fit, streams.own.child("diagnostics"))
            if unit.replication == 1
            else Diagnosis({})
        )
        further = {name: as_columns(table) for name, table in (shown.tables | fit.tables).items()}
        tables = {"replications": columns(rows), "trajectories": trajectories(fit, self.box.names), **further}
        if fit.covariance is not None:
            tables["covariance"] = covariances(fit.covariance, self.box.names)
        return Outcome(tables, fit.warnings + shown.warnings)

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
