"""One entry of a fit's `estimator`, with its optimiser: checked, derived and ready for data."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.config import fit as schema
from glrsim.config.parameters import Box
from glrsim.config.settings import EstimatorSettings
from glrsim.errors import InputError, NotApplicableError, suggest
from glrsim.estimator.conditional import ConditionalLikelihood
from glrsim.estimator.input_likelihood import InputLikelihood
from glrsim.estimator.likelihood import Likelihood, Parameters, Rows, Surface
from glrsim.estimator.pieces import MIX, Scheme, candidate_schemes, make_scheme
from glrsim.estimator.points import Sampler, group_size
from glrsim.fitting import auto
from glrsim.fitting.inference import Errors
from glrsim.fitting.methods import Problem, fit_auto, fit_glr_auto, fit_robbins_monro
from glrsim.fitting.result import Fit
from glrsim.model.definition import Observation
from glrsim.streams import Stream
from glrsim.tasks.searches import make_schedule, make_starts

if TYPE_CHECKING:
    from glrsim.estimator.glr import GlrDesign, GlrLikelihood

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
        search: schema.AutoSearch | schema.RobbinsMonro,
        target: Target,
        context: Floats,
    ) -> None:
        self.settings, self.search, self.target = settings, search, target
        observation, pivot = target.observation, getattr(settings, "pivot", None)
        names = [each.name for each in observation.inputs]
        if pivot is not None and pivot not in (*names, MIX):
            raise InputError(
                f"the output has no input '{pivot}'. {suggest(pivot, [*names, MIX])}", ("pivot",)
            )
        if isinstance(settings, schema.Auto) and not settings.reuse and isinstance(search, schema.AutoSearch):
            raise InputError(
                "fresh samples at each iteration need 'sa: {method: robbins_monro}'.", ("reuse",)
            )
        self.design = self._design(settings, context) if isinstance(settings, schema.Glr) else None
        self.schemes: list[Scheme] = candidate_schemes(observation)
        if isinstance(settings, schema.Conditional) and pivot:
            self.schemes = [make_scheme(observation, pivot)]
        if isinstance(settings, schema.Exact):
            self.schemes = [each for each in self.schemes if len(each.sampled) <= _MOST_QUADRATURE_INPUTS]
            if not self.schemes:
                raise NotApplicableError(
                    f"exact integrates over at most {_MOST_QUADRATURE_INPUTS} inputs beside the "
                    "pivot, and this "
                    "output has more. Use auto, whose simulation error is reported."
                )

    def _design(self, settings: schema.Glr, context: Floats) -> "GlrDesign":
        from glrsim.estimator import glr  # imports Numba, which is slow

        target = self.target
        quantities, tilt = glr.density_and_gradient(target.wrt), settings.change_of_variables
        start = target.parameters.at(target.box.start)
        pivots = glr.valid_pivots(
            glr.GlrDesign(target.observation, quantities, (), tilt=tilt), settings.pivot, start, context
        )
        return glr.GlrDesign(target.observation, quantities, pivots, settings.upper_tail, tilt)

    def fit(
        self, rows: Rows, inputs: dict[str, Floats], name_rows: Callable[[Ints], str], stream: Stream
    ) -> Fit:
        settings, target = self.settings, self.target
        if isinstance(settings, schema.InputMle):
            observed = InputLikelihood(target.observation, target.parameters, rows.context, inputs)
            return fit_auto(Problem(target.box, [observed], target.errors, name_rows), auto.Effort(), stream)
        if not isinstance(settings, schema.Auto):
            problem = Problem(
                target.box, self._conditional(self.schemes, rows, "grid"), target.errors, name_rows
            )
            return fit_auto(problem, auto.Effort(precision=_EXACT_PRECISION), stream)
        own = self._conditional(self.schemes, rows, getattr(settings, "sampler", "sobol"))
        if isinstance(self.search, schema.AutoSearch) and not self.design:
            effort = auto.Effort(settings.samples, settings.max_samples)
            return fit_auto(Problem(target.box, own, target.errors, name_rows), effort, stream)
        references = self._conditional(candidate_schemes(target.observation), rows, "sobol")
        problem = Problem(target.box, references, target.errors, name_rows)
        if isinstance(self.search, schema.AutoSearch):
            return fit_glr_auto(
                problem, self._glr(rows), auto.Effort(settings.samples, settings.max_samples), stream
            )
        samples, draw = self._sampling(settings, own, rows, stream)
        first = draw(0)
        surface_at = (lambda k: first) if settings.reuse else draw
        starts = make_starts(self.search.starts, target.box, stream.child("starts"))
        return fit_robbins_monro(
            problem, surface_at, make_schedule(self.search, target.box), starts, samples, stream
        )

    def _conditional(self, schemes: list[Scheme], rows: Rows, sampler: Sampler) -> list[Likelihood]:
        return [ConditionalLikelihood(scheme, self.target.parameters, rows, sampler) for scheme in schemes]

    def _glr(self, rows: Rows) -> "GlrLikelihood":
        from glrsim.estimator.glr import GlrLikelihood

        assert self.design
        return GlrLikelihood(self.design, self.target.parameters, rows)

    def _sampling(
        self, settings: schema.Auto, own: list[Likelihood], rows: Rows, stream: Stream
    ) -> tuple[int | None, Callable[[int], Surface]]:
        """The samples per iteration, and the surface on the k-th batch of them."""
        box = self.target.box
        if self.design:
            glr, count = self._glr(rows), settings.samples or GLR_SAMPLES
            return count, lambda k: glr.surface(count, stream.child("batch", k), 1, settings.reuse)
        chosen = auto.Pilot(own, box, stream.child("pivot")).quietest(box.start)
        size = group_size(settings.samples or CONDITIONAL_SAMPLES, 1, getattr(settings, "sampler", "sobol"))
        return None if chosen.is_exact else size, lambda k: auto.scored_surface(
            chosen, box, size, stream.child("batch", k), 1
        )
