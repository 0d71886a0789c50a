"""Fits of a Markov chain whose states are observed."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.config import chain_tasks as schema
from glrsim.config.fit import Search
from glrsim.config.parameters import Box
from glrsim.config.settings import EstimatorSettings
from glrsim.data.dataset import Dataset
from glrsim.data.files.tables import checksum
from glrsim.errors import InputError, NotApplicableError, RunError, at_key
from glrsim.estimator.chain.panels import panel_like
from glrsim.fitting.driver import UNSETTLED, Effort, FitProblem, ImpossibleDataError, maximise
from glrsim.fitting.least_squares.grids import GridSchedule, fit_on_grids, paper_schedule, practical_schedule
from glrsim.fitting.least_squares.linearisation import linearise
from glrsim.fitting.least_squares.simulated_means import SimulatedMeans, function_table
from glrsim.fitting.plan import Diagnosis, FitPlan, FitRequest, Rung
from glrsim.fitting.result import Fit
from glrsim.likelihood.base import Likelihood
from glrsim.likelihood.chain.expectations import expectations, transition_matrices
from glrsim.likelihood.chain.likelihood import ChainLikelihood, Terms, panel_rows, path_rows, transforms
from glrsim.likelihood.chain.transitions import ObservedChain
from glrsim.model.chain.definition import Chain, equal
from glrsim.model.chain.printing import chain_notes, describe_chain
from glrsim.model.chain.regularity import refuse_jumps
from glrsim.model.chain.tables import Symbols, edge_weights, row_sums
from glrsim.streams import Stream

_SCALES = (1.0, 0.1, 10.0, 0.01, 0.001)  # the data's unit of time may be far from that of the start
_PAST_EDGE = 1e-9
_PRACTICAL_GRIDS = 10
_PAPER_DELTA = 0.1


class ChainRung(Rung):
    form, noun, skips_first = "chain", "pairs of successive observations", True

    def __init__(self, chain: Chain, request: FitRequest) -> None:
        if chain.clocks or chain.is_timed:
            raise NotApplicableError(
                "only a ctmc or dtmc that does not depend on 'time' can be fitted.", ("model",)
            )
        refuse_jumps(
            chain, None, request.parameters.wrt, "Hold it fixed, and compare its values with 'sweep'."
        )
        for parameter in request.parameters.wrt:
            if not any(move.weight.has(parameter) for move in chain.moves):
                message = f"no transition depends on {parameter}, and the fit takes first states as given."
                raise InputError(f"{message} Remove it.", ("fit", str(parameter)))
        super().__init__(request)
        assert isinstance(request.settings, schema.ChainFitSettings)
        self.chain, continuous = chain, request.settings.data.continuous
        self.typical = ObservedChain(
            chain, request.parameters, request.box.start, request.source.layout, continuous
        )
        self.request = replace(request, box=_with_natural_bounds(request.box, self.typical.is_valid))
        self.notes = chain_notes(self.typical.space)

    def seen(self, data: Dataset) -> ObservedChain:
        if data is self.typical.data:
            return self.typical
        return ObservedChain(
            self.chain, self.request.parameters, self.request.box.start, data, self.typical.continuous
        )

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        if not (
            self.typical.space.is_finite or self.typical.continuous or isinstance(settings, schema.ClsGrid)
        ):
            raise NotApplicableError(
                "this needs finitely many states. Give the range an end, or use cls_grid."
            )
        plan = {"cls": SquaresPlan, "cls_grid": GridPlan}.get(settings.name, ChainPlan)(
            self, settings, search
        )
        if not isinstance(plan, GridPlan):
            with np.errstate(all="ignore"):  # so that a chain that is too large is refused now
                plan.terms(self.typical)(self.typical, self.request.start, self.request.parameters.wrt)
        return plan

    def describe(self, latex: bool) -> list[str]:
        return describe_chain(self.typical.space, latex)

    def checksum(self, data: Dataset) -> str:
        # Of the moves as the user wrote them, whatever numbers the model gives its states.
        points, which = np.unique(data.values, axis=1, return_inverse=True)
        states = np.array([self.chain.show(point) for point in points.T])[which.ravel()]
        return checksum(states.tolist(), data.gaps, [float(self.typical.continuous)])

    def replicas(self, data: Dataset, values: Floats) -> Callable[[Stream], Dataset]:
        return partial(panel_like, self.seen(data).space, values, data, self.typical.continuous)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        pair = error.estimates.bad_rows[0]
        return (
            f"{self.seen(data).name_move(pair)} ({data.place(data.pairs[1][pair])}) has probability 0 at "
            "every "
            "parameter value tried. Check it against the model's moves, or change the start."
        )


def _with_natural_bounds(box: Box, is_valid: Callable[[Floats], bool]) -> Box:
    """A parameter that is plainly a rate or a probability gets the bound 0 or 1 that it lacks."""
    low, high = box.low.copy(), box.high.copy()
    for index, start in enumerate(box.start):
        for bounds, edge, way in ((low, 0.0, -1), (high, 1.0, 1)):
            on, past = (
                np.where(np.arange(len(low)) == index, x, box.start) for x in (edge, edge + way * _PAST_EDGE)
            )
            if way * start < way * edge < way * bounds[index] and is_valid(on) and not is_valid(past):
                bounds[index] = edge
    return replace(box, low=low, high=high)


class ChainPlan(FitPlan):
    """Maximum likelihood."""

    rung: ChainRung

    def terms(self, seen: ObservedChain) -> Terms:
        return path_rows if seen.continuous else panel_rows

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        seen = self.rung.seen(data)
        return [ChainLikelihood(seen, self.terms(seen))]

    def problem(self, data: Dataset) -> FitProblem:
        problem = super().problem(data)
        box, objective = problem.box, problem.candidates[0].objective(1, Stream(0))
        start = max(
            (box.project(box.start * scale) for scale in _SCALES), key=lambda x: objective(x, False).loglik
        )
        return replace(problem, box=replace(box, start=start))

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        pit = transforms(self.rung.seen(data), self.request.parameters.at(fit.estimate), stream)
        return Diagnosis({} if pit is None else {"diagnostics": {"row": data.pairs[1] + 1, "pit": pit}})

    def summary(self) -> str:
        return str((schema.Mle if isinstance(self.settings, schema.AutoFit) else type(self.settings)).__doc__)


class SquaresPlan(ChainPlan):
    """Conditional least squares. The driver climbs it as if it were a Gaussian log-likelihood."""

    has_loglik = False

    def __init__(self, rung: ChainRung, settings: Any, search: Search) -> None:
        super().__init__(rung, settings, search)
        if self.request.settings.intervals == "profile":
            raise NotApplicableError("least squares has no likelihood to profile. Use mle.")
        if rung.typical.continuous:
            raise NotApplicableError("least squares is biased when the rows are the times of jumps. Use mle.")
        self.functions = self._functions(settings)
        function_table(rung.typical.space, self.functions)

    def _functions(self, entry: schema.Cls) -> list[sp.Expr]:
        """By default each variable, or for one with labels, the indicator of each label."""
        if entry.function is None:
            return [
                function
                for v in self.rung.chain.variables
                for function in (
                    [equal(v.symbol, sp.Rational(x)) for x in v.listed] if v.is_labelled else [v.symbol]
                )
            ]
        with at_key("function"):
            functions = [self.rung.chain.names.read(text) for text in entry.function]
            allowed = {*self.rung.chain.state_symbols, *self.rung.chain.parameter_symbols} - set(
                self.request.parameters.wrt
            )
            if strays := sp.Tuple(*functions).free_symbols - allowed:
                raise InputError(
                    f"this is a function of the state, and cannot hold '{min(map(str, strays))}'."
                )
        return functions

    def _residuals_and_slopes(
        self, seen: ObservedChain, table: Floats, values: Floats, wrt: Symbols
    ) -> Floats:
        """(1 + P, R, F): f − g, then ∇g. `table` has f, as (states, F)."""
        source, gaps, cell = seen.moves.cells
        picks, matrices = (
            np.tile(np.arange(table.shape[1]), (len(source), 1)),
            transition_matrices(seen.space, values, wrt),
        )
        terms = expectations(matrices, table, source, gaps, picks, seen.space.chain.is_discrete)[:, cell]
        terms[0] = table[seen.moves.target] - terms[0]
        return terms

    def terms(self, seen: ObservedChain) -> Terms:
        table = function_table(seen.space, self.functions)
        variance = np.square(table[seen.moves.target] - table[seen.moves.source]).mean() or 1.0

        def squares(seen: ObservedChain, values: Floats, wrt: Symbols) -> tuple[Floats, Floats]:
            terms = self._residuals_and_slopes(seen, table, values, wrt)
            products = (terms * terms[0]).sum(2) / variance
            return -products[0] / 2, products[1:].T

        return squares

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        seen, box, parameters = self.rung.seen(data), self.request.box, self.request.parameters
        try:
            _, top = maximise(self.problem(data), Effort(), stream)
        except ImpossibleDataError:
            raise RunError(
                "the conditional means are undefined at every value tried. Change the start."
            ) from None
        table = function_table(seen.space, self.functions)
        terms = self._residuals_and_slopes(seen, table, parameters.at(top.theta), parameters.wrt)
        local = linearise(box, top.theta, terms[:1], np.moveaxis(terms[1:], 0, -1)[None])
        return local.fit(box, top.path, UNSETTLED * (not top.settled))


class GridPlan(SquaresPlan):
    """Least squares by simulation alone, for a chain too large for a matrix exponential."""

    settings: schema.ClsGrid

    def __init__(self, rung: ChainRung, settings: schema.ClsGrid, search: Search) -> None:
        super().__init__(rung, settings, search)
        if self.request.settings.intervals == "bootstrap":
            raise NotApplicableError(
                "each resample would search all the grids again. Use cls, or 'intervals: wald'."
            )
        self.notes = self._grid_work(settings)

    def _schedule(self, entry: schema.ClsGrid, observations: int) -> GridSchedule:
        if entry.schedule == "practical":
            return practical_schedule(
                len(self.request.parameters.wrt), entry.iterations or _PRACTICAL_GRIDS, entry.samples
            )
        delta = entry.delta or _PAPER_DELTA
        iterations = entry.iterations or min(math.floor(0.5 / delta + 1e-9) + 1, 100)
        return paper_schedule(observations, delta, iterations, entry.samples)

    def _grid_work(self, entry: schema.ClsGrid) -> list[str]:
        box, data, size = self.request.box, self.rung.typical.moves, len(self.request.parameters.wrt)
        for index in np.flatnonzero(~np.isfinite(box.high - box.low))[:1]:
            raise InputError(
                f"the grids need a box to search. Give {box.names[index]} both 'bounds' in 'fit'."
            )
        schedule, space = self._schedule(entry, len(data)), self.rung.typical.space
        cells = (
            len(data.cells[0])
            if not self.request.source.draw
            else min(len(space) if space.is_finite else len(data), len(data))
        )
        paths = schedule.most_paths(size, len(data), cells)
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
        means = SimulatedMeans(self.rung.seen(data), self.request.box, self.functions)
        return fit_on_grids(means, self._schedule(self.settings, len(data.gaps)), stream)

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        return Diagnosis({})

    def explain(self, latex: bool) -> list[str]:
        return [f"  {note}" for note in self.notes]
