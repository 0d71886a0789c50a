"""The likelihood of a series and its score, from independent filters whose spread gives the error."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.data.dataset import Dataset
from glrsim.derive.tangents import Derivatives
from glrsim.likelihood.base import GROUPS, Likelihood, Objective, Parameters, RowEstimates
from glrsim.likelihood.particle.array_filter import ArrayFilter
from glrsim.likelihood.particle.compiled_filter import compiled_filter
from glrsim.likelihood.particle.kernels import conditional_kernel
from glrsim.likelihood.particle.passes import LANES, Filter, Tuning
from glrsim.likelihood.particle.pools import Source, Stratified, Windows
from glrsim.likelihood.particle.tuning import FIRST_GUESS, best_tuning
from glrsim.likelihood.rows.model import typical_values
from glrsim.model.state_space import StateSpace
from glrsim.streams import Stream

_TUNING_PARTICLES = 2048  # with fewer, noise hides the bias of a lag


def conditional_filter(derivatives: Derivatives) -> Filter:
    """The compiled filter, unless the output must be solved numerically."""
    if derivatives.is_numeric:
        return ArrayFilter(derivatives, conditional_kernel(derivatives))
    return compiled_filter(derivatives)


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

    is_bumpy = True
    unit = "particles"

    @cached_property
    def rough(self) -> Bools:  # type: ignore[override]
        return self.filter.derivatives.rough

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return len(self.series) * self.filter.cost

    def tuned(self, theta: Floats, samples: int, stream: Stream) -> "ParticleLikelihood":
        def smooth_part(tuning: Tuning) -> RowEstimates:
            found = replace(self, tuning=tuning).objective(max(samples, _TUNING_PARTICLES), stream)(theta)
            return replace(
                found, scores=found.scores[:, ~self.rough], score_noise=found.score_noise[..., ~self.rough]
            )

        return replace(self, tuning=best_tuning(cache(smooth_part), self.filter.derivatives, self.fixed_lag))

    def objective(
        self, particles: int, stream: Stream, groups: int = GROUPS, source: Source | None = None
    ) -> Objective:
        """`particles` is the total over the groups."""
        space, count = self.filter.derivatives.space, -(-particles // groups)
        pools = source or Stratified(
            self.filter.inputs, space.parameters, particles, stream.child("pools"), len(space.move.inputs)
        )
        parts, room = np.split(np.array([self.series, *self.covariates]), self.cuts, axis=1), count + LANES
        ends = np.cumsum([part.shape[1] - space.skipped for part in parts])
        steps = int(ends[-1])

        def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
            values = self.parameters.at(theta)
            log_density, scores = np.zeros((groups, steps)), np.full((groups, steps, len(theta)), np.nan)
            if not space.is_defined(values):
                return RowEstimates.exact(log_density[0] + np.nan, scores[0])
            windows = Windows(pools, values, room)
            for number, (part, end) in enumerate(zip(parts, ends, strict=True)):
                rows, own = (
                    space.steps(part[0], values, part[1:]),
                    stream.child("series", number) if number else stream,
                )
                span = slice(end - len(rows), end)
                for group in range(groups if len(rows) else 0):
                    found = self.filter.run(
                        values, rows, count, self.tuning, windows.noise(len(rows), own.child(group))
                    )
                    log_density[group, span] = found.log_density
                    if not np.isfinite(found.log_density).all():
                        return RowEstimates.exact(log_density[group], scores[0] + np.nan)
                    scores[group, span][:, ~self.rough] = found.scores
            with np.errstate(all="ignore"):
                mean, slope = log_density.mean(0), scores.mean(0)
                return RowEstimates(mean, slope, log_density - mean, scores - slope).weighted(self.weights)

        return evaluate


def filter_columns(space: StateSpace, data: Dataset) -> Floats:
    """What a filter reads of each row: a typical value, or NaN if missing; then its covariates and ends."""
    values = np.where(data.observed.is_missing, np.nan, typical_values(data))
    return np.vstack([values, data.covariate_table(space.model.covariates), *data.observed, *data.limits])[
        : len(space.given)
    ]
