"""Fits of a model whose state the data determine, as in GARCH."""

from collections.abc import Sequence

import numpy as np

from glrsim.data.dataset import Dataset
from glrsim.derive.recursion import StructureError
from glrsim.errors import InputError, NotApplicableError, RunError
from glrsim.fitting.plan import Diagnosis
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.exact import ExactPlan, filtered_table, names_of, row_tables
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.recursive import RecursiveLikelihood
from glrsim.likelihood.series.row_law import RowLaw, covariates, independent_rows
from glrsim.model.domain import undefined_because
from glrsim.model.process import symbols_in
from glrsim.streams import Stream


class RecursivePlan(ExactPlan):
    method = "a recursion"

    def _derive(self) -> None:
        dynamics = self.dynamics
        if dynamics.hidden:
            gaps = np.unique(np.concatenate(self.rung.gaps))
            is_cause = len(gaps) and dynamics.hidden.keys() & {*dynamics.model.previous}
            after = f" after the empty or inexact {self.rung.typical.name_rows(gaps)}" if is_cause else ""
            raise StructureError(f"the data do not determine {names_of(dynamics.hidden)}{after}")
        if not dynamics.inputs:
            raise NotApplicableError(
                "the output uses no input, so it has no density. Add a noise term.", ("model", "output")
            )

    def _law(self, series: KnownSeries) -> RowLaw:
        return RowLaw(self.dynamics.outputs, self.dynamics.inputs, series, self.parameters)

    def _check(self, series: KnownSeries) -> None:
        if reason := self._undefined_because(series, self.parameters.values):
            raise InputError(f"at the start, {reason}. Change the model or the start.", ("fit",))
        self._check_laws([self._law(series)], series)

    def _undefined_because(self, series: KnownSeries, values: np.ndarray) -> str | None:
        model, names = independent_rows(self.dynamics, self.dynamics.outputs, self.dynamics.inputs)
        rows = series.explained(covariates(names, series(values)))
        return undefined_because(model.observation, values, model.rows(rows).context)

    def _likelihoods(self, series: KnownSeries) -> Sequence[RecursiveLikelihood]:
        law = self._law(series)
        return [
            RecursiveLikelihood(law, each, series, self.parameters)
            for each in law.ways.likelihoods(self.is_adaptive)
        ]

    def fit_with_intervals(self, data: Dataset, stream: Stream) -> Fit:
        fit = super().fit_with_intervals(data, stream)
        if self.is_sampled and (
            reason := self._undefined_because(self._series(data), self.parameters.at(fit.estimate))
        ):
            raise RunError(f"at the estimate, {reason}. Narrow the bounds to where the model is defined.")
        return fit

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        dynamics, series, values = self.dynamics, self._series(data), self.parameters.at(fit.estimate)
        known, (model, names) = series(values), independent_rows(dynamics, dynamics.outputs, dynamics.inputs)
        shown = {
            x: own
            for x, own in dynamics.shown.items()
            if symbols_in(own) <= {*known.parameters, *known.columns}
        }
        bands = {
            name: [value] * 3 for name, value in zip(shown, known.evaluate(list(shown.values())), strict=True)
        }
        tables = row_tables(model, values, series.explained(covariates(names, known)), series, stream).tables
        return Diagnosis(filtered_table(series, bands) | tables)

    def summary(self) -> str:
        cause = "the data determine all that is carried from row to row"
        return f"{cause}, so a recursion gives it. {self._row_law_summary()}"
