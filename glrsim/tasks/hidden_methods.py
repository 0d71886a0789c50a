"""One entry of a hidden Markov fit's `estimator`, with its optimiser: checked, derived and ready for data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TYPE_CHECKING

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, RobbinsMonro, Search
from glrsim.config.parameters import Box
from glrsim.derive.schemes import candidate_schemes, make_scheme, require_known_pivot
from glrsim.derive.tangents import Derivatives, smoothest
from glrsim.errors import InputError, NotApplicableError, listing
from glrsim.fitting.hidden.methods import Problem, fit_auto, fit_by_newton, fit_robbins_monro
from glrsim.fitting.hidden.search import PILOT, Effort, groups_for
from glrsim.fitting.inference import Errors
from glrsim.fitting.result import Fit
from glrsim.likelihood.base import Objective, Parameters
from glrsim.likelihood.particle.array_filter import ArrayFilter
from glrsim.likelihood.particle.kernels import GlrKernel
from glrsim.likelihood.particle.likelihood import ParticleLikelihood, conditional_filter
from glrsim.likelihood.particle.passes import Tuning
from glrsim.likelihood.particle.pools import ReusedBatch
from glrsim.likelihood.particle.tuning import quietest, tuned
from glrsim.model.process import OBSERVED
from glrsim.model.simulation import Series
from glrsim.model.state_space import StateSpace
from glrsim.streams import Stream
from glrsim.tasks.searches import make_schedule, make_starts

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_PARTICLES = {RobbinsMonro: 1_000, AutoSearch: 2**15}
_GLR_SAMPLES = {RobbinsMonro: 100_000, AutoSearch: 1_000_000}
_NEGLIGIBLE = 0.01


@dataclass(frozen=True)
class Target:
    """What all the estimators of one fit share."""

    space: StateSpace
    parameters: Parameters
    box: Box
    errors: Errors

    @property
    def wrt(self) -> tuple[sp.Symbol, ...]:
        return tuple(self.space.parameters[index] for index in self.parameters.free)


class HiddenMethod:
    """`context` holds typical states, at which GLR weights are checked."""

    def __init__(
        self, settings: schema.ParticleAuto, search: Search, target: Target, context: Floats
    ) -> None:
        self.settings, self.search, self.target = settings, search, target
        self.is_glr = isinstance(settings, schema.ParticleGlr)
        self._check_options()
        self.options = self._options()
        rough = listing(
            name for name, jumps in zip(target.box.names, self.options[0].rough, strict=True) if jumps
        )
        if rough and (self.is_glr or isinstance(search, RobbinsMonro)):
            raise NotApplicableError(
                f"the state's move or the observation's density jumps in {rough}, so the score that this "
                "method carries along each particle would be wrong. Use the estimator auto with 'sa: auto'."
            )
        self.design = self._design(settings, context) if isinstance(settings, schema.ParticleGlr) else None

    def _check_options(self) -> None:
        settings = self.settings
        if isinstance(self.search, RobbinsMonro):
            if self.search.growth:
                raise InputError("the filter's size is fixed under robbins_monro. Remove 'growth' from 'sa'.")
            needs = "a batch of inputs. Give its size as 'samples'"
            unused = {} if self.samples else dict.fromkeys(("reuse", "redraw_below"), needs)
        else:
            unused = dict.fromkeys(("reuse", "redraw_below"), "'sa: {method: robbins_monro}'")
            if not self.is_glr:
                unused["samples"] = "glr or robbins_monro. To fix this filter's size, set 'particles'"
        for key, needs in unused.items():
            if getattr(settings, key) != type(settings).model_fields[key].default:
                raise InputError(f"this goes with {needs}.", (key,))

    def _options(self) -> list[Derivatives]:
        """The ways to condition that leave the fewest parameters rough."""
        space, pivot = self.target.space, getattr(self.settings, "pivot", None)
        require_known_pivot(space.observation, pivot, " that the state's move does not use")
        schemes = candidate_schemes(space.observation)
        schemes = [each for each in schemes if not any(piece.rivals for piece in each.pieces)] or schemes
        if pivot and not self.is_glr:
            schemes = [make_scheme(space.observation, pivot)]
        options = [smoothest(space, scheme, self.target.wrt) for scheme in schemes]
        fewest = min((each.rough for each in options), key=sum)
        return [each for each in options if (each.rough == fewest).all()]

    def _design(self, settings: schema.ParticleGlr, context: Floats) -> "GlrDesign":
        from glrsim.likelihood.rows import glr  # imports Numba, which is slow

        derivatives, observation = self.options[0], self.target.space.observation
        if any(piece.pivot is None for piece in derivatives.scheme.pieces):
            raise NotApplicableError("glr estimates a density, and this output has atoms. Use auto.")
        quantities = ((OBSERVED,), *((OBSERVED, each) for each in derivatives.slopes))
        design = glr.GlrDesign(observation, quantities, (), settings.upper_tail, settings.change_of_variables)
        start = self.target.parameters.at(self.target.box.start)
        return replace(design, pivots=glr.valid_pivots(design, settings.pivot, start, context))

    @property
    def particles(self) -> int:
        """Of a filter whose size is not adapted."""
        return self.settings.particles or _PARTICLES[type(self.search)]

    @property
    def samples(self) -> int | None:
        return self.settings.samples or (_GLR_SAMPLES[type(self.search)] if self.is_glr else None)

    def likelihoods(self, series: Series) -> list[ParticleLikelihood]:
        order, cuts = np.concatenate(series.runs), tuple(accumulate(map(len, series.runs[:-1])))
        covariates = tuple(self.target.space.covariates(series)[:, order])
        return [
            ParticleLikelihood(
                conditional_filter(each),
                self.target.parameters,
                series.output[order],
                cuts=cuts,
                covariates=covariates,
            )
            for each in self.options
        ]

    def fit(self, series: Series, name_rows: Callable[[Ints], str], stream: Stream) -> Fit:
        settings, box = self.settings, self.target.box
        problem = Problem(box, self.likelihoods(series), self.target.errors, name_rows)
        if isinstance(self.search, AutoSearch) and not self.design:
            return fit_auto(problem, Effort(settings.particles, settings.max_particles, settings.lag), stream)
        filters, reference = _Filters(self, stream), Effort(most_particles=settings.max_particles)
        if not isinstance(self.search, RobbinsMonro):
            fit = fit_by_newton(problem, filters.grouped, replace(reference, lag=settings.lag), stream)
        else:
            chosen = quietest(problem.candidates, box.start, PILOT, stream.child("choice"))
            chosen = replace(chosen, tuning=Tuning(settings.lag))
            if settings.name == "auto":
                chosen = tuned(chosen, box.start, 4 * PILOT, settings.lag, stream.child("tuning"))
            starts = make_starts(self.search.starts, box, stream.child("starts"))
            schedule = make_schedule(self.search, box)
            fit = fit_robbins_monro(
                problem, lambda i, k: filters.single(chosen, i, k), schedule, starts, reference, stream
            )
        return replace(fit, samples=self.particles, warnings=filters.warnings(name_rows) + fit.warnings)


class _Filters:
    """The filters of one fit, and the batches of inputs that they share."""

    def __init__(self, method: HiddenMethod, stream: Stream) -> None:
        self.method, self.stream = method, stream
        self.kernel: GlrKernel | None = None
        self.batch: ReusedBatch | None = None
        self.negative_share = 0.0
        self.blind_steps: set[int] = set()

    def _with_kernel(self, likelihood: ParticleLikelihood, stream: Stream) -> ParticleLikelihood:
        method = self.method
        if not method.design or not method.samples:
            return likelihood
        if self.kernel is None or not method.settings.reuse:
            self._note_faults()
            self.kernel = GlrKernel(method.options[0], method.design, method.samples, stream.child("output"))
        return replace(likelihood, filter=ArrayFilter(method.options[0], self.kernel))

    def grouped(self, likelihood: ParticleLikelihood) -> Objective:
        particles, stream = self.method.particles, self.stream.child("filters")
        return self._with_kernel(likelihood, stream).surface(particles, stream, min(4, groups_for(particles)))

    def single(self, likelihood: ParticleLikelihood, start: int, iteration: int) -> Objective:
        method, settings = self.method, self.method.settings
        stream = self.stream.child("filter", start, iteration)
        likelihood = self._with_kernel(likelihood, stream)
        if method.samples and (self.batch is None or not settings.reuse):
            inputs, parameters = likelihood.filter.inputs, method.target.space.parameters
            self.batch = ReusedBatch(
                inputs, parameters, method.samples, settings.redraw_below, stream.child("batch")
            )
        return likelihood.surface(method.particles, stream, 1, self.batch)

    def _note_faults(self) -> None:
        if self.kernel:
            self.negative_share = max(self.negative_share, self.kernel.negative_share)
            self.blind_steps |= self.kernel.blind_steps

    def warnings(self, name_rows: Callable[[Ints], str]) -> list[str]:
        self._note_faults()
        remedy, warnings = "Use more samples or particles, upper_tail, or the conditional estimator.", []
        if self.blind_steps:
            warnings.append(
                "all GLR weights vanished at some iteration for "
                f"{name_rows(np.array(sorted(self.blind_steps)))}, which that iteration's score leaves out. "
                f"{remedy}"
            )
        if self.negative_share > _NEGLIGIBLE:
            warnings.append(
                "GLR estimated a negative density for some particles, which then had no weight. At some "
                f"row they held over {_NEGLIGIBLE:.0%} of the total. {remedy}"
            )
        return warnings
