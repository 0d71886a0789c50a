"""The likelihood of a series and its score, from independent filters whose spread gives the error."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import accumulate

import numpy as np

from glrsim.arrays import Bools, Floats, Ints
from glrsim.data.dataset import Dataset
from glrsim.derive.particles.guided import Guided
from glrsim.errors import NotApplicableError
from glrsim.likelihood.base import GROUPS, THINNING, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.particle.array_filter import ArrayFilter, GuidedArrayFilter, SteppedFilter
from glrsim.likelihood.particle.columns import series_columns
from glrsim.likelihood.particle.compiled_filter import CompiledFilter, compiled_filter
from glrsim.likelihood.particle.kernels import conditional_kernel
from glrsim.likelihood.particle.passes import (
    LANES,
    Derivation,
    Filter,
    FilterPass,
    Tuning,
    itinerary_of,
    most_particles,
)
from glrsim.likelihood.particle.pools import Source, Stratified, Windows
from glrsim.likelihood.particle.tuning import FIRST_GUESS, best_boosts, best_tuning
from glrsim.streams import Stream
from glrsim.threads import over_blocks

_TUNING_PARTICLES = 2048  # with fewer, noise hides the bias of a lag


def array_filter(derivatives: Derivation) -> SteppedFilter:
    """With nothing to compile."""
    if isinstance(derivatives, Guided):
        return GuidedArrayFilter(derivatives)
    return ArrayFilter(derivatives, conditional_kernel(derivatives))


def conditional_filter(derivatives: Derivation) -> Filter:
    """The compiled filter, unless the weight needs what no kernel has, such as numerical roots."""
    if isinstance(derivatives, Guided) or not derivatives.is_numeric:
        with suppress(NotApplicableError):
            return compiled_filter(derivatives)
    return array_filter(derivatives)


@dataclass(frozen=True, eq=False)
class ParticleLikelihood(Likelihood):
    """Rows are the filter's steps. A missing row's log density is 0 but for noise."""

    filter: Filter
    parameters: Parameters
    series: Floats
    tuning: Tuning = FIRST_GUESS
    cuts: tuple[int, ...] = ()  # the positions at which another, independent series begins
    covariates: tuple[Floats, ...] = ()
    fixed_lag: int | None = None  # which tuning must keep
    weights: Floats | None = None  # of the steps
    boosts: Ints | None = None  # of the steps: how many times the particles each gets
    better_at: "Callable[[Floats], ParticleLikelihood] | None" = None  # the one to use near these values

    is_bumpy = True
    unit = "particles"

    @classmethod
    def of(
        cls,
        derivatives: Derivation,
        parameters: Parameters,
        data: Dataset,
        fixed_lag: int | None = None,
        better_at: Callable[[Floats], Derivation] | None = None,
    ) -> "ParticleLikelihood":
        parts, explained = (
            series_columns(derivatives, data),
            data.in_order(derivatives.space.model.given_rows),
        )
        series, *columns = np.hstack(parts)
        return cls(
            conditional_filter(derivatives),
            parameters,
            series,
            cuts=tuple(accumulate(part.shape[1] for part in parts[:-1])),
            covariates=tuple(columns),
            fixed_lag=fixed_lag,
            weights=None if data.weights is None else data.weights[explained],
            better_at=better_at and (lambda values: cls.of(better_at(values), parameters, data, fixed_lag)),
        )

    @cached_property
    def rough(self) -> Bools:  # type: ignore[override]
        return self.filter.derivatives.rough

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return (len(self.series) if self.boosts is None else int(self.boosts.sum())) * self.filter.cost

    @cached_property
    def _parts(self) -> list[tuple[Floats, slice]]:
        """Each series' columns, and the places of its steps."""
        parts = np.split(np.array([self.series, *self.covariates]), self.cuts, axis=1)
        ends = [0, *accumulate(part.shape[1] - self.filter.derivatives.space.skipped for part in parts)]
        return [(part, slice(*ends[k : k + 2])) for k, part in enumerate(parts)]

    def thinned(self, rows: int) -> "ParticleLikelihood | None":
        """The first rows."""
        if len(self.series) < THINNING * rows or self.weights is not None:
            return None
        return replace(
            self,
            series=self.series[:rows],
            cuts=tuple(cut for cut in self.cuts if cut < rows),
            covariates=tuple(each[:rows] for each in self.covariates),
            boosts=None,
            better_at=None,
        )

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "ParticleLikelihood":
        values, own = self.parameters.at(theta), self
        if self.better_at:
            own = self.better_at(values)
            own = self if own.filter.derivatives is self.filter.derivatives else own
        if own.filter.most_boost > 1 and own.filter.derivatives.space.is_defined(values):
            windows = own._windows(own._pools(_TUNING_PARTICLES, stream), values, _TUNING_PARTICLES)
            survey = own._pass(values, _TUNING_PARTICLES, windows, stream.child("survey"), 0)
            own = replace(own, boosts=best_boosts(survey.effective, own.filter.most_boost))

        def smooth_part(tuning: Tuning) -> RowEstimates:
            found = replace(own, tuning=tuning).objective(max(samples, _TUNING_PARTICLES), stream)(theta)
            return replace(
                found, scores=found.scores[:, ~own.rough], score_noise=found.score_noise[..., ~own.rough]
            )

        return replace(own, tuning=best_tuning(cache(smooth_part), own.filter.derivatives, own.fixed_lag))

    def _pools(self, particles: int, stream: Stream) -> Source:
        widened = len(itinerary_of(self.filter.derivatives).widened)
        return Stratified(
            self.filter.inputs, self.parameters.symbols, particles, stream.child("pools"), widened
        )

    def _windows(self, source: Source, values: Floats, count: int) -> Windows:
        room = most_particles(count, self.filter.most_boost) + LANES
        return Windows(source, values, room, self.filter.tables)

    def _pass(self, values: Floats, count: int, windows: Windows, stream: Stream, group: int) -> FilterPass:
        """Through all the series, up to the first row whose log density is not finite."""
        space, steps = self.filter.derivatives.space, self._parts[-1][1].stop
        whole = FilterPass(np.zeros(steps), np.zeros((steps, (~self.rough).sum())), np.zeros(steps))
        for number, (part, span) in enumerate(self._parts):
            if not len(rows := space.steps(part[0], values, part[1:])):
                continue
            own = stream.child("series", number) if number else stream
            noise = windows.noise(len(rows) * space.model.substeps, own.child(group))
            boosts = None if self.boosts is None else self.boosts[span]
            found = self.filter.run(values, rows, count, self.tuning, noise, boosts)
            whole.log_density[span], whole.scores[span] = found.log_density, found.scores
            whole.effective[span] = found.effective
            if not np.isfinite(found.log_density).all():
                break
        return whole

    def objective(
        self, particles: int, stream: Stream, groups: int = GROUPS, source: Source | None = None
    ) -> Objective:
        """`particles` is the total over the groups."""
        count, pools = -(-particles // groups), source or self._pools(particles, stream)
        steps = self._parts[-1][1].stop

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            values = self.parameters.at(theta)
            log_density, scores = np.zeros((groups, steps)), np.full((groups, steps, len(theta)), np.nan)
            if not self.filter.derivatives.space.is_defined(values):
                return RowEstimates.exact(log_density[0] + np.nan, scores[0])
            windows, lost = self._windows(pools, values, count), [groups]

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
