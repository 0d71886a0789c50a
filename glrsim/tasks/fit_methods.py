"""One entry of a fit's `estimator`, with its optimiser: checked, derived and ready for data."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.config import fit as schema
from glrsim.config.parameters import Box
from glrsim.config.settings import EstimatorSettings
from glrsim.derive.pieces import Scheme
from glrsim.derive.schemes import candidate_schemes, make_scheme, require_known_pivot
from glrsim.errors import InputError, NotApplicableError
from glrsim.fitting import auto
from glrsim.fitting.approximation import RatioScore, Score, TrackedScore, fit_by_steps, fit_glr_auto
from glrsim.fitting.inference import Errors
from glrsim.fitting.methods import Problem, fit_auto
from glrsim.fitting.result import Fit
from glrsim.fitting.two_timescale import ScoreTracker
from glrsim.likelihood.base import Likelihood, Objective, Parameters, Rows
from glrsim.likelihood.rows.conditional import ConditionalLikelihood
from glrsim.likelihood.rows.inputs import InputLikelihood
from glrsim.model.process import Observation
from glrsim.sampling.points import Sampler, group_size
from glrsim.streams import Stream
from glrsim.tasks.searches import make_schedule, make_starts

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign, GlrLikelihood

GLR_SAMPLES = 100_000
CONDITIONAL_SAMPLES = 4_096
_EXACT_PRECISION = 0.001
_MOST_QUADRATURE_INPUTS = 2


@dataclass(frozen=True)
class Target:
    """What all the estimators of one fit share."""

    observation: Observation
    parameters: Parameters
    box: Box
    errors: Errors

    @property
    def wrt(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.observation.parameters[index] for index in self.parameters.free)


class Method:
    """`context` holds typical rows, at which GLR weights are checked. Errors carry keys within the entry."""

    def __init__(
        self,
        settings: EstimatorSettings,
        search: schema.Search,
        target: Target,
        context: Floats,
    ) -> None:
        self.settings, self.search, self.target = settings, search, target
        observation, pivot = target.observation, getattr(settings, "pivot", None)
        require_known_pivot(observation, pivot)
        if (
            isinstance(settings, schema.RowAuto)
            and not settings.reuse
            and isinstance(search, schema.AutoSearch)
        ):
            raise InputError(
                "fresh samples at each iteration need 'sa: {method: robbins_monro}'.", ("reuse",)
            )
        self.is_fresh = isinstance(search, schema.TwoTimescale) or bool(getattr(search, "growth", 0))
        if isinstance(settings, schema.RowAuto):
            if self.is_fresh and settings.reuse and "reuse" in settings.model_fields_set:
                raise InputError(
                    "two_timescale and 'growth' draw fresh samples at each iteration. Remove it.", ("reuse",)
                )
            self.is_fresh |= not settings.reuse
        self.design = self._design(settings, context) if isinstance(settings, schema.RowGlr) else None
        self.schemes: list[Scheme] = candidate_schemes(observation)
        if isinstance(settings, schema.RowConditional) and pivot:
            self.schemes = [make_scheme(observation, pivot)]
        if isinstance(settings, schema.RowExact):
            self.schemes = [
                each for each in self.schemes if len(set(each.coordinates)) <= _MOST_QUADRATURE_INPUTS
            ]
            if not self.schemes:
                raise NotApplicableError(
                    f"exact integrates over at most {_MOST_QUADRATURE_INPUTS} inputs beside the pivot, and "
                    "this output has more. Use auto, whose simulation error is reported."
                )

    def _design(self, settings: schema.RowGlr, context: Floats) -> "GlrDesign":
        from glrsim.likelihood.rows import glr  # imports Numba, which is slow

        target = self.target
        if target.observation.companions:
            raise NotApplicableError("glr serves a single output. For a vector, use conditional or auto.")
        quantities, tilt = glr.density_and_gradient(target.wrt), settings.change_of_variables
        start = target.parameters.at(target.box.start)
        pivots = glr.valid_pivots(
            glr.GlrDesign(target.observation, quantities, (), tilt=tilt), settings.pivot, start, context
        )
        return glr.GlrDesign(target.observation, quantities, pivots, settings.upper_tail, tilt)

    def fit(
        self, rows: Rows, inputs: dict[str, Floats], name_rows: Callable[[Ints], str], stream: Stream
    ) -> Fit:
        settings, search, target = self.settings, self.search, self.target
        problem = Problem(target.box, self._likelihoods(rows, inputs), target.errors, name_rows)
        if not isinstance(settings, schema.RowAuto):
            return fit_auto(problem, auto.Effort(precision=_EXACT_PRECISION), stream)
        effort = auto.Effort(settings.samples, settings.max_samples)
        if not isinstance(search, schema.Stepping):
            if self.design:
                return fit_glr_auto(problem, self.glr(rows), effort, stream)
            return fit_auto(problem, effort, stream)
        samples, surface_at = self._batches(settings, search, problem.references, rows, stream)
        problem = replace(
            problem, references=self._conditional(candidate_schemes(target.observation), rows, "sobol")
        )
        starts = make_starts(search.starts, target.box, stream.child("starts"))
        fit = fit_by_steps(
            problem, surface_at, self._new_score, make_schedule(search, target.box), starts, stream
        )
        return replace(fit, samples=samples)

    def refit(self, rows: Rows, inputs: dict[str, Floats], near: Floats, stream: Stream) -> Floats:
        effort = auto.Effort(precision=auto.REFIT_PRECISION)
        return auto.maximise(self._likelihoods(rows, inputs), self.target.box, stream, effort, near).theta

    def _new_score(self) -> Score:
        search = self.search
        if isinstance(search, schema.TwoTimescale):
            return TrackedScore(
                ScoreTracker(search.tracking_exponent, search.tracking_gain), search.gain is None
            )
        return RatioScore()

    def _likelihoods(self, rows: Rows, inputs: dict[str, Floats]) -> list[Likelihood]:
        """Those that can be climbed, which GLR's cannot."""
        settings, target = self.settings, self.target
        if isinstance(settings, schema.InputMle):
            return [InputLikelihood(target.observation, target.parameters, rows.context, inputs)]
        return self._conditional(self.schemes, rows, self.sampler)

    @property
    def sampler(self) -> Sampler:
        return (
            "grid"
            if isinstance(self.settings, schema.RowExact)
            else getattr(self.settings, "sampler", "sobol")
        )

    def _conditional(self, schemes: list[Scheme], rows: Rows, sampler: Sampler) -> list[Likelihood]:
        return [ConditionalLikelihood(scheme, self.target.parameters, rows, sampler) for scheme in schemes]

    def glr(self, rows: Rows) -> "GlrLikelihood":
        from glrsim.likelihood.rows.glr import GlrLikelihood

        assert self.design
        return GlrLikelihood(self.design, self.target.parameters, rows)

    def _batches(
        self,
        settings: schema.RowAuto,
        search: schema.Stepping,
        own: Sequence[Likelihood],
        rows: Rows,
        stream: Stream,
    ) -> tuple[int | None, Callable[[int], Objective]]:
        """The samples of the last iteration, and the surface of each."""
        box, glr = self.target.box, self.glr(rows) if self.design else None
        chosen = glr or auto.Pilot(own, box, stream.child("pivot")).quietest(box.start)

        def size(k: int) -> int:
            wanted = math.ceil(
                (settings.samples or (GLR_SAMPLES if glr else CONDITIONAL_SAMPLES)) * k**search.growth
            )
            return group_size(wanted, 1, "random" if glr else self.sampler)

        def batch(k: int) -> Objective:
            if glr:
                return glr.surface(size(k), stream.child("batch", k), 1, reused=not self.is_fresh)
            return auto.scored_surface(chosen, box, size(k), stream.child("batch", k), 1)

        samples, first = None if chosen.is_exact else size(search.iterations), batch(1)
        return samples, batch if self.is_fresh else lambda k: first
