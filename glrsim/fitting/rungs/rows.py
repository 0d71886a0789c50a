"""Fits of independent and Markov observations, where each row's context is known from the data."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.dataset import Dataset, Observed
from glrsim.derive.compounds import limits_of_densities
from glrsim.derive.intervals import Slicing, explain_slicing
from glrsim.derive.mixtures import output_law
from glrsim.derive.pieces import Scheme
from glrsim.derive.printing import explain_scheme
from glrsim.derive.regularity import refuse_without_smooth_likelihood
from glrsim.derive.schemes import is_discrete, require_known_pivot
from glrsim.errors import InputError, NotApplicableError, RunError, at_key, listing
from glrsim.fitting.approximation import fit_by_newton
from glrsim.fitting.diagnosis import diagnose_rows
from glrsim.fitting.driver import ImpossibleDataError, describe_search, fit_auto
from glrsim.fitting.options import AutoSearch, Search, Stepping, TwoTimescale
from glrsim.fitting.pilot import Pilot
from glrsim.fitting.plan import Diagnosis, FitPlan, FitRequest, SeriesRung, impossible_count
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Fit
from glrsim.fitting.smooth import SmoothSteps
from glrsim.likelihood.base import Likelihood, Objective
from glrsim.likelihood.options import InputMle, RowAuto, RowConditional, RowExact, RowGlr
from glrsim.likelihood.rows.cases import cases
from glrsim.likelihood.rows.inputs import InputLikelihood, informative_inputs, inputs_to_observe
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.root_grid import why_roots_are_missed
from glrsim.likelihood.rows.terms import evaluator
from glrsim.likelihood.rows.ways import RowWays
from glrsim.limits import require_memory
from glrsim.model.domain import undefined_because
from glrsim.model.process import Process
from glrsim.numerics.points import Sampler, group_size
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign, GlrLikelihood

_GLR_SAMPLES, _CONDITIONAL_SAMPLES = 100_000, 4_096  # for each of a fixed number of steps
_EXACT_PRECISION = 0.001  # of the statistical error
_REFERENCE = Effort(is_open=False)  # for the maximum that a noisy method is measured against
_BYTES_PER_COORDINATE = 32  # a point's score, its quantile and two temporaries


class RowRung(SeriesRung):
    form = "expression"

    def __init__(self, model: Process, request: FitRequest) -> None:
        super().__init__(model, request)
        self.row_model = RowModel(model, request.parameters.wrt)
        self.observation = observation = self.row_model.observation
        if not observation.inputs:
            raise NotApplicableError(
                "the output uses no input, so it has no density. Add a noise term.", ("model", "output")
            )
        with at_key("data"):
            self.typical = request.source.sample(Stream(0))
        self.context = self.row_model.rows(self.typical).context
        if (self.typical.observed.low == np.inf).any():
            raise InputError(
                "some simulated lives never end, which no record can show. Add "
                "'censored: {right: output >= LIMIT}'.",
                ("data",),
            )
        if reason := self.undefined_because(self.typical, request.start):
            raise InputError(f"at the start, {reason}. Change the model or the start.", ("fit",))
        ways = RowWays(self.row_model, self.typical, request.parameters)
        for form in dict.fromkeys(term.ways[0].observation for term in ways.terms):
            refuse_without_smooth_likelihood(
                form,
                self.request.parameters.climbed,
                are_points=any(
                    term.ways[0].observation == form
                    and (term.rows.high is None or (term.rows.high == term.rows.observed).any())
                    for term in ways.terms
                ),
            )
        if not ways.uncertain and not request.source.draw:
            self._refuse_impossible_counts(ways)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "typical": None, "context": None}  # only building needs them

    def undefined_because(self, data: Dataset, values: Floats) -> str | None:
        context = self.row_model.rows(data).context
        found = (
            undefined_because(form, values, context if len(rows) == context.shape[1] else context[:, rows])
            for form, rows in cases(self.observation, context, self.request.parameters)
        )
        return next(filter(None, found), None)

    def _refuse_impossible_counts(self, ways: RowWays) -> None:
        for term in ways.terms:
            slicing, rows = term.ways[0], term.rows
            if (
                not isinstance(slicing, Slicing)
                or term.sign < 0
                or not is_discrete(slicing.observation.standard_output, slicing.observation.inputs)
            ):
                continue
            chances = evaluator(slicing, _CONDITIONAL_SAMPLES // 16, 1, "sobol", Stream(0))(
                self.request.start, rows
            ).log_density
            # A probability that only underflows at the start is no fault of the data.
            is_odd = (
                (rows.observed % 1 != 0)
                | (rows.observed < 0)
                | all(each.is_count or not each.pivot for each in slicing.slices)
            )
            for place in term.places[
                ((chances == -np.inf) & is_odd & (rows.observed == rows.high))[term.copies]
            ][:1]:
                raise impossible_count(self.typical, ways.rows[place])

    def prepare(self, settings: EstimatorSettings, search: Search) -> FitPlan:
        return (InputPlan if isinstance(settings, InputMle) else RowPlan)(self, settings, search)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        return (
            f"the density is zero or undefined for {self.name_rows(data, error.estimates.bad_rows)} at every "
            "parameter value tried. Check those values against what the model can produce, or change the "
            f"start or the bounds.{limits_of_densities(self.observation)}"
        )


class _OnRows(FitPlan):
    rung: RowRung

    def fit_with_intervals(self, data: Dataset, stream: Stream) -> Fit:
        fit, rung = super().fit_with_intervals(data, stream), self.rung
        if reason := rung.undefined_because(data, self.request.parameters.at(fit.estimate)):
            raise RunError(f"at the estimate, {reason}. Narrow the bounds to where the model is defined.")
        return fit

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        model = self.rung.row_model
        if not model.model.is_markov:
            data = _without_selected_outputs(model, data)
        return diagnose_rows(model, self.request.parameters.at(fit.estimate), data, stream)


def _without_selected_outputs(model: RowModel, data: Dataset) -> Dataset:
    """Where a time is censored or truncated, the causes that are seen do not follow the law of all causes."""
    if not model.outputs[1:]:
        return data
    is_censored, is_cut = (np.any(x, (0, 2)).tolist() for x in (data.censored, np.isfinite(data.limits)))
    is_missing, values = data.observed.is_missing, np.array(data.observed)
    for group in model.independent_groups(list(range(len(model.outputs)))):
        for k in group:
            if any(is_cut[j] or (is_censored[j] and is_missing[k].any()) for j in group if j != k):
                values[0, k], values[1, k] = -np.inf, np.inf
    return replace(data, observed=Observed(*values))


class InputPlan(_OnRows):
    """As if the inputs themselves had been observed."""

    explains_output = False

    def __init__(self, rung: RowRung, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(rung, settings, search)
        if rung.typical.window or rung.typical.weights is not None:
            raise NotApplicableError(
                "input takes no truncated or weighted rows. Use auto, which fits the output."
            )
        for each in rung.row_model.model.inputs:
            if each.law.parts and each.law.free_symbols & set(self.request.parameters.wrt):
                raise NotApplicableError(f"input does not serve the compound '{each.name}'. Use auto.")
        self.request.source.observe_inputs(inputs_to_observe(rung.observation, self.request.parameters.wrt))

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        rows, context = data.in_order(self.rung.skips_first), self.rung.row_model.rows(data).context
        inputs = {name: values[rows] for name, values in data.latent.items()}
        return [InputLikelihood(self.rung.observation, self.request.parameters, context, inputs)]

    def summary(self) -> str:
        names = listing(
            each.name for each in informative_inputs(self.rung.observation, self.request.parameters.wrt)
        )
        return f"the density of the observed inputs ({names}), in closed form."


class RowPlan(_OnRows):
    """By the conditional density, on points or by quadrature, or by GLR weights."""

    def __init__(self, rung: RowRung, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(rung, settings, search)
        observation, pivot = rung.observation, getattr(settings, "pivot", None)
        require_known_pivot(observation, pivot)
        self.is_fresh = isinstance(settings, RowAuto) and _draws_afresh(settings, search)
        self.design = self._design(settings) if isinstance(settings, RowGlr) else None
        self.samples: int | None = getattr(settings, "samples", None)
        self.sampler: Sampler = getattr(settings, "sampler", "sobol")
        if isinstance(settings, RowExact):
            self.sampler, self.search = "grid", AutoSearch()
        self.pivot = None if self.design else pivot
        typical = RowWays(rung.row_model, rung.typical, self.request.parameters, self.pivot, self.sampler)
        self.ways = list(dict.fromkeys(tuple(term.ways) for term in typical.terms))
        # An estimator that is about its samples keeps them.
        is_free = isinstance(self.search, AutoSearch) and not self.samples
        self.may_adapt = is_free and not isinstance(settings, RowConditional)
        number = typical.adaptive_number() if self.may_adapt and not self.design else None
        self.is_adaptive = number is not None
        self.is_summed = number is not None and typical.by_way(number).has_only_sums
        if number is not None:
            self.ways = list(dict.fromkeys((each[number % len(each)],) for each in self.ways))
        self.is_sampled, self.is_uncertain = (
            any(each[0].sampled for each in self.ways),
            typical.uncertain is not None,
        )
        if not self.design:  # which draws in chunks, where the conditional estimator holds all its points
            count = self._batch_size(getattr(search, "iterations", 1))
            needed = (
                _BYTES_PER_COORDINATE
                * count
                * max(min(len(way.sampled) for way in each) for each in self.ways)
            )
            remedy = "Lower 'samples'" + " or 'growth'" * bool(getattr(search, "growth", 0)) + "."
            require_memory(needed, f"{count:,} samples", remedy, ("samples",))

    def fit_with_intervals(self, data: Dataset, stream: Stream) -> Fit:
        fit = super().fit_with_intervals(data, stream)
        for ways in () if self.design else self.ways:
            schemes = [each for each in ways if isinstance(each, Scheme) and each.is_numeric]
            if len(schemes) == len(ways):
                values, rows = self.request.parameters.at(fit.estimate), self.rung.row_model.rows(data)
                reasons = [why_roots_are_missed(each, values, rows.context) for each in schemes]
                if all(reasons):
                    raise RunError(
                        f"at the estimate, {reasons[0]}. Truncate that input to where it is slower."
                    )
        return fit

    def _design(self, settings: RowGlr) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        rung, quantities = self.rung, density_and_gradient(self.request.parameters.wrt)
        if rung.observation.companions:
            raise NotApplicableError("glr serves a single output. For a vector, use conditional or auto.")
        data = rung.typical
        if np.isnan(data.values).any() or data.window or data.weights is not None:
            raise NotApplicableError("glr needs exact, unweighted rows, with none missing. Use auto.")
        if output_law(rung.observation).lattices:
            raise NotApplicableError("glr estimates a density, and this output can be a count. Use auto.")
        design = GlrDesign(
            rung.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        return design.with_valid_pivots(settings.pivot, self.request.start, rung.context)

    def _batch_size(self, iteration: int) -> int:
        first = self.samples or (_GLR_SAMPLES if self.design else _CONDITIONAL_SAMPLES)
        return math.ceil(first * iteration ** getattr(self.search, "growth", 0))

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        return RowWays(
            self.rung.row_model, data, self.request.parameters, self.pivot, self.sampler
        ).likelihoods(self.may_adapt)

    def glr(self, data: Dataset) -> "GlrLikelihood":
        from glrsim.likelihood.rows.glr import GlrLikelihood

        assert self.design
        return GlrLikelihood(self.design, self.request.parameters, self.rung.row_model.rows(data))

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        settings, search, problem = self.settings, self.search, self.problem(data)
        if not isinstance(settings, RowAuto):
            return fit_auto(problem, Effort(precision=_EXACT_PRECISION, is_open=False), stream)
        effort, glr = Effort(settings.samples, settings.max_samples), self.glr(data) if self.design else None
        if not isinstance(search, Stepping):
            if glr:
                return fit_by_newton(
                    problem, lambda _, n: glr.objective(n, stream.child(n)), effort, _REFERENCE, stream
                )
            return fit_auto(problem, effort, stream)
        policy = (
            None
            if glr
            else Pilot(problem.candidates, problem.box, stream.child("pivot")).quietest(problem.box.start)
        )

        def size(k: int) -> int:
            return group_size(self._batch_size(k), 1, "random" if glr else self.sampler)

        @lru_cache(maxsize=1)
        def batch(k: int) -> Objective:
            draw = policy.objective if policy else partial(glr.objective, reused=not self.is_fresh)  # type: ignore[union-attr]
            return draw(size(k), stream.child("batch", k), 1)

        problem = replace(
            problem, candidates=RowWays(self.rung.row_model, data, self.request.parameters).likelihoods(True)
        )
        fit = self.fit_by_steps(problem, lambda _, k: batch(k if self.is_fresh else 1), _REFERENCE, stream)
        return replace(
            fit, samples=None if policy and policy.likelihood.is_exact else size(search.iterations)
        )

    def summary(self) -> str:
        if self.design:
            mixed = "the least-variance mix of the pivots" if len(self.design.pivots) > 1 else "the pivot"
            return f"GLR weights with {mixed} {listing(self.design.pivots)}."
        every = [way for each in self.ways for way in (each if self.is_sampled else each[:1])]
        names = dict.fromkeys(name for way in every for name in way.pivots)
        kinds = {"density" if isinstance(way, Scheme) else "probability" for way in every}
        what = "each row's density or probability" if len(kinds) > 1 else f"the {kinds.pop()}"
        unknown = " Unknown values of 'previous' are integrated out by quadrature." * self.is_uncertain
        solved = f"the output can be solved for {(' or ' if self.is_sampled else ', ').join(names)}"
        if not self.is_sampled:
            cause = f"{solved} with no input left over" if names else "the output takes a few fixed values"
            return f"{cause}, so {what} is exact.{unknown}"
        way = {
            "sobol": "over scrambled Sobol points",
            "random": "over random points",
            "grid": "by quadrature",
        }[self.sampler]
        if self.is_adaptive:
            way = "by an exact sum" if self.is_summed else "by adaptive quadrature"
        if not names:
            return f"{what} of the output is averaged {way}.{unknown}"
        return f"{what} is conditional, as {solved}; the other inputs are averaged {way}.{unknown}"

    def explain(self, latex: bool) -> Iterator[str]:
        wrt = self.request.parameters.wrt
        if self.design:
            from glrsim.likelihood.rows.glr import GlrDensity

            yield from self.design.explain(latex)
            yield from dict.fromkeys(
                f"  The kernel {each.way}." for each in GlrDensity(self.design, wrt).engines
            )
        else:
            for ways in self.ways:
                if len(ways) > 1:
                    yield "  A pilot run takes whichever of these has the least variance."
                for way in ways:
                    yield from (
                        explain_scheme(way, wrt, latex)
                        if isinstance(way, Scheme)
                        else explain_slicing(way, wrt, latex)
                    )
        yield f"  {self._work()}"

    def _work(self) -> str:
        search = self.search
        if isinstance(search, Stepping):
            size = f"{self._batch_size(1):,}" + f" * k^{search.growth:g}" * bool(search.growth)
            kind = "fresh" if self.is_fresh else "reused"
            steps = f"{search.iterations:,} iterations from each start"
            return f"{search.method}: {steps}, on {size} {kind} samples."
        if self.is_adaptive and not self.is_summed:
            return "Newton's method from several starts. Each row is integrated between its kinks and edges."
        if (
            self.is_summed
            or self.sampler == "grid"
            or not (self.design or self.is_sampled or self.is_uncertain)
        ):
            return "Newton's method from several starts."
        return describe_search(self.samples, "samples", SmoothSteps.precision)


def _draws_afresh(settings: RowAuto, search: Search) -> bool:
    if not settings.reuse and isinstance(search, AutoSearch):
        raise InputError("fresh samples at each iteration need 'sa: {method: robbins_monro}'.", ("reuse",))
    must = isinstance(search, TwoTimescale) or bool(getattr(search, "growth", 0))
    if must and settings.reuse and "reuse" in settings.model_fields_set:
        raise InputError(
            "two_timescale and 'growth' draw fresh samples at each iteration. Remove it.", ("reuse",)
        )
    return must or not settings.reuse
