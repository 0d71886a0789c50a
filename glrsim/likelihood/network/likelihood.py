"""A log's likelihood: the product of those of the sources that hold a free parameter."""

from collections.abc import Mapping

import numpy as np
import sympy as sp
from scipy import sparse

from glrsim.arrays import Floats, distinct, stacked
from glrsim.compile.codegen import hoist, vectorised
from glrsim.data.dataset import Dataset, Observed
from glrsim.distributions.inputs import Input
from glrsim.distributions.law import Law
from glrsim.errors import NotApplicableError
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates, totals_of
from glrsim.likelihood.network.log import Evidence, Log, is_poisson
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.ways import RowWays
from glrsim.models.network.definition import Duration, Route, Source, exprs_of
from glrsim.models.network.schedules import breaks
from glrsim.models.process.definition import Process
from glrsim.streams import Stream
from glrsim.symbolic.lags import TIME

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PIECES = 2**12  # of the log's span, beside those between its arrivals and the rate's breaks


def duration_rows(
    source: Duration, log: Log, evidence: Evidence, parameters: Parameters
) -> tuple[RowModel, Dataset]:
    assert isinstance(source.law, Law)
    own = Input("[duration]", source.law)
    model = RowModel(Process(log.network.name, log.network.parameters, (own,), own.symbol), parameters.wrt)
    return model, Dataset(
        Observed(evidence.low[None], evidence.high[None]), origin=log.data.excerpt(evidence.rows).origin
    )


class Arrivals:
    """Of a Poisson process: each one's log rate, less the expected number since the one before.

    The watch runs from the log's first arrival, or from 0 if there is a horizon. The last also takes its end.
    """

    def __init__(self, source: Source, log: Log, evidence: Evidence, parameters: Parameters) -> None:
        (rate,), times, start = (
            exprs_of(source),
            evidence.low,
            0.0 if log.horizon else float(log.arrived.min()),
        )
        cuts = breaks(rate, log.network, parameters.values, start, log.end)
        edges = np.unique(np.concatenate([times, cuts, np.linspace(start, log.end, _PIECES + 1)]))
        nodes = (edges[:-1, None] + np.outer(np.diff(edges), (1 + _NODES) / 2)).ravel()
        # Times that the rate cannot tell apart, as within one period, are evaluated once.
        exprs, columns = (
            hoist([rate, *map(rate.diff, parameters.wrt)], parameters.symbols, "t")
            if rate.has(TIME)
            else ([rate, *map(rate.diff, parameters.wrt)], {})
        )
        table = stacked(
            vectorised(columns.values(), [TIME])([np.append(times, nodes)]), len(times) + len(nodes)
        )
        firsts, copies = distinct([*table, np.zeros(table.shape[1])])
        rows = np.searchsorted(times, edges[1:]).clip(max=len(times) - 1).repeat(len(_NODES))
        entries = np.outer(np.diff(edges), _WEIGHTS / 2).ravel(), (rows, copies[len(times) :])
        self.exposures, self.own = sparse.csr_array(entries, (len(times), len(firsts))), copies[: len(times)]
        self.columns, self.parameters = table[:, firsts], parameters
        self.evaluate = vectorised(exprs, parameters.symbols, columns)

    @np.errstate(all="ignore")
    def __call__(self, theta: Floats, gradient: bool = True) -> RowEstimates:
        table = stacked(self.evaluate(self.parameters.at(theta), self.columns), self.columns.shape[1])[
            : None if gradient else 1
        ].T
        at_arrivals = np.column_stack([np.log(table[:, 0]), table[:, 1:] / table[:, :1]])
        found = at_arrivals[self.own] - self.exposures @ table + (0 if (table[:, 0] >= 0).all() else np.nan)
        return RowEstimates.exact(found[:, 0], found[:, 1:])

    def transforms(self, theta: Floats) -> Floats:
        """Which are uniform under the right rate."""
        rates = stacked(self.evaluate(self.parameters.at(theta), self.columns), self.columns.shape[1])[0]
        return -np.expm1(-(self.exposures @ rates)[1:-1])


def _routes(source: Route, evidence: Evidence, parameters: Parameters) -> Objective:
    chances = exprs_of(source)
    evaluate = vectorised(
        [y for x in chances for y in (sp.log(x), *(x.diff(each) / x for each in parameters.wrt))],
        parameters.symbols,
    )
    places = (evidence.low[:, None] == [x for x, _ in source.chances]).argmax(1)

    def objective(theta: Floats, gradient: bool = True) -> RowEstimates:
        table = np.reshape(evaluate(parameters.at(theta)), (len(chances), -1)).astype(float)
        found = table[places, : None if gradient else 1] + (np.nan if np.isnan(table[:, 0]).any() else 0)
        return RowEstimates.exact(found[:, 0], found[:, 1:])

    return objective


class LogLikelihood(Likelihood):
    is_exact, cost = True, 1.0

    def __init__(self, log: Log, evidence: Mapping[Source, Evidence], parameters: Parameters) -> None:
        self.rough, self.parts = np.zeros(len(parameters.free), bool), dict[Source, Objective]()
        for source, own in evidence.items():
            if isinstance(source, Route):
                self.parts[source] = _routes(source, own, parameters)
            elif is_poisson(source):
                self.parts[source] = Arrivals(source, log, own, parameters)
            else:
                assert isinstance(source, Duration)
                rows = RowWays(*duration_rows(source, log, own, parameters), parameters).likelihoods(True)[0]
                if not rows.is_exact:
                    raise NotApplicableError(
                        "a log is fitted by laws whose density is a formula. Choose another.",
                        ("model", *source.key),
                    )
                self.rough, self.parts[source] = self.rough | rows.rough, rows.objective(1, Stream(0))
        self.is_smooth = not self.rough.any()

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = [each(theta, gradient) for each in self.parts.values()]
            return RowEstimates.exact(
                np.concatenate([x.log_density for x in found]), np.vstack([x.scores for x in found])
            )

        def totals(theta: Floats, gradient: bool = True) -> RowEstimates:
            found = [totals_of(each)(theta, gradient) for each in self.parts.values()]
            return RowEstimates.total(sum(x.loglik for x in found), np.add.reduce([x.score for x in found]))

        evaluate.totals = totals  # type: ignore[attr-defined]
        return evaluate
