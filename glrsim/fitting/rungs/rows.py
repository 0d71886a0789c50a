"""Fits of independent and Markov observations, where each row's context is known from the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from glrsim.config import fit as schema
from glrsim.config.limits import require_memory
from glrsim.config.settings import EstimatorSettings
from glrsim.data.dataset import Dataset
from glrsim.derive.compounds import limits_of_densities
from glrsim.derive.pieces import Scheme
from glrsim.derive.printing import explain_scheme
from glrsim.derive.regularity import refuse_without_smooth_likelihood
from glrsim.derive.schemes import candidate_schemes, make_scheme, require_known_pivot
from glrsim.errors import InputError, NotApplicableError, RunError, at_key, listing
from glrsim.fitting.approximation import fit_by_newton
from glrsim.fitting.driver import Effort, ImpossibleDataError, describe_search, fit_auto
from glrsim.fitting.pilot import Pilot
from glrsim.fitting.plan import Diagnosis, FitPlan, FitRequest, SeriesRung
from glrsim.fitting.result import Arrays, Fit
from glrsim.fitting.smooth import SmoothSteps
from glrsim.likelihood.base import Likelihood, Objective
from glrsim.likelihood.rows.conditional import ConditionalLikelihood
from glrsim.likelihood.rows.inputs import InputLikelihood, informative_inputs, inputs_to_observe
from glrsim.likelihood.rows.model import RowModel
from glrsim.likelihood.rows.predictive import predictive
from glrsim.model.domain import undefined_because
from glrsim.model.process import Process
from glrsim.sampling.points import Sampler, group_size
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign, GlrLikelihood

_GLR_SAMPLES, _CONDITIONAL_SAMPLES = 100_000, 4_096  # for each of a fixed number of steps
_EXACT_PRECISION = 0.001  # of the statistical error
_MOST_QUADRATURE_INPUTS = 2
_BYTES_PER_COORDINATE = 32  # a point's score, its quantile and two temporaries


class RowRung(SeriesRung):
    form = "expression"

    def __init__(self, model: Process, request: FitRequest) -> None:
        super().__init__(model, request)
        self.row_model = RowModel(model, request.parameters.wrt)
        self.observation = observation = self.row_model.observation
        refuse_without_smooth_likelihood(observation, request.parameters.wrt)
        self.context = np.zeros((0, 1))  # of typical rows
        if observation.context:
            with at_key("data"):
                self.context = self.row_model.rows(request.source.sample(Stream(0))).context
        if reason := undefined_because(observation, request.start, self.context):
            raise InputError(f"at the start, {reason}. Change the model or the start.", ("fit",))

    def prepare(self, settings: EstimatorSettings, search: schema.Search) -> FitPlan:
        return (InputPlan if isinstance(settings, schema.InputMle) else RowPlan)(self, settings, search)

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
        values, context = self.request.parameters.at(fit.estimate), rung.row_model.rows(data).context
        if reason := undefined_because(rung.observation, values, context):
            raise RunError(f"at the estimate, {reason}. Narrow the bounds to where the model is defined.")
        return fit

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        observation, values = self.rung.observation, self.request.parameters.at(fit.estimate)
        context, rows = self.rung.row_model.rows(data).context, data.in_order(self.rung.skips_first)
        outputs, observed = (
            [*(expr for _, expr in observation.companions), observation.output],
            data.values[:, rows],
        )
        found = [
            predictive(output, observation, values, observed[k], context, stream.child(k + 1))
            for k, output in enumerate(outputs)
        ]

        def table(**by_component: Sequence[Any]) -> Arrays:
            joined = {name: np.concatenate(parts) for name, parts in by_component.items()}
            length = len(next(iter(joined.values()))) // len(outputs)
            return (
                {"component": np.repeat(np.arange(len(outputs)) + 1, length), **joined}
                if outputs[1:]
                else joined
            )

        return Diagnosis(
            {
                "diagnostics": table(
                    row=[rows + 1] * len(outputs), observed=list(observed), pit=[x.pit for x in found]
                ),
                "fitted_density": table(at=[x.points for x in found], density=[x.density for x in found]),
            }
        )


class InputPlan(_OnRows):
    """As if the inputs themselves had been observed."""

    explains_output = False

    def __init__(self, rung: RowRung, settings: EstimatorSettings, search: schema.Search) -> None:
        super().__init__(rung, settings, search)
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

    def __init__(self, rung: RowRung, settings: EstimatorSettings, search: schema.Search) -> None:
        super().__init__(rung, settings, search)
        observation, pivot = rung.observation, getattr(settings, "pivot", None)
        require_known_pivot(observation, pivot)
        self.is_fresh = isinstance(settings, schema.RowAuto) and _draws_afresh(settings, search)
        self.design = self._design(settings) if isinstance(settings, schema.RowGlr) else None
        self.samples: int | None = getattr(settings, "samples", None)
        self.sampler: Sampler = getattr(settings, "sampler", "sobol")
        self.schemes = candidate_schemes(observation)
        if isinstance(settings, schema.RowConditional) and pivot:
            self.schemes = [make_scheme(observation, pivot)]
        if isinstance(settings, schema.RowExact):
            self.sampler, self.search = "grid", schema.AutoSearch()
            self.schemes = [
                each for each in self.schemes if len(set(each.coordinates)) <= _MOST_QUADRATURE_INPUTS
            ]
            if not self.schemes:
                raise NotApplicableError(
                    f"exact integrates over at most {_MOST_QUADRATURE_INPUTS} inputs beside the pivot, and "
                    "this output has more. Use auto, whose simulation error is reported."
                )
        if not self.design:  # which draws in chunks, where the conditional estimator holds all its points
            count = self._batch_size(getattr(search, "iterations", 1))
            needed = _BYTES_PER_COORDINATE * count * min(len(scheme.sampled) for scheme in self.schemes)
            remedy = "Lower 'samples'" + " or 'growth'" * bool(getattr(search, "growth", 0)) + "."
            require_memory(needed, f"{count:,} samples", remedy, ("samples",))

    def _design(self, settings: schema.RowGlr) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        rung, quantities = self.rung, density_and_gradient(self.request.parameters.wrt)
        if rung.observation.companions:
            raise NotApplicableError("glr serves a single output. For a vector, use conditional or auto.")
        design = GlrDesign(
            rung.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        return design.with_valid_pivots(settings.pivot, self.request.start, rung.context)

    def _batch_size(self, iteration: int) -> int:
        first = self.samples or (_GLR_SAMPLES if self.design else _CONDITIONAL_SAMPLES)
        return math.ceil(first * iteration ** getattr(self.search, "growth", 0))

    def likelihoods(self, data: Dataset) -> list[Likelihood]:
        return self._conditional(self.schemes, data, self.sampler)

    def _conditional(self, schemes: list[Scheme], data: Dataset, sampler: Sampler) -> list[Likelihood]:
        rows = self.rung.row_model.rows(data)
        return [ConditionalLikelihood(scheme, self.request.parameters, rows, sampler) for scheme in schemes]

    def glr(self, data: Dataset) -> "GlrLikelihood":
        from glrsim.likelihood.rows.glr import GlrLikelihood

        assert self.design
        return GlrLikelihood(self.design, self.request.parameters, self.rung.row_model.rows(data))

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        settings, search, problem = self.settings, self.search, self.problem(data)
        if not isinstance(settings, schema.RowAuto):
            return fit_auto(problem, Effort(precision=_EXACT_PRECISION), stream)
        effort, glr = Effort(settings.samples, settings.max_samples), self.glr(data) if self.design else None
        if not isinstance(search, schema.Stepping):
            if glr:
                return fit_by_newton(
                    problem, lambda _, n: glr.objective(n, stream.child(n)), effort, Effort(), stream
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
            problem, candidates=self._conditional(candidate_schemes(self.rung.observation), data, "sobol")
        )
        fit = self.fit_by_steps(problem, lambda _, k: batch(k if self.is_fresh else 1), Effort(), stream)
        return replace(
            fit, samples=None if policy and policy.likelihood.is_exact else size(search.iterations)
        )

    def summary(self) -> str:
        if self.design:
            mixed = "the least-variance mix of the pivots" if len(self.design.pivots) > 1 else "the pivot"
            return f"GLR weights with {mixed} {listing(self.design.pivots)}."
        if not self.schemes[0].sampled:
            pivots = listing(self.schemes[0].pivots)
            return f"the output can be solved for {pivots} with no input left over, so the density is exact."
        pivots = " or ".join(dict.fromkeys(name for scheme in self.schemes for name in scheme.pivots))
        way = {
            "sobol": "over scrambled Sobol points",
            "random": "over random points",
            "grid": "by quadrature",
        }[self.sampler]
        if not pivots:
            return f"the output takes a few fixed values, whose probabilities are averaged {way}."
        averaged = f"the other inputs are averaged {way}"
        return f"conditional density, as the output can be solved for {pivots}; {averaged}."

    def explain(self, latex: bool) -> Iterator[str]:
        wrt = self.request.parameters.wrt
        if self.design:
            from glrsim.likelihood.rows.glr import GlrDensity

            yield from self.design.explain(latex)
            yield from dict.fromkeys(
                f"  The kernel {each.way}." for each in GlrDensity(self.design, wrt).engines
            )
        else:
            if len(self.schemes) > 1:
                yield "  A pilot run takes whichever of these has the least variance."
            for scheme in self.schemes:
                yield from explain_scheme(scheme, wrt, latex)
        yield f"  {self._work()}"

    def _work(self) -> str:
        search = self.search
        if isinstance(search, schema.Stepping):
            size = f"{self._batch_size(1):,}" + f" * k^{search.growth:g}" * bool(search.growth)
            kind = "fresh" if self.is_fresh else "reused"
            steps = f"{search.iterations:,} iterations from each start"
            return f"{search.method}: {steps}, on {size} {kind} samples."
        if self.sampler == "grid" or not (self.design or self.schemes[0].sampled):
            return "Newton's method from several starts."
        return describe_search(self.samples, "samples", SmoothSteps.precision)


def _draws_afresh(settings: schema.RowAuto, search: schema.Search) -> bool:
    if not settings.reuse and isinstance(search, schema.AutoSearch):
        raise InputError("fresh samples at each iteration need 'sa: {method: robbins_monro}'.", ("reuse",))
    must = isinstance(search, schema.TwoTimescale) or bool(getattr(search, "growth", 0))
    if must and settings.reuse and "reuse" in settings.model_fields_set:
        raise InputError(
            "two_timescale and 'growth' draw fresh samples at each iteration. Remove it.", ("reuse",)
        )
    return must or not settings.reuse
