"""The likelihood of rows whose context is known, with each term evaluated in the quickest way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.conditioning.intervals import Slicing
from glrsim.conditioning.pieces import Scheme
from glrsim.inference.likelihood import (
    GROUPS,
    THINNING,
    Likelihood,
    Objective,
    Parameters,
    RowEstimates,
    Rows,
)
from glrsim.likelihood.rows.closed_form import ClosedForm, compiled_average
from glrsim.likelihood.rows.count_sums import sums_counts
from glrsim.likelihood.rows.formulas import RowFormula, formula_for
from glrsim.likelihood.rows.quadrature import by_quadrature, suits_quadrature
from glrsim.likelihood.rows.terms import RowTerm, Way, evaluator
from glrsim.numerics.points import Sampler
from glrsim.streams import Stream
from glrsim.threads import over_blocks

# Loading Numba takes half a second and compiling a second or two, which these sizes repay.
_COMPILED_ROWS = 50_000
_COMPILED_SERIES_ROWS = 4_000  # whose caller has loaded it, and evaluates more often
_COMPILED_PAIRS = 3_000_000  # of a row and a sample, times the cost of each
_ROWS_FOR_A_CDF = 2_000  # fewer do not repay the derivation of an interval's formula
_ROWS_PER_POINT_SET = 100  # with fewer, making the points would take longer than using them
_GOLDEN = (5**0.5 - 1) / 2  # its multiples pick rows evenly, whatever period the data have

TermEvaluator = Callable[[Floats, bool, Floats | None], RowEstimates]  # (values, gradient, varied)


class _Traits(NamedTuple):
    cost: int  # of one sample for one row; 0 if nothing is sampled
    depth: int  # the most inputs that are sampled together
    rough: tuple[bool, ...]
    is_smooth: bool


@lru_cache(maxsize=512)
def _traits(way: Way, wrt: tuple[sp.Symbol, ...]) -> _Traits:
    """Remembered, as SymPy takes longer to find them than a kernel takes for a small fit."""
    return _Traits(
        way.cost * bool(way.sampled),
        len(set(way.coordinates)),
        tuple(map(way.is_rough_in, wrt)),
        all(map(way.is_smooth_in, wrt)),
    )


class RowLikelihood(Likelihood):
    """The sum of the terms, each by its way of this number.

    If `is_adaptive`, quadrature stands in for the points, and `samples` caps its nodes for one row.
    """

    def __init__(
        self,
        terms: Sequence[RowTerm],
        number: int,
        size: int,
        parameters: Parameters,
        sampler: Sampler = "sobol",
        weights: Floats | None = None,
        is_adaptive: bool = False,
    ) -> None:
        self.terms, self.number, self.size, self.parameters = terms, number, size, parameters
        self.sampler, self.weights, self.is_adaptive = sampler, weights, is_adaptive
        self.ways = ways = [term.ways[number % len(term.ways)] for term in terms]
        traits = [_traits(way, parameters.wrt) for way in ways]
        for k, (term, way) in enumerate(zip(terms, ways, strict=True)):
            is_rough = is_adaptive and traits[k].cost and any(traits[k].rough)
            if is_rough and sums_counts(formula_for(way, term.rows, parameters)):
                traits[k] = traits[k]._replace(rough=(False,) * len(parameters.wrt))
        self.is_exact = not any(each.cost for each in traits)
        self.is_slow = any(isinstance(way, Scheme) and way.is_numeric for way in ways)
        self.rough = np.array([any(each.rough[k] for each in traits) for k in range(len(parameters.free))])
        self.depth = max((each.depth for each in traits), default=0)
        is_integrated = is_adaptive and self.depth == 1
        self.is_smooth = not self.rough.any() if is_integrated else all(each.is_smooth for each in traits)
        self.cost = sum(len(term.rows) * each.cost for term, each in zip(terms, traits, strict=True)) or 1
        self.distinct_rows = sum(len(term.rows) for term in terms)  # a part of the data keeps the whole's
        self.filtered_rows = 0  # of the whole series, if a compiled filter calls this

    def _samples(self, way: Way) -> bool:
        return _traits(way, self.parameters.wrt).cost > 0

    @property
    def has_only_sums(self) -> bool:
        """Whether all that is left is a count to sum over."""
        pairs = zip(self.terms, self.ways, strict=True)
        return all(
            sums_counts(formula_for(way, x.rows, self.parameters)) for x, way in pairs if self._samples(way)
        )

    def can_adapt(self, most_inputs: int) -> bool:
        """Whether quadrature can integrate all that is left, over at most so many inputs at a time."""
        if self.depth > most_inputs:
            return False
        left = [(term, way) for term, way in zip(self.terms, self.ways, strict=True) if self._samples(way)]
        formulas = (formula_for(way, term.rows, self.parameters) for term, way in left)
        return bool(left) and all(each and suits_quadrature(each) for each in formulas)

    def thinned(self, rows: int) -> "RowLikelihood | None":
        if self.size < THINNING * rows or any(term.varying for term in self.terms):
            return None
        kept = np.unique((np.arange(rows) * _GOLDEN % 1 * self.size).astype(np.int64))
        terms = [own for term in self.terms if len((own := term.among(kept, self.size)).places)]
        weights = None if self.weights is None else self.weights[kept]
        part = RowLikelihood(
            terms, self.number, len(kept), self.parameters, self.sampler, weights, self.is_adaptive
        )
        part.distinct_rows = self.distinct_rows
        return part if terms and part.is_exact == self.is_exact else None

    @cached_property
    def _closed_forms(self) -> list[ClosedForm | None]:
        return [
            None if self._samples(way) else self._closed_form(term, way)
            for term, way in zip(self.terms, self.ways, strict=True)
        ]

    def _closed_form(self, term: RowTerm, way: Way) -> ClosedForm | None:
        has_cdf = isinstance(way, Slicing) and any(each.pivot and not each.is_count for each in way.slices)
        if has_cdf and self.distinct_rows < _ROWS_FOR_A_CDF:
            return None
        if (formula := formula_for(way, term.rows, self.parameters)) is None:
            return None
        counts = np.ones(len(term.places)) if self.weights is None else self.weights[term.places]
        if not isinstance(term.copies, slice):
            counts = np.bincount(term.copies, counts).astype(float)
        often = max(self.filtered_rows, self.distinct_rows * bool(term.varying))
        is_compiled = self.distinct_rows >= _COMPILED_ROWS or often >= _COMPILED_SERIES_ROWS
        return ClosedForm(formula, term, term.sign * counts, is_compiled)

    def objective(self, samples: int, stream: Stream, groups: int = GROUPS) -> Objective:
        evaluators = [
            self._evaluator(*each, samples, stream, groups)
            for each in zip(self.terms, self.ways, self._closed_forms, strict=True)
        ]
        if self.is_exact and all(self._closed_forms):
            return _SummedRows(self, evaluators, list(filter(None, self._closed_forms)))
        return _EachRow(self, evaluators)

    def _evaluator(
        self,
        term: RowTerm,
        way: Way,
        closed_form: ClosedForm | None,
        samples: int,
        stream: Stream,
        groups: int,
    ) -> TermEvaluator:
        wrt = self.parameters.wrt
        if not self._samples(way):
            general = cache(partial(evaluator, way, samples, groups, self.sampler, stream))

            def exactly(values: Floats, gradient: bool, varied: Floats | None) -> RowEstimates:
                if closed_form is None:
                    return general()(values, term.rows_with(varied), wrt * gradient)
                found = closed_form(values, gradient, varied)
                if found.usable or not len(failed := _undefined(found)):
                    return found
                return found.with_rows(
                    failed, general()(values, term.rows_with(varied)[failed], wrt * gradient)
                )

            return exactly
        is_large = self.cost * samples >= _COMPILED_PAIRS
        # A pilot evaluates often and roughly, which points do sooner than quadrature over two inputs.
        adapts = self.is_adaptive and (self.depth == 1 or groups >= GROUPS)
        formula = formula_for(way, term.rows, self.parameters) if adapts or is_large else None
        if adapts and formula:
            return lambda values, gradient, varied: by_quadrature(
                formula, samples, values, term.rows_with(varied), gradient
            )
        return self._on_points(term, way, formula, samples, stream, groups)

    def _on_points(
        self, term: RowTerm, way: Way, formula: RowFormula | None, samples: int, stream: Stream, groups: int
    ) -> TermEvaluator:
        """Rows that share points share their errors, so that more rows would need more points for each.

        Many rows are therefore dealt out among several sets of points, whose errors average out.
        """
        sets = max(1, len(term.rows) // _ROWS_PER_POINT_SET) if groups >= GROUPS else 1
        streams = [stream, *(stream.child("set", k) for k in range(1, sets))]
        averages = [evaluator(way, samples, groups, self.sampler, each) for each in streams]
        calls = [partial(compiled_average, formula, each) if formula else each for each in averages]

        def evaluate(values: Floats, gradient: bool, varied: Floats | None) -> RowEstimates:
            rows: Rows = term.rows_with(varied)

            def own(k: int) -> RowEstimates:
                return calls[k](values, rows[k::sets], self.parameters.wrt * gradient)

            if sets == 1:
                return own(0)
            # The first set goes alone, so that only one thread derives and compiles.
            parts = [own(0), *over_blocks(own, range(1, sets), is_large=formula is not None)]
            return _interleaved([_unbiased(each) for each in parts])

        return evaluate


def _undefined(found: RowEstimates) -> np.ndarray:
    """The rows that are neither impossible nor finite throughout."""
    is_finite = np.isfinite(found.log_density) & np.isfinite(found.scores).all(1)
    return np.flatnonzero(~is_finite & (found.log_density != -np.inf))


def _unbiased(found: RowEstimates) -> RowEstimates:
    """The log of a mean falls short by half its relative variance, which does not average out over rows."""
    noise, pairs = found.density_noise, len(found.density_noise) * (len(found.density_noise) - 1)
    shortfall = np.nan_to_num(np.einsum("gt,gt->t", noise, noise)) / pairs / 2
    slopes = np.einsum("gt,gtp->tp", noise, found.score_noise) / pairs
    return replace(found, log_density=found.log_density + shortfall, scores=found.scores + slopes)


def _interleaved(parts: Sequence[RowEstimates]) -> RowEstimates:
    groups, _, width = parts[0].score_noise.shape
    size = sum(len(each.log_density) for each in parts)
    whole = RowEstimates(
        np.empty(size), np.empty((size, width)), np.empty((groups, size)), np.empty((groups, size, width))
    )
    for k, part in enumerate(parts):
        own = np.s_[k :: len(parts)]
        whole.log_density[own], whole.scores[own] = part.log_density, part.scores
        whole.density_noise[:, own], whole.score_noise[:, own] = part.density_noise, part.score_noise
    return whole


@dataclass(frozen=True)
class _EachRow:
    likelihood: RowLikelihood
    evaluators: Sequence[TermEvaluator]

    def __call__(self, theta: Floats, gradient: bool = True, varied: Floats | None = None) -> RowEstimates:
        values = self.likelihood.parameters.at(theta)
        parts = [each(values, gradient, varied) for each in self.evaluators]
        return self._joined(parts, len(theta) * gradient).weighted(self.likelihood.weights)

    def _joined(self, parts: list[RowEstimates], width: int) -> RowEstimates:
        size, terms = self.likelihood.size, self.likelihood.terms
        if len(parts) == 1 and len(parts[0].log_density) == size:
            return parts[0]
        groups, table = (
            max((len(each.density_noise) for each in parts), default=1),
            np.zeros((1 + width, size)),
        )
        whole = RowEstimates.exact(table[0], table[1:].T)
        if groups > 1:
            whole = replace(
                whole, density_noise=np.zeros((groups, size)), score_noise=np.zeros((groups, size, width))
            )
        with np.errstate(invalid="ignore"):
            for part, term in zip(parts, terms, strict=True):
                for line, own in zip(table, (part.log_density, *part.scores.T), strict=True):
                    line[term.places] += term.sign * own[term.copies]
                if part.is_noisy:
                    whole.density_noise[:, term.places] += term.sign * part.density_noise[:, term.copies]
                    whole.score_noise[:, term.places] += term.sign * part.score_noise[:, term.copies]
        return whole


@dataclass(frozen=True)
class _SummedRows(_EachRow):
    closed_forms: Sequence[ClosedForm]

    def totals(self, theta: Floats, gradient: bool = True) -> RowEstimates:
        values = self.likelihood.parameters.at(theta)
        sums, *others = (each.sums(values, gradient) for each in self.closed_forms)
        if others:
            with np.errstate(invalid="ignore"):
                sums = np.add.reduce([sums, *others])
        if sums[0] == -np.inf or np.isfinite(sums).all():
            return RowEstimates.total(sums[0], sums[1:])
        return self(theta, gradient)

    def many(self, thetas: Floats) -> Floats:
        if any(each.is_compiled or each.term.varying for each in self.closed_forms):
            return np.full(len(thetas), np.nan)
        values = self.likelihood.parameters.at(thetas.T)
        with np.errstate(invalid="ignore"):
            return np.add.reduce([x.program.first_sums(values, x.fixed, x.counts) for x in self.closed_forms])


def table_of(objective: Objective) -> Callable[[Floats, bool, Floats | None], Floats]:
    """Of an exact `RowLikelihood`: (1 + scores, rows), with NaN where only the objective itself can tell."""
    if isinstance(objective, _SummedRows):
        likelihood, (form, *others) = objective.likelihood, objective.closed_forms
        if not others and form.size == likelihood.size and likelihood.weights is None:
            return lambda theta, gradient, varied: form.table(
                likelihood.parameters.at(theta), gradient, varied
            )

    def joined(theta: Floats, gradient: bool, varied: Floats | None) -> Floats:
        found = objective(theta, gradient, varied)  # type: ignore[call-arg]
        return np.vstack([found.log_density, found.scores.T])

    return joined
