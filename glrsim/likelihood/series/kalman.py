"""The exact likelihood of a linear Gaussian state space."""

import numpy as np

from glrsim.arrays import Floats, Ints, stacked
from glrsim.derive.linear import Entries, LinearSystem
from glrsim.likelihood.base import GROUPS, Objective, Parameters, RowEstimates
from glrsim.likelihood.series.coefficients import duals
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.parts import SeriesLikelihood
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
        self.places = _places(system.step.slopes), _places(system.step.covariance)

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
        from glrsim.likelihood.series.kalman_kernel import kalman_filter  # imports Numba, which is slow

        series, (start, step) = self.series, (self.system.start, self.system.step)
        coefficients = duals(step.coefficients, series.dynamics, known, gradient)
        found = np.zeros((coefficients.table.shape[1], known.size))
        found[0] = self.log_jacobian
        firsts = known.at(series.firsts)
        starts = self._starts(firsts, gradient)
        kalman_filter(self.observed, series.ends, starts, *coefficients, *self.places, found, moments)
        for margin in known.evaluate(step.positive):
            if not np.all(margin > 0):
                found[0, ~np.broadcast_to(margin > 0, known.size)] = -np.inf
        found[0, series.firsts[~(stacked(firsts.evaluate(start.positive), firsts.size) > 0).all(0)]] = -np.inf
        return found

    def _starts(self, firsts: KnownRows, gradient: bool) -> Floats:
        """(n + n², W, subjects or 1): the mean and the whole covariance."""
        start, n = self.system.start, len(self.system.start.offsets)
        entries = duals(start.coefficients, self.series.dynamics, firsts, gradient).whole()
        starts, (i, j) = np.zeros((n + n * n, *entries.shape[1:])), _places(start.covariance).T
        starts[:n] = entries[:n]
        starts[n + i * n + j] = starts[n + j * n + i] = entries[n:]
        return starts


def _places(entries: Entries) -> Ints:
    return np.array(list(entries), dtype=np.int64).reshape(-1, 2)
