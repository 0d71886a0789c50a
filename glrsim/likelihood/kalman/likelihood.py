"""The exact likelihood of a linear Gaussian state space."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.inference.likelihood import GROUPS, Objective, Parameters, RowEstimates
from glrsim.likelihood.kalman.system import LinearSystem
from glrsim.likelihood.series.coefficients import coefficients
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.likelihood.series.substeps import GaussianSteps, places_of
from glrsim.streams import Stream


class KalmanLikelihood(SeriesLikelihood):
    is_exact = is_smooth = True

    def __init__(self, system: LinearSystem, series: KnownSeries, parameters: Parameters) -> None:
        self.system, self.series, self.parameters = system, series, parameters
        self.rough, self.cost = np.zeros(len(parameters.free), dtype=bool), 1
        self.observed = np.ascontiguousarray(series.data.values[:, series.rows])
        logged = list(system.logged)
        self.is_impossible = (self.observed[logged] <= 0).any(0)
        self.observed[logged] = np.log(np.where(self.is_impossible, np.nan, self.observed[logged]))
        self.log_jacobian = np.where(self.is_impossible, -np.inf, -np.nansum(self.observed[logged], 0))
        self.start = coefficients(system.start.coefficients, system.start.positive, series.dynamics)
        self.step = GaussianSteps(system, series.dynamics)
        # The lines of the start's mean and whole covariance, and the entry that fills each.
        n, (i, j) = len(system.start.offsets), places_of(system.start.covariance).T
        self.lines = np.concatenate([np.arange(n), n + i * n + j, n + j * n + i])
        self.entries = np.concatenate([np.arange(n + len(i)), n + np.arange(len(i))])
        self.start_size = n + n * n

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = self._filter(
                self.series(self.parameters.at(theta), gradient), gradient, np.empty((0, 0, 0))
            )
            return RowEstimates.exact(found[0], found[1:].T).weighted(self.series.weights)

        return evaluate

    def moments(self, theta: Floats) -> Floats:
        """(2, values, T): the mean and variance of each value of the step, given all observed before it."""
        moments = np.empty((len(self.series.rows), 2, len(self.system.step.offsets)))
        self._filter(self.series(self.parameters.at(theta)), False, moments)
        return moments.transpose(1, 2, 0)

    def _filter(self, known: KnownRows, gradient: bool, moments: Floats) -> Floats:
        from glrsim.likelihood.kalman.kernels import kalman_filter  # imports Numba, which is slow

        series = self.series
        (first, first_margin), (step, margin) = (
            self.start(known, gradient, series.firsts),
            self.step(known, gradient),
        )
        entries, found = first.whole(), np.zeros((step.table.shape[1], known.size))
        starts = np.zeros((self.start_size, *entries.shape[1:]))
        starts[self.lines], found[0] = entries[self.entries], self.log_jacobian
        kalman_filter(self.observed, series.ends, starts, *step, *self.step.places, found, moments)
        if not (np.min(margin) > 0 and np.min(first_margin) > 0):
            found[0] += np.where(margin > 0, 0, -np.inf)
            found[0, series.firsts] += np.where(first_margin > 0, 0, -np.inf)
        return found
