"""The likelihood of a series and its score, from independent filters whose spread gives the error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.inference.likelihood import (
    GROUPS,
    THINNING,
    Likelihood,
    Objective,
    Parameters,
    RowEstimates,
    variance_of_mean,
)
from glrsim.likelihood.particle.array_filter import Filter, FilterPass, Tuning
from glrsim.likelihood.particle.compiled_filter import CompiledFilter, quickest_filter
from glrsim.likelihood.particle.pools import Source, Stratified, Windows
from glrsim.likelihood.particle.proposal import Proposal
from glrsim.likelihood.particle.records import series_cuts, step_columns
from glrsim.streams import Stream
from glrsim.threads import over_blocks

FIRST_GUESS = Tuning(lag=16, share=0.3)
_SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)
_SHORTEST_LAG = 2
_LAG_BIAS = 0.04  # standard errors; doubling a lag about squares it
_BOOST_BELOW = 1 / 3  # of a typical row's effective size
_MOST_BOOST, _MOST_BOOSTED = 64, 2**20  # times the particles at a row, and particles
_TUNING_PARTICLES = 2048  # with fewer, noise hides the bias of a lag


def best_boosts(effective: Floats, most: int) -> Ints | None:
    """More particles for the rows that few reach, so that their noise does not swamp the others'."""
    if not effective.all():
        return None
    return np.clip(_BOOST_BELOW * np.median(effective) / effective, 1, most // 2).round().astype(np.int64)


def best_tuning(pilot: Callable[[Tuning], RowEstimates], proposal: Proposal, lag: int | None) -> Tuning:
    """The share κ of least variance and, unless one is given, the shortest lag that leaves no bias.

    A tuning changes no particle, so the runs of `pilot` differ in their scores alone.
    """
    guess = replace(FIRST_GUESS, lag=lag or FIRST_GUESS.lag)
    if proposal.rough.all() or not pilot(guess).usable or not pilot(guess).scores.any():
        return guess
    steps, directions = len(pilot(guess).scores), pilot(guess).directions()
    if proposal.has_choice_of_share:
        options = [replace(guess, share=share) for share in _SHARES]
        guess = min(options, key=lambda each: _variance(pilot(each), directions, each.lag or 1))
    if lag:
        return guess
    lag = _SHORTEST_LAG
    while 2 * lag < steps and _is_biased(pilot(replace(guess, lag=lag)), pilot(replace(guess, lag=4 * lag))):
        lag *= 2
    return replace(guess, lag=2 * lag)


def _variance(estimates: RowEstimates, directions: Floats, block: int) -> float:
    """Of the score. Distant rows are nearly independent, so blocks of them add degrees of freedom."""
    noise = estimates.score_noise @ directions
    total = variance_of_mean(np.add.reduceat(noise, np.arange(0, noise.shape[1], block), axis=1)).sum()
    return float(total) if estimates.usable else np.inf


def _is_biased(short: RowEstimates, long: RowEstimates) -> bool:
    """What the short lag omits is a martingale, so its square is about the sum of the rows' squares.

    That sum, less its simulation noise, is measured far better than the total itself.
    """
    if not (short.usable and long.usable):
        return False
    directions = long.directions()
    noise = variance_of_mean((long.score_noise - short.score_noise) @ directions)
    squares = np.square((long.scores - short.scores) @ directions) - noise
    doubt = 2 * np.sqrt(2 * np.square(noise).sum(0))
    return bool((squares.sum(0) > _LAG_BIAS**2 + doubt).any())


def pools_for(proposal: Proposal, particles: int, stream: Stream) -> Source:
    parameters = proposal.space.parameters
    return Stratified(proposal.inputs, parameters, particles, stream.child("pools"), len(proposal.widened))


@dataclass(frozen=True, eq=False)
class ParticleLikelihood(Likelihood):
    """Rows are the filter's steps. A missing row's log density is 0 but for noise."""

    filter: Filter
    parameters: Parameters
    steps: Floats  # as `step_columns` gives them
    tuning: Tuning = FIRST_GUESS
    cuts: tuple[int, ...] = ()  # the positions at which another, independent series begins
    fixed_lag: int | None = None  # which tuning must keep
    weights: Floats | None = None  # of the steps
    boosts: Ints | None = None  # of the steps: how many times the particles each gets
    may_boost: bool = True  # whether a row that few particles reach may get more
    better_at: "Callable[[Floats], ParticleLikelihood] | None" = None  # the one to use near these values

    is_bumpy = True
    unit = "particles"

    @classmethod
    def of(
        cls,
        proposal: Proposal,
        parameters: Parameters,
        data: Dataset,
        fixed_lag: int | None = None,
        better_at: Callable[[Floats], Proposal] | None = None,
    ) -> "ParticleLikelihood":
        model = proposal.space.model
        return cls(
            quickest_filter(proposal),
            parameters,
            step_columns(model, data),
            cuts=series_cuts(model, data),
            fixed_lag=fixed_lag,
            weights=None if data.weights is None else data.weights[data.in_order(model.given_rows)],
            better_at=better_at and (lambda values: cls.of(better_at(values), parameters, data, fixed_lag)),
        )

    @cached_property
    def rough(self) -> Bools:  # type: ignore[override]
        return self.filter.proposal.rough

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return (self.steps.shape[1] if self.boosts is None else int(self.boosts.sum())) * self.filter.cost

    @property
    def most_boost(self) -> int:
        return _MOST_BOOST if self.may_boost and isinstance(self.filter, CompiledFilter) else 1

    def thinned(self, rows: int) -> "ParticleLikelihood | None":
        """The first rows."""
        if self.steps.shape[1] < THINNING * rows or self.weights is not None:
            return None
        cuts = tuple(cut for cut in self.cuts if cut < rows)
        return replace(self, steps=self.steps[:, :rows], cuts=cuts, boosts=None, better_at=None)

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "ParticleLikelihood":
        values, own = self.parameters.at(theta), self
        if self.better_at:
            own = self.better_at(values)
            own = self if own.filter.proposal is self.filter.proposal else own
        if own.most_boost > 1 and own.filter.proposal.space.is_defined(values):
            windows = Windows(
                pools_for(own.filter.proposal, _TUNING_PARTICLES, stream), values, own.filter.tables
            )
            survey = own._pass(values, _TUNING_PARTICLES, windows, stream.child("survey"), 0)
            own = replace(own, boosts=best_boosts(survey.effective, own.most_boost))

        def smooth_part(tuning: Tuning) -> RowEstimates:
            found = replace(own, tuning=tuning).objective(max(samples, _TUNING_PARTICLES), stream)(theta)
            return replace(
                found, scores=found.scores[:, ~own.rough], score_noise=found.score_noise[..., ~own.rough]
            )

        return replace(own, tuning=best_tuning(cache(smooth_part), own.filter.proposal, own.fixed_lag))

    def _pass(self, values: Floats, count: int, windows: Windows, stream: Stream, group: int) -> FilterPass:
        """Through all the series, up to the first row whose log density is not finite."""
        length, most = self.steps.shape[1], max(count, min(self.most_boost * count, _MOST_BOOSTED))
        whole = FilterPass(np.zeros(length), np.zeros((length, (~self.rough).sum())), np.zeros(length))
        counts = np.full(length, count) if self.boosts is None else np.minimum(count * self.boosts, most)
        for number, (first, end) in enumerate(pairwise([0, *self.cuts, length])):
            own, span = stream.child("series", number) if number else stream, slice(first, end)
            noise = windows.noise((end - first) * (1 + self.filter.proposal.repeats), own.child(group))
            found = self.filter.run(values, self.steps[:, span], counts[span], most, self.tuning, noise)
            whole.log_density[span], whole.scores[span] = found.log_density, found.scores
            whole.effective[span] = found.effective
            if not np.isfinite(found.log_density).all():
                break
        return whole

    def objective(
        self, particles: int, stream: Stream, groups: int = GROUPS, source: Source | None = None
    ) -> Objective:
        """`particles` is the total over the groups."""
        count, pools = -(-particles // groups), source or pools_for(self.filter.proposal, particles, stream)
        steps = self.steps.shape[1]

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            values = self.parameters.at(theta)
            log_density, scores = np.zeros((groups, steps)), np.full((groups, steps, len(theta)), np.nan)
            if not self.filter.proposal.space.is_defined(values):
                return RowEstimates.exact(log_density[0] + np.nan, scores[0])
            windows, lost = Windows(pools, values, self.filter.tables), [groups]

            def run(group: int) -> None:
                if group < min(lost):  # only the first to be lost is reported, however the threads fall
                    found = self._pass(values, count, windows, stream, group)
                    log_density[group], scores[group][:, ~self.rough] = found.log_density, found.scores
                    lost.extend([group] * (not np.isfinite(found.log_density).all()))

            if isinstance(self.filter, CompiledFilter):
                over_blocks(run, range(groups))
            else:  # a kernel may keep records
                for group in range(groups):
                    run(group)
            if min(lost) < groups:
                return RowEstimates.exact(log_density[min(lost)], scores[0] + np.nan)
            with np.errstate(all="ignore"):
                mean, slope = log_density.mean(0), scores.mean(0)
                return RowEstimates(mean, slope, log_density - mean, scores - slope).weighted(self.weights)

        return evaluate
