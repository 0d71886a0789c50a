"""A recursion that starts from inputs drawn before the first row, which quadrature integrates out."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.compile.codegen import vectorised
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import Input, shape_values, standardised
from glrsim.inference.likelihood import GROUPS, Objective, RowEstimates
from glrsim.likelihood.recursion.likelihood import RecursiveLikelihood
from glrsim.likelihood.series.coefficients import coefficients
from glrsim.likelihood.series.dynamics import Dynamics, is_count, presample_variable
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.streams import Stream

_REACH = 6.5  # in normal scores, beyond which lies a chance of 1e-10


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
        roots, weights = np.polynomial.legendre.leggauss(count)
        scores = _REACH / 2 * np.concatenate([-1 - roots, 1 + roots])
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
        runs, order = data.runs, data.in_order(0)
        copies = data.excerpt(np.tile(order, len(self)))
        subjects = np.repeat(np.arange(len(self) * len(runs)), list(map(len, runs)) * len(self))
        names = (presample_variable(each).name for each in dynamics.presample)
        nodes = dict(zip(names, np.repeat(self.nodes, len(data), 1), strict=True))
        return replace(copies, subjects=subjects, weights=None, covariates={**copies.covariates, **nodes})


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
        from glrsim.likelihood.forward.kernels import forward_filter  # imports Numba, which is slow

        count, size, free = len(self.grid), len(self.series.rows), rows.scores.shape[1]
        copies, values = self.copies.series, self.copies.parameters.at(theta)
        known = KnownRows(self.copies.parameters.symbols, values, copies.columns, {}, len(copies.rows))
        logs = self.log_density(known, free > 0, copies.firsts)[0].whole()[0]
        logs = np.broadcast_to(logs, (1 + free, len(copies.firsts))).reshape(1 + free, count, -1)
        weights = np.exp(logs[0] + self.grid.log_widths[:, None])
        weights /= weights.sum(0)
        starts = weights * (logs - (weights * logs).sum(1, keepdims=True))
        starts[0] = weights
        stays, moves = np.zeros((count, 1 + free)), np.repeat(np.arange(count)[:, None], 3, 1)
        stays[:, 0], found = 1, np.zeros((1 + free, size))
        forward_filter(
            np.ascontiguousarray(rows.log_density).reshape(count, size),
            rows.scores.T.reshape(free, count, size).transpose(1, 0, 2).copy(),
            self.series.ends,
            starts.transpose(1, 0, 2).copy(),
            stays,
            moves[:0, 0].copy(),
            np.empty((0, 1 + free, 0)),
            moves,
            found,
            before,
        )
        return found
