"""`task: fit`: a model's parameters, from data."""

import time
from pathlib import Path

import numpy as np

from glrsim.config.forms import FORMS, Form
from glrsim.errors import LateRefusalError, RunError, at_key
from glrsim.fitting.coarseness import GridCheck, grid_steps
from glrsim.fitting.options import Search, Stepping, make_box
from glrsim.fitting.plan import Diagnosis, FitRequest
from glrsim.fitting.robbins_monro import make_schedule, make_starts
from glrsim.fitting.rungs import rung_for
from glrsim.likelihood.base import Parameters
from glrsim.likelihood.options import ChainFitSettings, FitSettings
from glrsim.likelihood.series.atoms import on_atoms
from glrsim.model.process import Model
from glrsim.settings import EstimatorSettings, validate_choice
from glrsim.streams import Stream
from glrsim.tasks.base import (
    Outcome,
    Summary,
    Tables,
    Unit,
    UnitStreams,
    as_lists,
    columns,
    prepare_each,
    replicated,
)
from glrsim.tasks.fit_tables import covariances, estimate_rows, loglik_row, summarise_fits, trajectories
from glrsim.tasks.sources import panel_source, series_source


class FitTask:
    def __init__(self, settings: FitSettings | ChainFitSettings, folder: Path) -> None:
        self.settings = settings
        model: Model
        self.grid_steps = dict[int, float]()
        if isinstance(settings, ChainFitSettings):
            model, self.source = panel_source(settings.model, settings.data, folder)
        else:
            model, _, self.source = series_source(settings.model, settings.data, folder)
            if not self.source.draw:
                is_stated = [each is not None for each in settings.data.rounded or [None]]
                self.grid_steps = grid_steps(model, self.source.layout, is_stated * len(model.outputs))
                self.source.layout = on_atoms(model, self.source.layout)
        box = make_box(settings.fit, model.parameters)
        free = np.array([list(model.parameters).index(name) for name in box.names])
        parameters = Parameters(model.parameter_symbols, model.values, free)
        self.rung = rung_for(model, FitRequest(parameters, box, self.source, settings))
        self.box, form = self.rung.request.box, FORMS["fit", self.rung.form]
        self.plans = prepare_each(
            settings, form.estimators, lambda entry: self.rung.prepare(entry, self._search(entry, form))
        )
        self.checksums, self.notes = self.source.checksums, [*self.source.notes, *self.rung.notes]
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
            "observations": self.rung.count(data),
        }
        for cause in filter(None, (grid.why_moved(fit) for grid in grids)):
            raise LateRefusalError(cause, ("data",))
        rows = estimate_rows(fit, self.box.names, self.settings.level, self.source.truth, shared)
        if plan.has_loglik:
            rows.append(loglik_row(fit, self.rung.checksum(data) if plan.explains_output else None, shared))
        shown = (
            plan.diagnose(data, fit, streams.own.child("diagnostics"))
            if unit.replication == 1
            else Diagnosis({})
        )
        further = {name: as_lists(table) for name, table in (shown.tables | fit.tables).items()}
        tables = {"replications": columns(rows), "trajectories": trajectories(fit, self.box.names), **further}
        if fit.covariance is not None:
            tables["covariance"] = covariances(fit.covariance, self.box.names)
        return Outcome(tables, fit.warnings + shown.warnings)

    def summarise(self, tables: Tables) -> Summary:
        return summarise_fits(tables, one_data_set=self.source.is_one_data_set, level=self.settings.level)

    def explain(self, latex: bool) -> str:
        heading = f"Fit to {self.rung.count(self.source.layout):,} {self.rung.noun.removeprefix('usable ')}:"
        lines = [*self.rung.describe(latex), "", heading, *self.box.describe()]
        if self.settings.intervals == "bootstrap":
            lines.append(f"  Each fit is repeated on {self.settings.resamples:,} simulated data sets.")
        for label, plan in self.plans.items():
            lines += ["", f"Estimator {label}: {plan.summary()}", *plan.explain(latex)]
        return "\n".join(lines)
