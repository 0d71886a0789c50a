"""The likelihood of a model whose state the data determine."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.likelihood.series.row_law import RowLaw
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
