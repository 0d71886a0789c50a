"""The likelihood of a model whose hidden state takes few values."""

from collections.abc import Callable, Sequence

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.inference.likelihood import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.forward.filter import HiddenChain
from glrsim.likelihood.forward.states import FiniteSystem
from glrsim.likelihood.rows.likelihood import table_of
from glrsim.likelihood.series.coefficients import coefficients
from glrsim.likelihood.series.known import KnownRows, KnownSeries
from glrsim.likelihood.series.parts import SeriesLikelihood
from glrsim.likelihood.series.row_law import RowLaw
from glrsim.likelihood.series.substeps import FiniteSteps
from glrsim.streams import Stream

ROUNDING = 1e-12  # by which a chance such as 1 − p − q may fall below 0
_TRIAL_SAMPLES = 256


class ForwardLikelihood(SeriesLikelihood):
    """`rows` has one of each law's likelihoods, and `laws` one law for each of the system's emissions."""

    def __init__(
        self,
        system: FiniteSystem,
        laws: Sequence[RowLaw],
        rows: Sequence[Likelihood],
        series: KnownSeries,
        parameters: Parameters,
    ) -> None:
        self.system, self.laws, self.rows, self.series, self.parameters = (
            system,
            laws,
            rows,
            series,
            parameters,
        )
        self.rough = np.any([law.rough(each) for law, each in zip(laws, rows, strict=True)], 0)
        self.cost = sum(each.cost for each in rows)
        self.is_exact, self.is_smooth = all(x.is_exact for x in rows), all(x.is_smooth for x in rows)
        self.moves = np.array([move[:3] for move in system.whole_moves], dtype=np.int64)
        self.unsigned_moves = self.moves.view(np.uint64)  # which spare a kernel its test for negative indices
        self.first = coefficients(system.first, system.first, series.dynamics)
        self.step = FiniteSteps(system, series.dynamics)
        self.weights = (
            np.ones(len(series.ends))
            if series.weights is None
            else series.weights[series.firsts].astype(float)
        )
        self.outweighed = self._outweighed()

    def _outweighed(self) -> Bools | None:
        """(emissions, T): where a density meets a value that another emission takes with some probability."""
        counts = np.array([law.densities_in_rows() for law in self.laws])
        if not np.ptp(counts, axis=0).any():
            return None
        known = self.series(self.parameters.values)
        found = self._emitted(self._objectives(_TRIAL_SAMPLES, Stream(0), 1), known, False)
        is_possible = np.array([each.log_density > -np.inf for each in found])
        return counts > np.where(is_possible, counts, counts.max()).min(0)

    def _objectives(self, samples: int, stream: Stream, groups: int) -> list[Objective]:
        return [each.objective(samples, stream.child(k), groups) for k, each in enumerate(self.rows)]

    def _emitted(
        self, objectives: Sequence[Objective], known: KnownRows, gradient: bool
    ) -> list[RowEstimates]:
        return [law.evaluate(each, known, gradient) for law, each in zip(self.laws, objectives, strict=True)]

    def _logs(self, emitted: Sequence[RowEstimates]) -> Floats:
        """(emissions, T), with -inf for those that do not count."""
        logs = np.array([each.log_density for each in emitted])
        return logs if self.outweighed is None else np.where(self.outweighed, -np.inf, logs)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        objectives = self._objectives(samples, stream, groups)
        tables = list(map(table_of, objectives))

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            known = self.series(self.parameters.at(theta), gradient)
            emitted, chain = self._emitted(objectives, known, gradient), _Chain(self, known, gradient)
            if not chain.is_defined:
                return RowEstimates.exact(
                    np.full(known.size, -np.inf), np.zeros((known.size, len(theta) * gradient))
                )
            groups = range(0 if self.is_exact else max(len(x.density_noise) for x in emitted))
            noise = [
                (
                    np.array([x.density_noise[g % len(x.density_noise)] for x in emitted]),
                    np.array([x.score_noise[g % len(x.score_noise)].T for x in emitted]),
                )
                for g in groups
            ]
            found = chain.hidden.estimates(
                self._logs(emitted), np.array([x.scores.T for x in emitted]), noise
            )
            return found.weighted(self.series.weights)

        def totals(theta: Floats, gradient: bool = True) -> RowEstimates:
            known = self.series(self.parameters.at(theta), gradient)
            found = _Chain(self, known, gradient).totals(tables, known, gradient)
            return found or evaluate(theta, gradient)

        if self.is_exact:
            evaluate.totals = totals  # type: ignore[attr-defined]
        return evaluate

    def _filter(
        self, objectives: Sequence[Objective], known: KnownRows
    ) -> tuple["_Chain", Floats, Floats, Floats]:
        logs = self._logs(self._emitted(objectives, known, False))
        chain, before = _Chain(self, known, False), np.full((known.size, len(self.system.values)), np.nan)
        (total,) = chain.hidden.filter(logs, np.empty((len(logs), 0, known.size)), before)
        return chain, logs, before, total

    def ahead(self, samples: int, stream: Stream) -> Callable[[KnownRows], Floats]:
        """A function that gives (T, values): the chance of each that it is carried into a row."""
        objectives = self._objectives(samples, stream, 1)
        return lambda known: self._filter(objectives, known)[2]

    def chances(self, known: KnownRows, samples: int, stream: Stream) -> tuple[Floats, Floats]:
        """Each (moves, T): a move's chance given the rows before it, and given its own row too."""
        chain, logs, before, total = self._filter(self._objectives(samples, stream, 1), known)
        ahead = np.array([before[:, i] * chain.moves.values(e) for e, i in enumerate(self.moves[:, 0])])
        with np.errstate(all="ignore"):
            return ahead, np.where(ahead > 0, np.exp(np.log(ahead) + logs[self.moves[:, 2]] - total), 0)


