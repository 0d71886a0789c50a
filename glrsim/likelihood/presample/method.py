"""Fits of a recursion that starts from an input of the step before the first, as `lag(shock)` does."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import Input, shape_values, standardised, user_name
from glrsim.errors import Refusal, listing
from glrsim.inference.likelihood import GROUPS, Objective, RowEstimates
from glrsim.inference.maximum_likelihood import FitProblem, fit_auto, maximise
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.likelihood.bands import band
from glrsim.likelihood.forward.filter import HiddenChain
from glrsim.likelihood.method import REFIT_PRECISION, Diagnosis, require_whole_subjects
from glrsim.likelihood.recursion.method import RecursiveLikelihood
from glrsim.likelihood.series.coefficients import coefficients
from glrsim.likelihood.series.dynamics import Dynamics, is_count, presample_variable
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.method import SeriesMethod, filtered_table, known_states, row_tables
from glrsim.likelihood.series.parts import SeriesLikelihood, repeated
from glrsim.likelihood.series.row_law import RowLaw
from glrsim.numerics.quadrature import gauss_legendre
from glrsim.streams import Stream
from glrsim.symbolic.nodes import symbols_in

_REACH = 6.5  # in normal scores, beyond which lies a chance of 1e-10
_NODES = 10  # on each side of an input's median, at first
_MOST_INPUTS = 2
_MOST_WORK = 2**23  # rows times nodes, each with its scores in memory
_AGREEMENT = 0.005  # between two grids: in the log-likelihood, and in standard errors of the estimate
_MOST_REFINEMENTS = 6


@dataclass(frozen=True)
class StartGrid:
    nodes: Floats  # (inputs, N)
    log_widths: Floats  # (N,); times the inputs' densities, they are the weights
    count: int  # that it was made with

    @classmethod
    def around(
        cls, dynamics: Dynamics, columns: Mapping[sp.Symbol, Floats], values: Floats, count: int
    ) -> "StartGrid":
        """With `count` nodes on each side of an input's median, where its effect may have a kink."""
        rules = []
        roots, weights = gauss_legendre(count)
        scores = _REACH * np.concatenate([-roots, roots])
        log_chances = np.log(np.tile(weights, 2)) - scores**2 / 2
        parameters = dynamics.model.parameter_symbols
        for each in dynamics.presample:
            (shape,) = shape_values([each], parameters, values)
            nodes = each.law.standard.at_score(scores, *shape)
            if is_count(each):
                counts = _counts(each, nodes.max(), KnownRows(parameters, values, columns, {}, 0), count)
                rules.append([(k, 0.0) for k in counts])
            else:
                density = vectorised(
                    [each.law.standard_log_density(each.standard)], parameters, [each.standard]
                )
                rules.append(list(zip(nodes, log_chances - density(values, [nodes])[0], strict=True)))
        table = np.array(list(product(*rules)))
        return cls(table[:, :, 0].T, table[:, :, 1].sum(1), count)

    def __len__(self) -> int:
        return len(self.log_widths)

    def repeated(self, data: Dataset, dynamics: Dynamics) -> Dataset:
        """The data once for each node, which is a further covariate."""
        names = (presample_variable(each).name for each in dynamics.presample)
        nodes = dict(zip(names, np.repeat(self.nodes, len(data), 1), strict=True))
        return repeated(data, len(self)).with_covariates(nodes)


def _counts(each: Input, last_standard: float, known: KnownRows, margin: int) -> Floats:
    """All that have any chance, and `margin` more, as the parameters will move."""
    last = each.law.transform(each.standard).xreplace({each.standard: sp.Float(last_standard)})
    low, high, top = known.evaluate([*each.law.support, last])
    return np.arange(np.min(low), min(np.max(high), np.nanmax(top) + margin) + 1)


def log_density(dynamics: Dynamics) -> sp.Expr:
    """Of the variables that the nodes stand for."""
    continuous = [each for each in dynamics.presample if not is_count(each)]
    terms = (
        each.law.log_density(each.symbol) if is_count(each) else each.law.standard_log_density(each.standard)
        for each in dynamics.presample
    )
    return standardised(sp.Add(*terms), continuous)


class PresampleLikelihood(SeriesLikelihood):
    """Each subject is a mixture over the nodes. `copies` is the likelihood of the `repeated` data."""

    is_exact = True

    def __init__(self, copies: RecursiveLikelihood, grid: StartGrid, series: KnownSeries) -> None:
        self.copies, self.grid, self.series = copies, grid, series
        self.rough, self.cost, self.is_smooth = copies.rough, copies.cost, copies.is_smooth
        self.log_density = coefficients((log_density(dynamics := copies.series.dynamics),), (), dynamics)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        by_node = self.copies.objective(samples, stream, groups)

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = self._filter(theta, by_node(theta, gradient), np.empty((0, 0)))
            return RowEstimates.exact(found[0], found[1:].T).weighted(self.series.weights)

        return evaluate

    def chances(self, theta: Floats) -> Floats:
        """(N, T): of each node, given the rows so far."""
        before, rows = (
            np.empty((len(self.series.rows), len(self.grid))),
            self.copies.objective(1, Stream(0))(theta, False),
        )
        (total,) = self._filter(theta, rows, before)
        with np.errstate(divide="ignore"):
            return np.exp(np.log(before.T) + rows.log_density.reshape(len(self.grid), -1) - total)

    @np.errstate(all="ignore")
    def _filter(self, theta: Floats, rows: RowEstimates, before: Floats) -> Floats:
        count, size, free = len(self.grid), len(self.series.rows), rows.scores.shape[1]
        copies, values = self.copies.series, self.copies.parameters.at(theta)
        known = KnownRows(self.copies.parameters.symbols, values, copies.columns, {}, len(copies.rows))
        logs = self.log_density(known, free > 0, copies.firsts)[0].whole()[0]
        logs = np.broadcast_to(logs, (1 + free, len(copies.firsts))).reshape(1 + free, count, -1)
        weights = np.exp(logs[0] + self.grid.log_widths[:, None])
        weights /= weights.sum(0)
        starts = weights * (logs - (weights * logs).sum(1, keepdims=True))
        starts[0] = weights
        stays = np.repeat(np.arange(count, dtype=np.uint64)[:, None], 3, 1)
        chain = HiddenChain(self.series.ends, starts.transpose(1, 0, 2), stays)
        scores = rows.scores.T.reshape(free, count, size).transpose(1, 0, 2)
        return chain.filter(rows.log_density.reshape(count, size), scores, before)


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
