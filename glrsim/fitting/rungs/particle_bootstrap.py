"""The bootstrap filter of Peng et al. (2020): particles move freely, and the row then weights them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, FitSettings, RobbinsMonro, Search
from glrsim.data.dataset import Dataset
from glrsim.derive.chances import ENDS, Chances
from glrsim.derive.intervals import CUT, candidate_slicings, explain_slicing
from glrsim.derive.pieces import Scheme
from glrsim.derive.plain_pivots import with_plain_pivots
from glrsim.derive.printing import explain_scheme, explain_tangents
from glrsim.derive.regularity import refuse_without_smooth_likelihood
from glrsim.derive.schemes import candidate_schemes, is_discrete, make_scheme, require_known_pivot
from glrsim.derive.tangents import Derivatives, smoothest
from glrsim.errors import NotApplicableError, listing
from glrsim.fitting.approximation import NEAR_ENOUGH, fit_by_newton
from glrsim.fitting.driver import ImpossibleDataError
from glrsim.fitting.plan import FitRequest, SeriesRung, impossible_count
from glrsim.fitting.policy import Effort
from glrsim.fitting.result import Fit
from glrsim.fitting.rungs.particle_guides import Guides
from glrsim.fitting.rungs.particle_plan import ParticlePlan
from glrsim.likelihood.base import Objective, RowEstimates
from glrsim.likelihood.particle.batches import InputBatches
from glrsim.likelihood.particle.filtered import typical_context
from glrsim.likelihood.particle.passes import Tuning
from glrsim.model.process import Input, Observation, Process
from glrsim.model.state_space import StateSpace
from glrsim.model.switches import Floor
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_PARTICLES = {RobbinsMonro: 1_000, AutoSearch: 2**15}
_GLR_SAMPLES = {RobbinsMonro: 100_000, AutoSearch: 1_000_000}
_GLR_GROUPS = 4  # each filter visits the whole batch
_TUNING_PARTICLES = 4096


class PlainModel:
    """A state and one output with a noise of its own. Raises NotApplicableError for any other model."""

    def __init__(self, model: Process, request: FitRequest, data: Dataset) -> None:
        assert isinstance(request.settings, FitSettings)
        # By the keys too, as one simulated data set may happen to have no censored row.
        may_censor = bool(request.source.draw and request.settings.data.censored)
        if obstacle := _obstacle(model, data, may_censor):
            raise NotApplicableError(f"this method cannot take {obstacle}. Use auto with 'sa: auto'.")
        low, high = data.observed
        self.are_points = bool(((low == high) | data.observed.is_missing).all()) and not may_censor
        self.is_truncated, observation = data.window is not None, StateSpace(model).observation
        self.is_discrete = is_discrete(observation.standard_output, observation.inputs)
        self.needs_chances = self.is_discrete or self.is_truncated or not self.are_points
        # Rounded rows are all intervals, in any data set, and need no density.
        has_points = data.rounding_of(0) is None
        self.has_density = has_points and not self.is_discrete
        self.space = StateSpace(model, ENDS * self.needs_chances)
        refuse_without_smooth_likelihood(
            self.space.observation, request.parameters.wrt, self.space, has_points
        )
        if self.is_discrete and self.are_points:
            _refuse_impossible_counts(observation, data)


class BootstrapPlan(ParticlePlan):
    options: list[Derivatives]

    def __init__(
        self,
        rung: SeriesRung,
        settings: schema.ParticleAuto,
        search: Search,
        guides: Guides,
        plain: PlainModel,
    ) -> None:
        super().__init__(rung, settings, search, guides)
        self.plain, self.is_the_papers = plain, isinstance(search, RobbinsMonro) and settings.name != "auto"
        self.particles = settings.particles or _PARTICLES[type(search)]  # where that is not adapted
        self.samples = settings.samples or (_GLR_SAMPLES[type(search)] if self.is_glr else None)
        self.options = self._options()
        if self.rough and (self.is_glr or isinstance(search, RobbinsMonro)):
            raise NotApplicableError(
                f"the state's move or the observation's density jumps in {self.rough}, so the score that "
                "this method carries along each particle would be wrong. Use the estimator auto with "
                "'sa: auto'."
            )
        self.design = self._design(settings) if isinstance(settings, schema.ParticleGlr) else None

    def _options(self) -> list[Derivatives]:
        """The ways to condition that leave the fewest parameters rough."""
        plain, space, pivot = self.plain, self.plain.space, getattr(self.settings, "pivot", None)
        require_known_pivot(space.observation, pivot, " that the state's move does not use")
        schemes = (
            [Scheme(space.observation, ())] if not plain.has_density else candidate_schemes(space.observation)
        )
        schemes = [each for each in schemes if not any(piece.rivals for piece in each.pieces)] or schemes
        if pivot and not self.is_glr and plain.has_density:
            schemes = [make_scheme(space.observation, pivot)]
        if not self.is_glr:
            schemes = list(map(with_plain_pivots, schemes))
        chances = None
        if plain.needs_chances:
            if self.is_glr:
                raise NotApplicableError("glr estimates the density of exact, untruncated rows. Use auto.")
            slicing = candidate_slicings(space.observation, pivot)[0]
            if plain.is_truncated and slicing.sampled:
                raise NotApplicableError(
                    "with a hidden state, truncated rows need an output with one input of its own. Move the "
                    "others into the state.",
                    ("data", "truncated"),
                )
            chances = Chances(slicing, plain.are_points, plain.is_truncated)
        options = [smoothest(space, each, self.request.parameters.wrt, chances) for each in schemes]
        fewest = min((each.rough for each in options), key=sum)
        return [each for each in options if (each.rough == fewest).all()]

    def _design(self, settings: schema.ParticleGlr) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        derivatives, space, start = self.options[0], self.plain.space, self.request.start
        if any(piece.pivot is None for piece in derivatives.scheme.pieces):
            raise NotApplicableError("glr estimates a density, and this output has atoms. Use auto.")
        quantities = density_and_gradient(derivatives.slopes)
        design = GlrDesign(
            space.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        context = typical_context(derivatives, start, self.request.source.sample(Stream(0)))
        return design.with_valid_pivots(settings.pivot, start, context)

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        if isinstance(self.search, AutoSearch) and not self.design:
            return super().fit(data, stream)
        settings, problem, start = self.settings, self.problem(data), self.request.box.start
        batches = InputBatches(
            self.options[0], self.design, self.samples, settings.reuse, settings.redraw_below
        )
        reference = Effort(most_samples=settings.max_particles)
        if isinstance(self.search, AutoSearch):

            def grouped(tuned: Any, particles: int) -> Objective:
                own = stream.child("filters")
                return _or_lost(batches.weighted(tuned, own).objective(particles, own, _GLR_GROUPS))

            fit = fit_by_newton(
                problem, grouped, Effort(self.particles, precision=NEAR_ENOUGH), reference, stream
            )
        else:
            chosen = replace(self.quietest(data, start, stream.child("choice")), tuning=Tuning(settings.lag))
            if not self.is_the_papers:
                chosen = chosen.tuned(start, _TUNING_PARTICLES, stream.child("tuning"))

            def single(number: int, iteration: int) -> Objective:
                own = stream.child("filter", number, iteration)
                weighted = batches.weighted(chosen, own)
                return _or_lost(weighted.objective(self.particles, own, 1, batches.of_moves(weighted, own)))

            # The lag of these steps would bias the maximum that they are measured against.
            unlagged = [replace(each, fixed_lag=None) for each in self.likelihoods(data)]
            fit = self.fit_by_steps(replace(problem, candidates=unlagged), single, reference, stream)
        return replace(
            fit, samples=self.particles, warnings=batches.warnings(problem.name_rows) + fit.warnings
        )

    def method(self) -> str:
        pivots = " or ".join(dict.fromkeys(name for each in self.options for name in each.scheme.pivots))
        if self.design:
            weights = f"the GLR density with the pivot {listing(self.design.pivots)}"
        elif not self.plain.has_density:
            weights = "the probability of the observed value"
        elif not pivots:
            weights = "whether they reproduce the observation"
        else:
            kind = "conditional" if self.options[0].scheme.sampled else "exact"
            weights = f"the {kind} density of the output, solved for {pivots}"
        return f"weights particles by {weights}"

    def derivation(self, latex: bool) -> Iterator[str]:
        if self.design:
            yield from self.design.explain(latex)
        elif len(self.options) > 1:
            yield "  A pilot run takes whichever pivot has the least variance."
        for each in () if self.design else self.options:
            yield from explain_scheme(each.scheme, (), latex) if each.scheme.pieces else ()
        if chances := self.options[0].chances:
            yield from explain_slicing(chances.slicing, (), latex)
        yield from explain_tangents(self.options[0], self.is_the_papers, latex)

    def usual_lag(self) -> str:
        return "no lag" if self.is_the_papers else super().usual_lag()

    def work(self) -> str:
        if isinstance(self.search, RobbinsMonro):
            kind = "reused" if self.settings.reuse else "fresh"
            batch = f" and {self.samples:,} {kind} samples of the inputs" if self.samples else ""
            size = f"{self.particles:,} particles{batch}"
            return f"Robbins-Monro: {self.search.iterations:,} iterations, with {size}."
        if self.design:
            return f"Newton's method, with {self.particles:,} particles and {self.samples:,} samples."
        return super().work()


def _or_lost(objective: Objective) -> Objective:
    """A filter that has lost all its particles has no score for any later row, so nothing can be left out."""

    def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
        if not (estimates := objective(theta)).usable:
            raise ImpossibleDataError(estimates, theta)
        return estimates

    return evaluate


def _obstacle(model: Process, data: Dataset, may_censor: bool) -> str | None:
    starts = (x.initial.law if isinstance(x.initial, Input) else x.initial for x in model.states)
    may_be_unknown = may_censor or np.isnan(data.values[:, data.pairs[0]]).any()
    obstacles = {
        "several outputs": model.outputs[1:],
        "substeps": model.substeps > 1,
        "per_subject": model.per_subject,
        "lags": model.lags,
        "a start that depends on more than the parameters": any(
            not each.free_symbols <= set(model.parameter_symbols) for each in starts
        ),
        "'previous' after an empty or inexact row": model.is_markov and may_be_unknown,
        "a model without a state": not model.states,
    }
    return next((name for name, is_present in obstacles.items() if is_present), None) or (
        None
        if StateSpace(model).observation.inputs
        else "an output that shares all its inputs with the state"
    )


def _refuse_impossible_counts(observation: Observation, data: Dataset) -> None:
    """Where the output is plainly a count."""
    slices, (values,) = candidate_slicings(observation)[0].slices, data.values
    if all(each.output == (Floor(CUT) if each.is_count else 0) for each in slices):
        for row in np.flatnonzero((values < 0) | (values % 1 > 0))[:1]:
            raise impossible_count(data, row)
