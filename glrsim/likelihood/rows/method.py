"""Fits of independent and Markov observations, where each row's context is known from the data."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.conditioning.compounds import limits_of_densities
from glrsim.conditioning.intervals import explain_slicing
from glrsim.conditioning.mixtures import output_law
from glrsim.conditioning.pieces import Scheme
from glrsim.conditioning.printing import explain_scheme
from glrsim.conditioning.schemes import require_known_pivot
from glrsim.data.dataset import Dataset, Observed
from glrsim.errors import InputError, NotApplicableError, listing
from glrsim.inference.approximation import fit_by_newton
from glrsim.inference.likelihood import Likelihood, Objective
from glrsim.inference.maximum_likelihood import ImpossibleDataError, describe_search, fit_auto
from glrsim.inference.options import AutoSearch, Search, Stepping, TwoTimescale
from glrsim.inference.pilot import Pilot
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.inference.smooth import SmoothSteps
from glrsim.likelihood.method import NARROW_THE_BOUNDS, Diagnosis, Method
from glrsim.likelihood.options import InputMle, RowAuto, RowConditional, RowExact, RowGlr
from glrsim.likelihood.request import ProcessRequest
from glrsim.likelihood.rows.checks import check_rows, why_undefined
from glrsim.likelihood.rows.diagnosis import diagnose_rows
from glrsim.likelihood.rows.inputs import InputLikelihood, informative_inputs, inputs_to_observe
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.root_grid import why_roots_are_missed
from glrsim.likelihood.rows.ways import RowWays
from glrsim.limits import require_memory
from glrsim.numerics.points import Sampler, group_size
from glrsim.settings import EstimatorSettings
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign, GlrLikelihood

_GLR_SAMPLES, _CONDITIONAL_SAMPLES = 100_000, 4_096  # for each of a fixed number of steps
_EXACT_PRECISION = 0.001  # of the statistical error
_REFERENCE = Effort(is_open=False)  # for the maximum that a noisy method is measured against
_BYTES_PER_COORDINATE = 32  # a point's score, its quantile and two temporaries


class RowMethod(Method):
    request: ProcessRequest

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method:
        return (ObservedInputs if isinstance(settings, InputMle) else OutputDensity)(
            request, settings, search
        )

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, search: Search) -> None:
        self.row_model = check_rows(request)
        self.observation = self.row_model.observation
        super().__init__(request, settings, search)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        return (
            f"the density is zero or undefined for {self.name_rows(data, error.estimates.bad_rows)} at every "
            "parameter value tried. Check those values against what the model can produce, or change the "
            f"start or the bounds.{limits_of_densities(self.observation)}"
        )

    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        reason = why_undefined(self.row_model, data, self.request.parameters, values)
        return reason and f"{reason}. {NARROW_THE_BOUNDS}"

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        model = self.row_model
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


class ObservedInputs(RowMethod):
    """As if the inputs themselves had been observed."""

    explains_output = False

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(request, settings, search)
        if self.request.typical.window or self.request.typical.weights is not None:
            raise NotApplicableError(
                "input takes no truncated or weighted rows. Use auto, which fits the output."
            )
        for each in self.row_model.model.inputs:
            if each.law.parts and each.law.free_symbols & set(self.request.parameters.wrt):
                raise NotApplicableError(f"input does not serve the compound '{each.name}'. Use auto.")
        self.request.source.observe_inputs(inputs_to_observe(self.observation, self.request.parameters.wrt))

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        rows, context = data.in_order(self.request.skips_first), self.row_model.rows(data).context
        inputs = {name: values[rows] for name, values in data.latent.items()}
        return [InputLikelihood(self.observation, self.request.parameters, context, inputs)]

    def summary(self) -> str:
        names = listing(
            each.name for each in informative_inputs(self.observation, self.request.parameters.wrt)
        )
        return f"the density of the observed inputs ({names}), in closed form."


class OutputDensity(RowMethod):
    """By the conditional density, on points or by quadrature, or by GLR weights."""

    def __init__(self, request: ProcessRequest, settings: EstimatorSettings, search: Search) -> None:
        super().__init__(request, settings, search)
        observation, pivot = self.observation, getattr(settings, "pivot", None)
        require_known_pivot(observation, pivot)
        self.is_fresh = isinstance(settings, RowAuto) and _draws_afresh(settings, search)
        self.design = self._design(settings) if isinstance(settings, RowGlr) else None
        self.samples: int | None = getattr(settings, "samples", None)
        self.sampler: Sampler = getattr(settings, "sampler", "sobol")
        if isinstance(settings, RowExact):
            self.sampler, self.search = "grid", AutoSearch()
        self.pivot = None if self.design else pivot
        typical = RowWays(
            self.row_model, self.request.typical, self.request.parameters, self.pivot, self.sampler
        )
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

    def why_invalid(self, data: Dataset, values: Floats) -> str | None:
        for ways in () if self.design else self.ways:
            if len(schemes := [x for x in ways if isinstance(x, Scheme) and x.is_numeric]) == len(ways):
                context = self.row_model.rows(data).context
                if all(reasons := [why_roots_are_missed(each, values, context) for each in schemes]):
                    return f"{reasons[0]}. Truncate that input to where it is slower"
        return super().why_invalid(data, values)

    def _design(self, settings: RowGlr) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        quantities = density_and_gradient(self.request.parameters.wrt)
        if self.observation.companions:
            raise NotApplicableError("glr serves a single output. For a vector, use conditional or auto.")
        data = self.request.typical
        if np.isnan(data.values).any() or data.window or data.weights is not None:
            raise NotApplicableError("glr needs exact, unweighted rows, with none missing. Use auto.")
        if output_law(self.observation).lattices:
            raise NotApplicableError("glr estimates a density, and this output can be a count. Use auto.")
        design = GlrDesign(
            self.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        return design.with_valid_pivots(settings.pivot, self.request.start, self.row_model.rows(data).context)

    def _batch_size(self, iteration: int) -> int:
        first = self.samples or (_GLR_SAMPLES if self.design else _CONDITIONAL_SAMPLES)
        return math.ceil(first * iteration ** getattr(self.search, "growth", 0))

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        return RowWays(self.row_model, data, self.request.parameters, self.pivot, self.sampler).likelihoods(
            self.may_adapt
        )

    def glr(self, data: Dataset) -> "GlrLikelihood":
        from glrsim.likelihood.rows.glr import GlrLikelihood

        assert self.design
        return GlrLikelihood(self.design, self.request.parameters, self.row_model.rows(data))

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
            problem, candidates=RowWays(self.row_model, data, self.request.parameters).likelihoods(True)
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
