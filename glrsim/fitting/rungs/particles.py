"""Fits of a model with a state, by a particle filter."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config import hidden as schema
from glrsim.config.fit import AutoSearch, FitSettings, RobbinsMonro, Search
from glrsim.config.limits import require_memory
from glrsim.data.dataset import Dataset
from glrsim.derive.chances import ENDS, Chances
from glrsim.derive.intervals import CUT, candidate_slicings, explain_slicing
from glrsim.derive.pieces import Scheme
from glrsim.derive.printing import explain_scheme, explain_tangents
from glrsim.derive.regularity import refuse_without_smooth_likelihood
from glrsim.derive.schemes import candidate_schemes, is_discrete, make_scheme, require_known_pivot
from glrsim.derive.tangents import Derivatives, smoothest
from glrsim.errors import InputError, NotApplicableError, at_key, listing
from glrsim.fitting.approximation import NEAR_ENOUGH, fit_by_newton
from glrsim.fitting.driver import Effort, ImpossibleDataError, describe_search, fit_auto
from glrsim.fitting.noisy import NoisySteps
from glrsim.fitting.pilot import Pilot
from glrsim.fitting.plan import Diagnosis, FitPlan, FitRequest, SeriesRung, impossible_count
from glrsim.fitting.result import Fit
from glrsim.likelihood.base import Objective, RowEstimates
from glrsim.likelihood.particle.batches import InputBatches
from glrsim.likelihood.particle.filtered import filter_tables, typical_context
from glrsim.likelihood.particle.likelihood import ParticleLikelihood, conditional_filter, filter_columns
from glrsim.likelihood.particle.passes import Tuning
from glrsim.likelihood.particle.tuning import FIRST_GUESS
from glrsim.model.process import Observation, Process
from glrsim.model.state_space import StateSpace
from glrsim.model.switches import Floor
from glrsim.streams import Stream

if TYPE_CHECKING:
    from glrsim.likelihood.rows.glr import GlrDesign

_PARTICLES = {RobbinsMonro: 1_000, AutoSearch: 2**15}
_GLR_SAMPLES = {RobbinsMonro: 100_000, AutoSearch: 1_000_000}
_GLR_GROUPS = 4  # each filter visits the whole batch
_TUNING_PARTICLES = 4096


class ParticleRung(SeriesRung):
    form = "hidden"

    def __init__(self, model: Process, request: FitRequest) -> None:
        if model.outputs[1:]:
            raise NotApplicableError(
                "a model with 'state' can be fitted to one output only.", ("model", "output")
            )
        super().__init__(model, request)
        with at_key("data"):
            data = request.source.sample(Stream(0)) if request.source.draw else request.source.layout
        _refuse_unknown_past(model, data)
        low, high = data.observed
        assert isinstance(request.settings, FitSettings)
        # By the keys too, as one simulated data set may happen to have no censored row.
        may_censor = bool(request.source.draw and request.settings.data.censored)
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
        if not self.space.is_defined(request.start):
            raise InputError(
                "at the start, a distribution has an invalid argument, such as an sd that is not above 0. "
                "Change the start.",
                ("fit",),
            )

    def prepare(self, settings: schema.ParticleAuto, search: Search) -> FitPlan:
        return ParticlePlan(self, settings, search)

    def why_impossible(self, error: ImpossibleDataError, data: Dataset) -> str:
        point = listing(
            f"{name} = {x:g}" for name, x in zip(self.request.box.names, error.theta, strict=True)
        )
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


class ParticlePlan(FitPlan):
    rung: ParticleRung
    settings: schema.ParticleAuto

    def __init__(self, rung: ParticleRung, settings: schema.ParticleAuto, search: Search) -> None:
        super().__init__(rung, settings, search)
        self.is_glr = isinstance(settings, schema.ParticleGlr)
        self.is_the_papers = isinstance(search, RobbinsMonro) and settings.name != "auto"
        self.particles = (
            settings.particles or _PARTICLES[type(search)]
        )  # of a filter whose size is not adapted
        self.samples = settings.samples or (_GLR_SAMPLES[type(search)] if self.is_glr else None)
        self._check_options()
        self.options = self._options()
        self.rough = listing(each for each in self.options[0].wrt if each not in self.options[0].smooth)
        if self.rough and (self.is_glr or isinstance(search, RobbinsMonro)):
            raise NotApplicableError(
                f"the state's move or the observation's density jumps in {self.rough}, so the score that "
                "this "
                "method carries along each particle would be wrong. Use the estimator auto with 'sa: auto'."
            )
        self.design = self._design(settings) if isinstance(settings, schema.ParticleGlr) else None
        # Two generations of particles carry each state and score; a batch holds each input.
        carried = 2 + len(rung.model.states) + len(self.request.box.names)
        for key, width in (("particles", 2 * carried), ("samples", 2 * len(rung.model.inputs))):
            count = getattr(settings, key) or 0
            require_memory(8 * count * width, f"{count:,} {key}", f"Lower '{key}'.", (key,))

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
        rung, space, pivot = self.rung, self.rung.space, getattr(self.settings, "pivot", None)
        require_known_pivot(space.observation, pivot, " that the state's move does not use")
        schemes = (
            [Scheme(space.observation, ())] if not rung.has_density else candidate_schemes(space.observation)
        )
        schemes = [each for each in schemes if not any(piece.rivals for piece in each.pieces)] or schemes
        if pivot and not self.is_glr and rung.has_density:
            schemes = [make_scheme(space.observation, pivot)]
        chances = None
        if rung.needs_chances:
            if self.is_glr:
                raise NotApplicableError("glr estimates the density of exact, untruncated rows. Use auto.")
            slicing = candidate_slicings(space.observation, pivot)[0]
            if rung.is_truncated and slicing.sampled:
                raise NotApplicableError(
                    "with a hidden state, truncated rows need an output with one input of its own. Move the "
                    "others into the state.",
                    ("data", "truncated"),
                )
            chances = Chances(slicing, rung.are_points, rung.is_truncated)
        options = [smoothest(space, each, self.request.parameters.wrt, chances) for each in schemes]
        fewest = min((each.rough for each in options), key=sum)
        return [each for each in options if (each.rough == fewest).all()]

    def _design(self, settings: schema.ParticleGlr) -> "GlrDesign":
        from glrsim.likelihood.rows.glr import GlrDesign, density_and_gradient  # imports Numba, which is slow

        derivatives, space, start = self.options[0], self.rung.space, self.request.start
        if any(piece.pivot is None for piece in derivatives.scheme.pieces):
            raise NotApplicableError("glr estimates a density, and this output has atoms. Use auto.")
        quantities = density_and_gradient(derivatives.slopes)
        design = GlrDesign(
            space.observation, quantities, (), settings.upper_tail, settings.change_of_variables
        )
        context = typical_context(derivatives, start, self.request.source.sample(Stream(0)))
        return design.with_valid_pivots(settings.pivot, start, context)

    def likelihoods(self, data: Dataset) -> list[ParticleLikelihood]:
        series, *columns = filter_columns(self.rung.space, data)[:, data.in_order(False)]
        cuts = tuple(accumulate(map(len, data.runs[:-1])))
        weights = None if data.weights is None else data.weights[data.in_order(self.rung.skips_first)]
        shared = (
            self.request.parameters,
            series,
            FIRST_GUESS,
            cuts,
            tuple(columns),
            self.settings.lag,
            weights,
        )
        return [ParticleLikelihood(conditional_filter(each), *shared) for each in self.options]

    def _quietest(self, data: Dataset, theta: Floats, stream: Stream) -> ParticleLikelihood:
        chosen = Pilot(self.likelihoods(data), self.request.box, stream).quietest(theta).likelihood
        assert isinstance(chosen, ParticleLikelihood)
        return chosen

    def fit(self, data: Dataset, stream: Stream) -> Fit:
        settings, problem, start = self.settings, self.problem(data), self.request.box.start
        if isinstance(self.search, AutoSearch) and not self.design:
            return fit_auto(problem, Effort(settings.particles, settings.max_particles), stream)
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
            chosen = replace(self._quietest(data, start, stream.child("choice")), tuning=Tuning(settings.lag))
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

    def diagnose(self, data: Dataset, fit: Fit, stream: Stream) -> Diagnosis:
        derivatives = self._quietest(data, fit.estimate, stream).filter.derivatives
        values, level = self.request.parameters.at(fit.estimate), self.request.settings.level
        tables = filter_tables(derivatives, values, data, level, stream)
        warnings = [
            f"the filtered state is empty from {self.rung.name_rows(data, np.array([row]))} on, where all of "
            f"{tables['filtered']['particles'][0]:,} weights vanished. Check that value."
            for row in np.flatnonzero(np.isnan(tables["filtered"]["ess"]))[:1]
        ]
        return Diagnosis(tables, warnings)

    def summary(self) -> str:
        pivots = " or ".join(dict.fromkeys(name for each in self.options for name in each.scheme.pivots))
        if self.design:
            weights = f"the GLR density with the pivot {listing(self.design.pivots)}"
        elif not self.rung.has_density:
            weights = "the probability of the observed value"
        elif not pivots:
            weights = "whether they reproduce the observation"
        else:
            kind = "conditional" if self.options[0].scheme.sampled else "exact"
            weights = f"the {kind} density of the output, solved for {pivots}"
        jumps = f" The model jumps in {self.rough}, so that score is a central difference." * bool(self.rough)
        return f"a particle filter that weights particles by {weights}.{jumps}"

    def explain(self, latex: bool) -> Iterator[str]:
        if self.design:
            yield from self.design.explain(latex)
        elif len(self.options) > 1:
            yield "  A pilot run takes whichever pivot has the least variance."
        for each in () if self.design else self.options:
            yield from explain_scheme(each.scheme, (), latex) if each.scheme.pieces else ()
        if chances := self.options[0].chances:
            yield from explain_slicing(chances.slicing, (), latex)
        yield from explain_tangents(self.options[0], self.is_the_papers, latex)
        lag = "no lag" if self.is_the_papers else "a lag chosen by a pilot run"
        lag = f"a lag of {self.settings.lag}" if self.settings.lag else lag
        yield f"  The score has {lag}. {self._work()}"

    def _work(self) -> str:
        if isinstance(self.search, RobbinsMonro):
            kind = "reused" if self.settings.reuse else "fresh"
            batch = f" and {self.samples:,} {kind} samples of the inputs" if self.samples else ""
            size = f"{self.particles:,} particles{batch}"
            return f"Robbins-Monro: {self.search.iterations:,} iterations, with {size}."
        if self.design:
            return f"Newton's method, with {self.particles:,} particles and {self.samples:,} samples."
        return describe_search(self.settings.particles, "particles", NoisySteps.precision)


def _or_lost(objective: Objective) -> Objective:
    """A filter that has lost all its particles has no score for any later row, so nothing can be left out."""

    def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
        if not (estimates := objective(theta)).usable:
            raise ImpossibleDataError(estimates, theta)
        return estimates

    return evaluate


def _refuse_unknown_past(model: Process, data: Dataset) -> None:
    earlier, later = data.pairs
    if model.is_markov and len(unknown := earlier[np.isnan(data.values[0, earlier])]):
        raise InputError(
            "the model uses 'previous', which is unknown after the empty or inexact "
            f"{data.name_rows(unknown)}. "
            "Beside a 'state', carry that value as a state too.",
            ("data",),
        )
    for row in () if data.weights is None else later[data.weights[earlier] != data.weights[later]][:1]:
        raise InputError(
            "with a hidden state a row cannot occur on its own, only with its whole subject. Give all "
            "the rows "
            "of a subject one weight.",
            place=data.place(row),
        )


def _refuse_impossible_counts(observation: Observation, data: Dataset) -> None:
    """Where the output is plainly a count."""
    slices, (values,) = candidate_slicings(observation)[0].slices, data.values
    if all(each.output == (Floor(CUT) if each.is_count else 0) for each in slices):
        for row in np.flatnonzero((values < 0) | (values % 1 > 0))[:1]:
            raise impossible_count(data, row)
