"""Fits of a recursion that starts from an input of the step before the first, as `lag(shock)` does."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, stacked
from glrsim.data.dataset import Dataset
from glrsim.derive.recursion import Dynamics, StructureError, is_count
from glrsim.errors import listing
from glrsim.fitting.driver import FitProblem, fit_auto, maximise
from glrsim.fitting.plan import REFIT_PRECISION, Diagnosis, require_whole_subjects
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.exact import ExactPlan, band, filtered_table, row_tables
from glrsim.likelihood.series.known import KnownSeries
from glrsim.likelihood.series.presample import PresampleLikelihood, StartGrid
from glrsim.likelihood.series.recursive import RecursiveLikelihood
from glrsim.likelihood.series.row_law import RowLaw, covariates, independent_rows
from glrsim.model.process import symbols_in, user_name
from glrsim.streams import Stream

_NODES = 10  # on each side of an input's median, at first
_MOST_INPUTS = 2
_MOST_WORK = 2**23  # rows times nodes, each with its scores in memory
_AGREEMENT = 0.005  # between two grids: in the log-likelihood, and in standard errors of the estimate
_MOST_REFINEMENTS = 6


class PresamplePlan(ExactPlan):
    method = "quadrature over the start"

    def _split(self) -> Dynamics:
        return self.rung.split(conditions_on_start=True)

    def _derive(self) -> None:
        dynamics, inputs = self.dynamics, self.dynamics.presample
        lasting = {each.symbol for each in dynamics.model.per_subject} & {*dynamics.fixed, *dynamics.moving}
        if dynamics.hidden or lasting or not dynamics.is_solved:
            raise StructureError("more is hidden than the inputs before the first row")
        random = {each.symbol for each in inputs}
        if len(inputs) > _MOST_INPUTS:
            raise StructureError(f"more than {_MOST_INPUTS} inputs are drawn before the first row")
        for each in inputs:
            law, is_plain = each.law, symbols_in(*each.law.shape) <= set(self.parameters.symbols)
            if (
                law.parts
                or not is_plain
                or (law.free_symbols & random if is_count(each) else not law.is_continuous)
            ):
                raise StructureError(f"there is no rule for the law of '{user_name(each)}'")

    def _series(self, data: Dataset) -> KnownSeries:
        """Only its rows and the data's columns, as the recursion needs a node to start from."""
        return KnownSeries(
            replace(self.dynamics, fixed={}, moving={}, parts={}, presample=()), data, self.parameters.values
        )

    def _check_series(self, series: KnownSeries) -> None:
        require_whole_subjects(series.data, self.dynamics.model.given_rows)

    def _check(self, series: KnownSeries) -> None:
        grid = self._grid(series, self.request.box.start, 2 * _NODES)
        if len(grid) * len(series.rows) > _MOST_WORK:
            raise StructureError("the rows are too many to repeat for each node")
        one = StartGrid(np.median(grid.nodes, 1, keepdims=True).round(), np.zeros(1), 1)
        copy = KnownSeries(self.dynamics, one.repeated(series.data, self.dynamics), self.parameters.values)
        super()._check_series(copy)
        self._check_laws([self._law(copy)], series)
        if self.is_sampled:
            raise StructureError("a row has further inputs to average over")

    def _grid(self, series: KnownSeries, theta: Floats, count: int) -> StartGrid:
        return StartGrid.around(self.dynamics, series.columns, self.parameters.at(theta), count)

    def _law(self, copies: KnownSeries) -> RowLaw:
        return RowLaw(self.dynamics.outputs, self.dynamics.inputs, copies, self.parameters)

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
        shown = {
            x: own
            for x, own in dynamics.shown.items()
            if symbols_in(own) <= {*known.parameters, *known.columns}
        }
        levels = stacked(known.evaluate(list(shown.values())), known.size).reshape(len(shown), *chances.shape)
        bands = {
            name: band(own, chances, self.request.settings.level)
            for name, own in zip(shown, levels, strict=True)
        }
        uniforms = stream.child("start").generator().random(len(series.ends))
        drawn = (chances[:, series.ends - 1].cumsum(0) >= uniforms).argmax(0)
        places = np.repeat(drawn, series.ends - series.firsts) * len(series.rows) + np.arange(
            len(series.rows)
        )
        model, names = independent_rows(dynamics, dynamics.outputs, dynamics.inputs)
        rows = series.explained({name: column[places] for name, column in covariates(names, known).items()})
        return Diagnosis(
            filtered_table(series, bands) | row_tables(model, values, rows, series, stream).tables
        )

    def _names(self) -> str:
        return listing(dict.fromkeys(f"'{user_name(each)}'" for each in self.dynamics.presample))

    def summary(self) -> str:
        return (
            f"but for {self._names()} before the first row, which quadrature integrates out, the data "
            "determine all that is carried, so a recursion gives the exact likelihood."
        )
