"""Fits of a model whose state the data determine, as in GARCH."""

from collections.abc import Callable, Sequence

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import Refusal
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.inference.result import Fit
from glrsim.likelihood.method import NARROW_THE_BOUNDS, Diagnosis, bad_start, no_noise
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.method import SeriesMethod, filtered_table, known_states, names_of, row_tables
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.likelihood.series.row_law import RowLaw, covariates, independent_rows
from glrsim.models.process.observation import undefined_because
from glrsim.streams import Stream


class RecursiveLikelihood(SeriesLikelihood):
    """The recursion gives each row's state, and `rows`, one of the law's likelihoods, its density."""

    def __init__(self, law: RowLaw, rows: Likelihood, series: KnownSeries, parameters: Parameters) -> None:
        self.law, self.rows, self.series, self.parameters = law, rows, series, parameters
        self.rough, self.cost = law.rough(rows), rows.cost
        self.is_exact, self.is_smooth = rows.is_exact, rows.is_smooth

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        by_row = self.rows.objective(samples, stream, groups)

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            known = self.series(self.parameters.at(theta), gradient)
            return self.law.evaluate(by_row, known, gradient).weighted(self.series.weights)

        def totals(theta: Floats, gradient: bool = True) -> RowEstimates:
            known, weights = self.series(self.parameters.at(theta), gradient), self.series.weights
            found = self.law.unchained(by_row, known, gradient)
            loglik = found.loglik if weights is None else float(found.log_density @ weights)
            return RowEstimates.total(
                loglik, self.law.summed(found.scores, weights, known) if gradient else np.empty(0)
            )

        if self.is_exact:
            evaluate.totals = totals  # type: ignore[attr-defined]
        return evaluate


class Recursion(SeriesMethod):
    name = "a recursion"

    def _derive(self) -> Refusal | None:
        dynamics = self.dynamics
        if dynamics.hidden:
            gaps = np.unique(np.concatenate(self.request.gaps()))
            is_cause = len(gaps) and dynamics.hidden.keys() & {*dynamics.model.previous}
            after = f" after the empty or inexact {self.request.typical.name_rows(gaps)}" if is_cause else ""
            return Refusal(f"the data do not determine {names_of(dynamics.hidden)}{after}")
        if not dynamics.inputs:
            raise no_noise()
        return None

    def _check(self, series: KnownSeries) -> None:
        if reason := self._undefined_because(series, self.parameters.values):
            raise bad_start(reason)
        self._check_laws([RowLaw(*self.dynamics.row_law, series, self.parameters)], series)

    def _undefined_because(self, series: KnownSeries, values: Floats) -> str | None:
        model, names = independent_rows(self.dynamics, *self.dynamics.row_law)
        rows = series.explained(covariates(names, series(values)))
        return undefined_because(model.observation, values, model.rows(rows).context)

    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        reason = self._undefined_because(self._series(data), values) if self.is_sampled else None
        return reason and f"{reason}. {NARROW_THE_BOUNDS}"

    def _likelihoods(self, series: KnownSeries) -> Sequence[RecursiveLikelihood]:
        law = RowLaw(*self.dynamics.row_law, series, self.parameters)
        return [
            RecursiveLikelihood(law, each, series, self.parameters)
            for each in law.ways.likelihoods(self.is_adaptive)
        ]

    def _hidden_draws(self, series: KnownSeries) -> Callable[[KnownRows, int, np.random.Generator], Floats]:
        return lambda known, count, generator: np.empty(0)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        known = (series := self._series(data))(self.parameters.at(fit.estimate))
        bands = {name: [value] * 3 for name, value in known_states(self.dynamics, known).items()}
        return Diagnosis(
            filtered_table(series, bands) | row_tables(self.dynamics.row_law, known, series, stream)
        )

    def summary(self) -> str:
        cause = "the data determine all that is carried from row to row"
        return f"{cause}, so a recursion gives it. {self._row_law_summary()}"
