"""Fits of a model that carries only earlier outputs and covariates, which then are further covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from glrsim.data.dataset import Dataset
from glrsim.data.source import DataSource
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.options import Search
from glrsim.fitting.plan import Diagnosis, FitPlan, SeriesRung
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.exact import row_tables
from glrsim.fitting.rungs.rows import RowRung
from glrsim.fitting.rungs.split import SplitRung
from glrsim.likelihood.base import Likelihood
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.row_law import covariates, independent_rows
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream


@dataclass(kw_only=True)
class _RowSource(DataSource):
    """Stands for the rows of `series`, while the task is being built."""

    series: DataSource

    def observe_inputs(self, names: Sequence[str]) -> None:
        self.series.observe_inputs(names)


class LagRung(SeriesRung):
    """Takes every estimator of independent rows."""

    form = "expression"

    def __init__(self, states: SplitRung) -> None:
        super().__init__(states.model, states.request)
        self.dynamics = dynamics = states.dynamics
        self.row_model, self.columns = independent_rows(dynamics, dynamics.outputs, dynamics.inputs)
        source = _RowSource(self.rows_of(states.typical), None, series=self.request.source)
        self.rows = RowRung(self.row_model.model, replace(self.request, source=source))

    def series(self, data: Dataset) -> KnownSeries:
        return KnownSeries(self.dynamics, data, self.request.start)

    def rows_of(self, data: Dataset) -> Dataset:
        series = self.series(data)
        rows = series.explained(covariates(self.columns, series(self.request.start)))
        return replace(rows, weights=series.weights)

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        return LagPlan(self, self.rows.prepare(settings, search))

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        return self.rows.why_impossible(error, self.rows_of(data))


class LagPlan(FitPlan):
    rung: LagRung

    def __init__(self, rung: LagRung, on_rows: FitPlan) -> None:
        super().__init__(rung, on_rows.settings, on_rows.search)
        self.on_rows, self.notes, self.explains_output = on_rows, on_rows.notes, on_rows.explains_output

    def likelihoods(self, data: Dataset) -> Sequence[Likelihood]:
        return self.on_rows.likelihoods(self.rung.rows_of(data))

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        return self.on_rows.fit(self.rung.rows_of(data), stream)

    def summary(self) -> str:
        return self.on_rows.summary()

    def explain(self, latex: bool) -> Iterable[str]:
        return self.on_rows.explain(latex)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        rung, values = self.rung, self.request.parameters.at(fit.estimate)
        rows = replace(rung.rows_of(data), weights=None)
        return row_tables(rung.row_model, values, rows, rung.series(data), stream)
