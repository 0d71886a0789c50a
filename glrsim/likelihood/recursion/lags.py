"""Fits of a model that carries only earlier outputs and covariates, which then are further covariates."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import Refusal
from glrsim.inference.likelihood import Likelihood
from glrsim.inference.options import Search
from glrsim.inference.result import Fit
from glrsim.likelihood.method import Diagnosis, Method
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.method import RowMethod
from glrsim.likelihood.series.dynamics import Dynamics
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.method import row_tables
from glrsim.likelihood.series.row_law import covariates, independent_rows
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream


class Lags(Method):
    """Takes every estimator of independent rows."""

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        return cls(request, settings, search) if request.model.lags else Refusal()

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(request, settings, search)
        assert isinstance(request.dynamics, Dynamics)
        self.dynamics = request.dynamics
        model, self.columns = independent_rows(self.dynamics, *self.dynamics.row_law)
        self.rows = RowMethod.match(
            request.of_rows(model.model, self._rows_of(request.typical)), settings, search
        )
        self.explains_output = self.rows.explains_output

    def _rows_of(self, data: Dataset) -> Dataset:
        series = KnownSeries(self.dynamics, data, self.request.start)
        rows = series.explained(covariates(self.columns, series(self.request.start)))
        return replace(rows, weights=series.weights)

    def likelihoods(self, data: Dataset) -> Sequence[Likelihood]:
        return self.rows.likelihoods(self._rows_of(data))

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        return self.rows.fit(self._rows_of(data), stream)

    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        return self.rows.why_invalid(self._rows_of(data), values)

    def summary(self) -> str:
        return self.rows.summary()

    def explain(self, latex: bool) -> Iterable[str]:
        return self.rows.explain(latex)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        series = KnownSeries(self.dynamics, data, self.request.start)
        known = series(self.request.parameters.at(fit.estimate))
        return Diagnosis(row_tables(self.dynamics.row_law, known, series, stream))
