"""Fits of any model with hidden values, by a particle filter."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.conditioning.intervals import CUT
from glrsim.conditioning.regularity import no_gradient, refuse_without_smooth_likelihood
from glrsim.conditioning.schemes import require_known_pivot
from glrsim.data.dataset import Dataset
from glrsim.distributions.inputs import user_name
from glrsim.errors import InputError, NotApplicableError, Refusal, listing
from glrsim.inference.approximation import NEAR_ENOUGH, fit_by_newton
from glrsim.inference.likelihood import Objective, RowEstimates
from glrsim.inference.maximum_likelihood import ImpossibleDataError, describe_search, fit_auto
from glrsim.inference.noisy import NoisySteps
from glrsim.inference.options import AutoSearch, RobbinsMonro, Search
from glrsim.inference.pilot import Pilot
from glrsim.inference.policy import Effort
from glrsim.inference.result import Fit
from glrsim.likelihood.method import (
    Diagnosis,
    Filtered,
    Method,
    bad_start,
    impossible_count,
    require_whole_subjects,
)
from glrsim.likelihood.options import HiddenExact, ParticleAuto, ParticleGlr
from glrsim.likelihood.particle.array_filter import Filter, Tuning
from glrsim.likelihood.particle.explanation import explain_proposal
from glrsim.likelihood.particle.filtered import filter_tables, last_particles, typical_context
from glrsim.likelihood.particle.likelihood import ParticleLikelihood
from glrsim.likelihood.particle.pivots import Proposals
from glrsim.likelihood.particle.pools import ReusedBatch
from glrsim.likelihood.particle.proposal import Proposal
from glrsim.likelihood.particle.weights import OwnNoise
from glrsim.likelihood.request import ProcessRequest
from glrsim.limits import require_memory
from glrsim.models.process.observation import Observation
from glrsim.streams import Stream
from glrsim.symbolic.nodes import nodes_of, replaced, symbols_in
from glrsim.symbolic.switches import Floor, Switch

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_PARTICLES = {RobbinsMonro: 1_000, AutoSearch: 2**15}
_GLR_SAMPLES = {RobbinsMonro: 100_000, AutoSearch: 1_000_000}
_GLR_GROUPS = 4  # each filter visits the whole batch
_TUNING_PARTICLES = 4096
_FILTER_WORK = 200  # of a step in NumPy


class ParticleFilter(Method):
    request: ProcessRequest
    settings: ParticleAuto

    @classmethod
    def match(cls, request: ProcessRequest, settings: Any, search: Search) -> Method | Refusal:
        return Refusal() if isinstance(settings, HiddenExact) else cls(request, settings, search)

    def __init__(self, request: ProcessRequest, settings: ParticleAuto, search: Search) -> None:
        super().__init__(request, settings, search)
        model, data, pivot = request.model, request.typical, getattr(settings, "pivot", None)
        require_whole_subjects(data, model.given_rows)
        self.proposals, self.is_glr = (
            Proposals(model, self.request.parameters.wrt),
            isinstance(settings, ParticleGlr),
        )
        self.may_guide = settings.name == "auto" and isinstance(search, AutoSearch)
        self.is_the_papers = isinstance(search, RobbinsMonro) and settings.name != "auto"
        self.particles = settings.particles or _PARTICLES[type(search)]  # where that is not adapted
        self.samples = settings.samples or (_GLR_SAMPLES[type(search)] if self.is_glr else 0)
        self._check_options()
        # Two generations of particles carry each state and score; a batch holds each input.
        carried = 2 + len(model.states) + len(self.request.box.names)
        for key, width in (("particles", 2 * carried), ("samples", 2 * len(model.inputs))):
            count = getattr(settings, key) or 0
            require_memory(8 * count * width, f"{count:,} {key}", f"Lower '{key}'.", (key,))
        require_known_pivot(Observation(model.output, model.inputs, ()), pivot)
        self.pivot = None if self.is_glr else pivot
        self.options = self.proposals.smoothest(data, self.pivot)  # a pilot run takes the quietest
        self._check_model(self.options[0], data)
        self.design = self._design(settings, data) if isinstance(settings, ParticleGlr) else None

    def _check_options(self) -> None:
        settings = self.settings
        if getattr(settings, "max_samples", None):
            raise InputError("this model is fitted by particles. Set 'max_particles'.", ("max_samples",))
        if isinstance(self.search, RobbinsMonro):
            if self.search.growth:
                raise InputError("the filter's size is fixed under robbins_monro. Remove 'growth' from 'sa'.")
            needs = "a batch of inputs. Give its size as 'samples'"
            unused = (
                {} if settings.samples or self.is_glr else dict.fromkeys(("reuse", "redraw_below"), needs)
            )
        else:
            unused = dict.fromkeys(("reuse", "redraw_below"), "'sa: {method: robbins_monro}'")
            if not self.is_glr:
                unused["samples"] = "glr or robbins_monro. To fix this filter's size, set 'particles'"
        for key, needs in unused.items():
            if getattr(settings, key) != type(settings).model_fields[key].default:
                raise InputError(f"this goes with {needs}.", (key,))

    def _check_model(self, proposal: Proposal, data: Dataset) -> None:
        _refuse_known_jumps(proposal)
        _refuse_bare_edges(proposal, data)
        if proposal.noises and not self.request.model.outputs[1:] and not proposal.noises[0].scheme.pieces:
            _refuse_impossible_counts(proposal.noises[0], data)
        if self.rough and (self.is_glr or isinstance(self.search, RobbinsMonro)):
            raise NotApplicableError(
                f"the state's move or the observation's density jumps in {self.rough}, so the score that "
                "this method carries along each particle would be wrong. Use the estimator auto with "
                "'sa: auto'."
            )
        if not proposal.space.is_defined(self.request.start):
            raise bad_start("a distribution has an invalid argument, such as an sd that is not above 0")

    def _design(self, settings: ParticleGlr, data: Dataset) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        proposal = self.proposals.derived(data, is_external=True)
        noise = None if self.request.model.outputs[1:] else proposal.noises.get(0)
        if not noise or noise.chances or self.request.may_censor:
            raise NotApplicableError(
                "glr estimates the density of one output that has a noise of its own and no atoms. Its rows "
                "must be exact and untruncated, and with 'previous' none may be empty. Use auto."
            )
        require_known_pivot(noise.observation, settings.pivot, " that the state's move does not use")
        quantities = density_and_gradient(tuple(noise.slopes))
        design = GlrDesign(
            noise.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        context = typical_context(proposal, self.request.start, data)
        return design.with_valid_pivots(settings.pivot, self.request.start, context)

    @property
    def rough(self) -> str:
        """The parameters that have no carried score."""
        return listing(each for each in self.options[0].wrt if each not in self.options[0].smooth)

    def likelihoods(self, data: Dataset, near: Floats | None = None) -> list[ParticleLikelihood]:
        """Each data set may have other kinds of rows."""
        options, values = (
            self.proposals.smoothest(data, self.pivot),
            self.request.start if near is None else near,
        )
        of = partial(
            ParticleLikelihood.of, parameters=self.request.parameters, data=data, fixed_lag=self.settings.lag
        )
        if not self.may_guide:
            return list(map(of, options))
        firsts = {self.proposals.best(each, data, values): each for each in options}
        return [
            of(first, better_at=partial(self.proposals.best, usual, data)) for first, usual in firsts.items()
        ]

    def quietest(self, data: Dataset, theta: Floats, stream: Stream) -> ParticleLikelihood:
        candidates = self.likelihoods(data, self.request.parameters.at(theta))
        chosen = Pilot(candidates, self.request.box, stream).quietest(theta).likelihood
        assert isinstance(chosen, ParticleLikelihood)
        return chosen

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        settings, problem, start = self.settings, self.problem(data), self.request.box.start
        if isinstance(self.search, AutoSearch) and not self.design:
            return fit_auto(problem, Effort(settings.particles, settings.max_particles), stream)
        reference, batches = Effort(most_samples=settings.max_particles), _Batches(self, data)
        if isinstance(self.search, AutoSearch):

            def grouped(tuned: Any, particles: int) -> Objective:
                return batches.objective(tuned, particles, stream.child("filters"), _GLR_GROUPS)

            fit = fit_by_newton(
                problem, grouped, Effort(self.particles, precision=NEAR_ENOUGH), reference, stream
            )
        else:
            chosen = self.quietest(data, start, stream.child("choice"))
            chosen = replace(chosen, tuning=Tuning(settings.lag), may_boost=False)
            if not self.is_the_papers:
                chosen = chosen.tuned(start, _TUNING_PARTICLES, stream.child("tuning"))

            def single(number: int, iteration: int) -> Objective:
                return batches.objective(chosen, self.particles, stream.child("filter", number, iteration), 1)

            # The lag of these steps would bias the maximum that they are measured against.
            unlagged = [replace(each, fixed_lag=None) for each in self.likelihoods(data)]
            fit = self.fit_by_steps(replace(problem, candidates=unlagged), single, reference, stream)
        warnings = batches.weights.warnings(problem.name_rows) if batches.weights else ()
        return replace(fit, samples=self.particles, warnings=[*warnings, *fit.warnings])

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        proposal = self.quietest(data, fit.estimate, stream).filter.proposal
        values, level = self.request.parameters.at(fit.estimate), self.request.settings.level
        tables = filter_tables(proposal, values, data, level, stream)
        warnings = [
            f"the filtered state is empty from {self.name_rows(data, np.array([row]))} on, where all of "
            f"{tables['filtered']['particles'][0]:,} weights vanished. Check that value."
            for row in np.flatnonzero(np.isnan(tables.get("filtered", {}).get("ess", [])))[:1]
        ]
        return Diagnosis(tables, warnings)

    def filtered(self, data: Dataset) -> Filtered:
        proposal, parameters = (
            self.quietest(data, self.request.box.start, Stream(0)).filter.proposal,
            self.request.parameters,
        )

        def draws(theta: Floats, count: int, stream: Stream) -> dict[sp.Symbol, Floats]:
            return last_particles(proposal, parameters.at(theta), data, count, stream)

        return Filtered(draws, _FILTER_WORK * self.request.model.substeps)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        point = self.request.box.show(error.theta)
        if not len(first := error.estimates.bad_rows[:1]):
            return (
                f"the score is not finite with {point}, as when the state explodes or a root's argument is "
                "0. Change the start, or narrow the bounds."
            )
        row = self.name_rows(data, first)
        if np.isnan(error.estimates.log_density[first[0]]):
            return (
                f"the model is undefined for some particles at {row} with {point}. Look for a log or root "
                "of a negative number, an sd or rate that is not above 0, or a state that explodes, and "
                "narrow the bounds."
            )
        return (
            f"all particle weights vanished at {row} with {point}: no particle could have produced that "
            "value. Check it, and empty its cell if it is a mistake. Otherwise raise the estimator's "
            "particles, change the start, or give the output a noise with wider support."
        )

    def summary(self) -> str:
        proposal, noise = self.options[0], self.options[0].noises.get(0)
        if self.design:
            method = f"weights particles by the GLR density with the pivot {listing(self.design.pivots)}"
        elif proposal.solved:
            solved = listing(proposal.solved)
            method = f"solves each row for {solved}, and weights particles by the density of that value"
        elif self.request.model.outputs[1:] or not noise:
            method = "weights particles by the density or probability of each output"
        elif not noise.scheme.pieces:
            method = "weights particles by the probability of the observed value"
        else:
            pivots = " or ".join(
                dict.fromkeys(x for each in self.options for x in each.noises[0].scheme.pivots)
            )
            kind = "conditional" if noise.scheme.sampled else "exact"
            method = f"weights particles by the {kind} density of the output, solved for {pivots}"
        jumps = f" The model jumps in {self.rough}, so that score is a central difference." * bool(self.rough)
        return f"a particle filter that {method}.{jumps}"

    def explain(self, latex: bool) -> Iterator[str]:
        if self.design:
            yield from self.design.explain(latex)
        elif self.options[1:]:
            yield "  A pilot run takes whichever pivot has the least variance."
        yield from explain_proposal(self.options[0], self.is_the_papers, latex)
        if self.may_guide and self.proposals.choices:
            yield "  If few particles stay effective, a trial run solves the rows for other inputs instead."
        lag, settings = "no lag" if self.is_the_papers else "a lag chosen by a pilot run", self.settings
        work = describe_search(settings.particles, "particles", NoisySteps.precision)
        if isinstance(self.search, RobbinsMonro):
            batch = f" and {self.samples:,} {'reused' if settings.reuse else 'fresh'} samples of the inputs"
            size = f"{self.particles:,} particles" + batch * bool(self.samples)
            work = f"Robbins-Monro: {self.search.iterations:,} iterations, with {size}."
        elif self.design:
            work = f"Newton's method, with {self.particles:,} particles and {self.samples:,} samples."
        yield f"  The score has {f'a lag of {settings.lag}' if settings.lag else lag}. {work}"


def particle_filter(request: ProcessRequest, data: Dataset) -> ParticleFilter:
    """With its defaults, for a method that leaves some of its work to it."""
    request = copy(request)
    request.typical = data
    return ParticleFilter(request, ParticleAuto(name="auto"), AutoSearch())


class _Batches:
    """The inputs that the filters of Peng et al. (2020), Section 3.2, share between iterations."""

    def __init__(self, plan: ParticleFilter, data: Dataset) -> None:
        self.plan, self.weights = plan, None
        self.filter: Filter | None = None
        self.moves: ReusedBatch | None = None
        if plan.design:
            from glrsim.likelihood.particle.glr_weights import GlrWeights  # imports Numba, which is slow

            self.weights = GlrWeights(
                plan.proposals.derived(data, is_external=True), plan.design, plan.samples
            )

    def objective(
        self, likelihood: ParticleLikelihood, particles: int, stream: Stream, groups: int
    ) -> Objective:
        settings, samples, parameters = self.plan.settings, self.plan.samples, likelihood.parameters
        if self.weights and not (self.filter and settings.reuse):
            self.filter = self.weights.redraw(parameters.values, stream.child("output"))
        if self.filter:
            likelihood = replace(likelihood, filter=self.filter, boosts=None)
        if samples and isinstance(self.plan.search, RobbinsMonro) and not (self.moves and settings.reuse):
            inputs, batch = likelihood.filter.proposal.inputs, stream.child("batch")
            self.moves = ReusedBatch(inputs, parameters.symbols, samples, settings.redraw_below, batch)
        return _or_lost(likelihood.objective(particles, stream, groups, self.moves))


def _or_lost(objective: Objective) -> Objective:
    """A filter that has lost all its particles has no score for any later row, so nothing can be left out."""

    def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
        if not (estimates := objective(theta)).usable:
            raise ImpossibleDataError(estimates, theta)
        return estimates

    return evaluate


def _refuse_known_jumps(proposal: Proposal) -> None:
    """Those that nothing random smooths, and the whole numbers of a law."""
    space = proposal.space
    whole = sp.Tuple(
        *proposal.step.values, *space.starts, *(x for each in space.inputs for x in each.law.arguments)
    )
    known = [
        x for x in nodes_of(whole, Switch | Floor) if x.jumps and not symbols_in(x.surface) & space.hidden
    ]
    jumps = sp.Add(*known)
    counts = tuple(each for each in space.inputs if each.law.family.whole)
    refuse_without_smooth_likelihood(Observation(jumps, counts, space.parameters), proposal.wrt, False)


def _refuse_bare_edges(proposal: Proposal, data: Dataset) -> None:
    """A row may be one input alone, as the gap between departures is a service while others wait."""
    hidden, step = proposal.space.hidden, proposal.space.model.last_substep
    for output, values in zip(step.outputs, data.values, strict=True):
        branches = {
            x: side
            for x in nodes_of(output, Switch)
            for side in x.parts(*x.args)[1:]
            if not symbols_in(side) & hidden
        }
        left = (
            symbols_in(replaced(output, branches)) & hidden
            if branches and np.isfinite(values).any()
            else set()
        )
        for each in (each for each in step.inputs if left == {each.symbol} and each.law.is_continuous):
            edges = [
                x
                for x, fades in zip(each.law.support, each.law.fading_edges, strict=True)
                if not (fades or symbols_in(x) & hidden)
            ]
            if moving := [x for x in proposal.wrt if x in symbols_in(*edges)]:
                raise no_gradient(
                    moving,
                    f"a row may be '{user_name(each)}' alone, so the likelihood jumps with its edge",
                )


def _refuse_impossible_counts(noise: OwnNoise, data: Dataset) -> None:
    """Where the output is plainly a count."""
    slices, (values,) = (
        noise.chances.slicing.slices if noise.chances and noise.chances.are_points else (),
        data.values,
    )
    if slices and all(each.output == (Floor(CUT) if each.is_count else 0) for each in slices):
        for row in np.flatnonzero((values < 0) | (values % 1 > 0))[:1]:
            raise impossible_count(data, row)