def _least(margin: Floats | float) -> float:
    return margin if isinstance(margin, float) else margin.min()


class _Chain:
    """The hidden state's law at one value of the parameters."""

    def __init__(self, likelihood: ForwardLikelihood, known: KnownRows, gradient: bool) -> None:
        self.likelihood = likelihood
        self.moves, margin = likelihood.step(known, gradient)
        first, first_margin = likelihood.first(known, gradient, likelihood.series.firsts)
        self.starts = first.whole()
        self.hidden = HiddenChain(likelihood.series.ends, self.starts, likelihood.unsigned_moves, self.moves)
        self.is_defined = _least(margin) >= -ROUNDING and _least(first_margin) >= -ROUNDING

    def totals(
        self, tables: Sequence[Callable[..., Floats]], known: KnownRows, gradient: bool
    ) -> RowEstimates | None:
        """By a backward pass, whose work does not grow with the parameters. None if a row fails."""
        from glrsim.likelihood.forward.kernels import forward_backward

        likelihood, (table, varying, by_row) = self.likelihood, self.moves
        if not self.is_defined:
            return None
        emitted, shares = [], np.empty((len(tables), known.size))
        for k, law in enumerate(likelihood.laws):
            theta, varied = law.arguments(known)
            emitted.append(tables[k](theta, gradient, varied))
            shares[k] = emitted[k][0]
        if likelihood.outweighed is not None:
            shares[likelihood.outweighed] = -np.inf
        series, chances, by_chance = likelihood.series, table[:, 0].copy(), np.zeros(len(table))
        row_chances = by_row[:, 0].copy()
        starts = np.empty((len(self.starts), len(series.ends)))
        starts[:] = self.starts[:, 0]
        loglik = forward_backward(
            shares,
            series.ends,
            likelihood.weights,
            starts,
            chances,
            varying,
            row_chances,
            likelihood.unsigned_moves,
            by_chance,
            gradient,
        )
        if not loglik > -np.inf:
            return None
        if not gradient:
            return RowEstimates.total(loglik, np.empty(0))
        score = by_chance @ table[:, 1:] + np.einsum("ks,kps->p", starts, self.starts[:, 1:])
        if len(varying):
            score += np.einsum("et,ept->p", row_chances, by_row[:, 1:])
        for law, own, share in zip(likelihood.laws, emitted, shares, strict=True):
            score += law.summed(own[1:].T, share, known)
        return found if (found := RowEstimates.total(loglik, score)).usable else None
