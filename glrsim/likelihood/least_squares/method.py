"""The estimators cls and cls_grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset
from glrsim.errors import InputError, NotApplicableError, RunError, at_key
from glrsim.inference.maximum_likelihood import ImpossibleDataError, maximise
from glrsim.inference.options import Search
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.inference.verdicts import UNSETTLED
from glrsim.likelihood.chain.expectations import expectations, transition_matrices
from glrsim.likelihood.chain.likelihood import Terms, forward_for
from glrsim.likelihood.chain.method import ChainMle
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.likelihood.chain.request import ChainRequest
from glrsim.likelihood.chain.transitions import UNKNOWN
from glrsim.likelihood.least_squares.grids import (
    GridSchedule,
    fit_on_grids,
    paper_schedule,
    practical_schedule,
)
from glrsim.likelihood.least_squares.linearisation import linearise
from glrsim.likelihood.least_squares.simulated_means import SimulatedMeans, function_table
from glrsim.likelihood.method import Diagnosis, Method
from glrsim.likelihood.options import Cls, ClsGrid
from glrsim.models.chain.definition import equal
from glrsim.models.chain.tables import Symbols, edge_weights, row_sums
from glrsim.streams import Stream

_PRACTICAL_GRIDS = 10
_PAPER_DELTA = 0.1


def _require_known_states(seen: ObservedChain) -> None:
    """Least squares compares a state with its mean given the one before, at a time that neither chose."""
    chain = seen.space.chain
    if seen.continuous:
        raise NotApplicableError("least squares is biased when the rows are the times of jumps. Use mle.")
    if chain.entered_exactly:
        raise NotApplicableError(
            "least squares is biased when rows are times of entry, as under 'entered_exactly'. Use mle."
        )
    if chain.recorded:
        raise NotApplicableError("least squares needs the true states, which 'recorded' hides. Use mle.")
    for pair in np.flatnonzero(seen.distinct.target == UNKNOWN)[:1]:
        raise NotApplicableError(
            "least squares needs each state whole, and known wherever the covariates change. One is missing "
            f"({seen.place(pair)}). Use mle."
        )


def _residuals_and_slopes(seen: ObservedChain, table: Floats) -> Callable[[Floats, Symbols], Floats]:
    """A function that gives f − g, then ∇g, as (1 + P, distinct pairs, F). `table` has f, as (states, F)."""
    space, moves, forward = seen.space, seen.distinct, None if seen.is_plain else forward_for(seen)

    def evaluate(values: Floats, wrt: Symbols) -> Floats:
        if forward:
            terms = np.stack([forward.means(function, values, wrt) for function in table.T], axis=2)
        else:
            (source, gaps, cell), matrices = moves.cells, transition_matrices(space, values, wrt)
            picks = np.tile(np.arange(table.shape[1]), (len(source), 1))
            terms = expectations(matrices, table, source, gaps, picks, space.chain.is_discrete)[:, cell]
        terms[0] = table[moves.target] - terms[0]
        return terms

    return evaluate


class LeastSquares(ChainMle):
    """Conditional least squares. The driver climbs it as if it were a Gaussian log-likelihood."""

    has_loglik = False

    settings: Cls

    @classmethod
    def match(cls, request: ChainRequest, settings: Any, search: Search) -> Method:
        return (GridSearch if isinstance(settings, ClsGrid) else cls)(request, settings, search)

    def check(self) -> None:
        if self.request.settings.intervals == "profile":
            raise NotApplicableError("least squares has no likelihood to profile. Use mle.")
        _require_known_states(self.typical)
        self.functions = self._functions(self.settings)
        function_table(self.typical.space, self.functions)
        self._check_work()

    def _check_work(self) -> None:
        super().check()

    def _functions(self, entry: Cls) -> list[sp.Expr]:
        """By default each variable, or for one with labels, the indicator of each label."""
        if entry.function is None:
            return [
                function
                for v in self.typical.space.chain.variables
                for function in (
                    [equal(v.symbol, sp.Rational(x)) for x in v.listed] if v.is_labelled else [v.symbol]
                )
            ]
        with at_key("function"):
            functions = [self.typical.space.chain.names.read(text) for text in entry.function]
            allowed = {
                *self.typical.space.chain.state_symbols,
                *self.typical.space.chain.parameter_symbols,
            } - set(self.request.parameters.wrt)
            if strays := sp.Tuple(*functions).free_symbols - allowed:
                raise InputError(
                    f"this is a function of the state, and cannot hold '{min(map(str, strays))}'."
                )
        return functions

    def terms(self, seen: ObservedChain) -> Terms:
        table = function_table(seen.space, self.functions)
        changes = np.square(table[seen.distinct.target] - table[seen.distinct.source]).mean(1)
        variance, residuals = (
            np.average(changes, weights=seen.counts) or 1.0,
            _residuals_and_slopes(seen, table),
        )

        def squares(values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
            terms = residuals(values, wrt)
            products = (terms * terms[0]).sum(2) / variance
            return -products[0] / 2, products[1:].T

        return squares

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        seen, box, parameters = self.typical.like(data), self.request.box, self.request.parameters
        try:
            _, top = maximise(self.problem(data), Effort(), stream)
        except ImpossibleDataError:
            raise RunError(
                "the conditional means are undefined at every value tried. Change the start."
            ) from None
        table = function_table(seen.space, self.functions)
        terms = _residuals_and_slopes(seen, table)(parameters.at(top.theta), parameters.wrt)
        local = linearise(box, top.theta, terms[:1], np.moveaxis(terms[1:], 0, -1)[None], seen.counts)
        return local.fit(box, top.path, UNSETTLED * (not top.settled))


class GridSearch(LeastSquares):
    """Least squares by simulation alone, for a chain too large for a matrix exponential."""

    settings: ClsGrid

    def _check_work(self) -> None:
        if self.request.settings.intervals == "bootstrap":
            raise NotApplicableError(
                "each resample would search all the grids again. Use cls, or 'intervals: wald'."
            )
        if self.typical.space.chain.covariates:
            raise NotApplicableError(
                "the grids share simulated paths among the rows that start in one state, which covariates "
                "rule out. Use cls or mle."
            )
        self.notes = self._grid_work(self.settings)

    def _schedule(self, entry: ClsGrid, seen: ObservedChain) -> GridSchedule:
        if entry.schedule == "practical":
            return practical_schedule(
                len(self.request.parameters.wrt), entry.iterations or _PRACTICAL_GRIDS, entry.samples
            )
        delta = entry.delta or _PAPER_DELTA
        iterations = entry.iterations or min(math.floor(0.5 / delta + 1e-9) + 1, 100)
        return paper_schedule(math.ceil(seen.counts.sum()), delta, iterations, entry.samples)

    def _grid_work(self, entry: ClsGrid) -> list[str]:
        box, data, size = self.request.box, self.typical.moves, len(self.request.parameters.wrt)
        for index in np.flatnonzero(~np.isfinite(box.high - box.low))[:1]:
            raise InputError(
                f"the grids need a box to search. Give {box.names[index]} both 'bounds' in 'fit'."
            )
        schedule, space = self._schedule(entry, self.typical), self.typical.space
        cells = (
            len(data.cells[0])
            if not self.request.source.draw
            else min(len(space) if space.is_finite else len(data), len(data))
        )
        paths = schedule.most_paths(size, int(np.ceil(self.typical.counts).sum()), cells)
        work = (
            f"{len(schedule.stages)} grids of up to {schedule.points(schedule.stages[0], size):,} points; "
            f"at most {paths:.3g} simulated paths for each fit"
        )
        leaving = row_sums(space, edge_weights(space, space.values)[0, :, 0])
        work += f", of about {np.mean(leaving[data.source] * data.gaps):.2g} events each at the start"
        if paths > entry.max_paths:
            remedy = "Use 'schedule: practical'" if schedule.is_literal else "Lower 'samples'"
            raise InputError(
                f"{work}. That is over 'max_paths' ({entry.max_paths:.3g}). {remedy}, or raise it."
            )
        if schedule.is_literal and len(schedule.stages) * (entry.delta or _PAPER_DELTA) <= 0.5:
            return [f"{work}.", "the limit theorem needs iterations × delta above 1/2, which this lacks."]
        return [f"{work}."]

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        means = SimulatedMeans(self.typical.like(data), self.request.box, self.functions)
        return fit_on_grids(means, self._schedule(self.settings, means.seen), stream)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        return Diagnosis({})

    def explain(self, latex: bool) -> list[str]:
        return [f"  {note}" for note in self.notes]
