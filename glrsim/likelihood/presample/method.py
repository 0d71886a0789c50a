"""Fits of a recursion that starts from an input of the step before the first, as `lag(shock)` does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import user_name
from glrsim.errors import Refusal, listing
from glrsim.inference.driver import FitProblem, fit_auto, maximise
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.likelihood.method import REFIT_PRECISION, Diagnosis, require_whole_subjects
from glrsim.likelihood.presample.likelihood import PresampleLikelihood, StartGrid
from glrsim.likelihood.recursion.likelihood import RecursiveLikelihood
from glrsim.likelihood.series.dynamics import is_count
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.method import SeriesMethod, band, filtered_table, known_states, row_tables
from glrsim.likelihood.series.row_law import RowLaw
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbols_in

_NODES = 10  # on each side of an input's median, at first
_MOST_INPUTS = 2
_MOST_WORK = 2**23  # rows times nodes, each with its scores in memory
_AGREEMENT = 0.005  # between two grids: in the log-likelihood, and in standard errors of the estimate
_MOST_REFINEMENTS = 6


class Presample(SeriesMethod):
    name, conditions_on_start = "quadrature over the start", True

    def _derive(self) -> Refusal | None:
        dynamics, inputs = self.dynamics, self.dynamics.presample
        lasting = {each.symbol for each in dynamics.model.per_subject} & {*dynamics.fixed, *dynamics.moving}
        if dynamics.hidden or lasting or not dynamics.is_solved:
            return Refusal("more is hidden than the inputs before the first row")
        random = {each.symbol for each in inputs}
        if len(inputs) > _MOST_INPUTS:
            return Refusal(f"more than {_MOST_INPUTS} inputs are drawn before the first row")
        for each in inputs:
            law, is_plain = each.law, symbols_in(*each.law.shape) <= set(self.parameters.symbols)
            if (
                law.parts
                or not is_plain
                or (law.free_symbols & random if is_count(each) else not law.is_continuous)
            ):
                return Refusal(f"there is no rule for the law of '{user_name(each)}'")
        return None

    def _series(self, data: Dataset) -> KnownSeries:
        """Only its rows and the data's columns, as the recursion needs a node to start from."""
        return KnownSeries(
            replace(self.dynamics, fixed={}, moving={}, parts={}, presample=()), data, self.parameters.values
        )

    def _check_series(self, series: KnownSeries) -> None:
        require_whole_subjects(series.data, self.dynamics.model.given_rows)

    def _check(self, series: KnownSeries) -> Refusal | None:
        grid = self._grid(series, self.request.box.start, 2 * _NODES)
        if len(grid) * len(series.rows) > _MOST_WORK:
            return Refusal("the rows are too many to repeat for each node")
        one = StartGrid(np.median(grid.nodes, 1, keepdims=True).round(), np.zeros(1), 1)
        copy = KnownSeries(self.dynamics, one.repeated(series.data, self.dynamics), self.parameters.values)
        if refusal := super()._check_series(copy):
            return refusal
        self._check_laws([self._law(copy)], series)
        return Refusal("a row has further inputs to average over") if self.is_sampled else None

    def _grid(self, series: KnownSeries, theta: Floats, count: int) -> StartGrid:
        return StartGrid.around(self.dynamics, series.columns, self.parameters.at(theta), count)

    def _law(self, copies: KnownSeries) -> RowLaw:
        return RowLaw(*self.dynamics.row_law, copies, self.parameters)

    def _on_grid(self, series: KnownSeries, grid: StartGrid) -> PresampleLikelihood:
        copies = KnownSeries(self.dynamics, grid.repeated(series.data, self.dynamics), self.parameters.values)
        law = self._law(copies)
        return PresampleLikelihood(
            RecursiveLikelihood(law, law.ways.likelihoods()[0], copies, self.parameters), grid, series
        )

    def _likelihoods(self, series: KnownSeries) -> Sequence[PresampleLikelihood]:
        return [self._on_grid(series, self._grid(series, self.request.box.start, _NODES))]

    def _refined(self, data: Dataset, problem: FitProblem, theta: Floats) -> FitProblem | None:
        """On the first grid, from its own on, that a finer one confirms at `theta`; None if none is."""
        series = self._series(data)
        while True:
            (coarse,) = problem.candidates
            assert isinstance(coarse, PresampleLikelihood)
            grid = self._grid(series, theta, count := 2 * coarse.grid.count)
            if len(grid) * len(series.rows) > _MOST_WORK or count > _NODES * 2**_MOST_REFINEMENTS:
                return None
            fine = self._on_grid(series, grid)
            old, new = (each.objective(1, Stream(0))(theta) for each in (coarse, fine))
            if not new.usable:
                return problem  # the fit's own verdict says more
            shift = float(np.linalg.norm(new.directions().T @ (new.score - old.score)))
            if max(abs(new.loglik - old.loglik), shift) < _AGREEMENT:
                return problem
            problem = replace(problem, candidates=[fine])

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        problem = self.problem(data)
        for _ in range(_MOST_REFINEMENTS):
            fit = fit_auto(problem, Effort(), stream)
            if (refined := self._refined(data, problem, fit.estimate)) is problem:
                return fit
            if not refined:
                break
            problem = refined
        warning = (
            f"the rows fix the first {self._names()} too sharply for quadrature, so the estimate is "
            "unreliable. Carry it as a state with a fixed 'initial', or use the estimator conditional."
        )
        return replace(fit, converged=False, warnings=[*fit.warnings, warning])

    def refit(self, data: Dataset, near: Floats, stream: Stream) -> Floats:
        problem = self.problem(data)
        problem = self._refined(data, problem, near) or problem
        return maximise(problem, Effort(precision=REFIT_PRECISION), stream, near)[1].theta

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        """A start that is drawn from its law given all the rows keeps the transforms uniform."""
        dynamics, series, values = self.dynamics, self._series(data), self.parameters.at(fit.estimate)
        likelihood = self._on_grid(series, self._grid(series, fit.estimate, 2 * _NODES))
        chances, known = likelihood.chances(fit.estimate), likelihood.copies.series(values)
        states, level = known_states(dynamics, known), self.request.settings.level
        bands = {name: band(x.reshape(chances.shape), chances, level) for name, x in states.items()}
        uniforms, size = stream.child("start").generator().random(len(series.ends)), len(series.rows)
        drawn = (chances[:, series.ends - 1].cumsum(0) >= uniforms).argmax(0)
        places = np.repeat(drawn, series.ends - series.firsts) * size + np.arange(size)
        known = replace(known, columns={name: x[places] for name, x in known.columns.items()}, size=size)
        return Diagnosis(filtered_table(series, bands) | row_tables(dynamics.row_law, known, series, stream))

    def _names(self) -> str:
        return listing(dict.fromkeys(f"'{user_name(each)}'" for each in self.dynamics.presample))

    def summary(self) -> str:
        return (
            f"but for {self._names()} before the first row, which quadrature integrates out, the data "
            "determine all that is carried, so a recursion gives the exact likelihood."
        )
