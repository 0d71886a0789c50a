"""The likelihood of a series and its score, from independent filters whose spread gives the error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.derive.tangents import Derivatives
from glrsim.likelihood.base import GROUPS, Objective, Parameters, RowEstimates, variance_of_mean
from glrsim.likelihood.particle.array_filter import ArrayFilter
from glrsim.likelihood.particle.compiled_filter import compiled_filter
from glrsim.likelihood.particle.kernels import Numeric
from glrsim.likelihood.particle.passes import LANES, Filter, Tuning
from glrsim.likelihood.particle.pools import Source, Stratified, Windows
from glrsim.streams import Stream


def conditional_filter(derivatives: Derivatives) -> Filter:
    if derivatives.scheme.is_numeric:
        return ArrayFilter(derivatives, Numeric(derivatives))
    return compiled_filter(derivatives)


@dataclass(frozen=True)
class ParticleLikelihood:
    """Rows are the filter's steps. A missing row's log density is 0 but for noise."""

    filter: Filter
    parameters: Parameters
    series: Floats
    tuning: Tuning = Tuning()  # noqa: RUF009 (frozen)
    cuts: tuple[int, ...] = ()  # the positions at which another, independent series begins
    covariates: tuple[Floats, ...] = ()

    @property
    def rough(self) -> Bools:
        """The free parameters whose score is left as NaN."""
        return self.filter.derivatives.rough

    def surface(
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
                return RowEstimates(mean, slope, log_density - mean, scores - slope)

        return evaluate


def corrected_loglik(estimates: RowEstimates) -> tuple[float, float]:
    """The log-likelihood and its standard error.

    A filter is unbiased for the likelihood, so its log falls short. The groups are therefore averaged
    before the log is taken. The error is the larger of those of the two ways of averaging.
    """
    deviations = estimates.density_noise.sum(1)
    excess = special.logsumexp(deviations) - np.log(len(deviations))
    error = np.sqrt(variance_of_mean(np.expm1(deviations - excess)))
    return float(estimates.loglik + excess), max(float(error), estimates.loglik_error)


def row_information(estimates: RowEstimates) -> Floats:
    """The sum of each parameter's squared row scores, without the part that is simulation noise."""
    groups = len(estimates.score_noise)
    noise = np.square(estimates.score_noise).sum((0, 1)) / max(groups * (groups - 1), 1)
    return np.square(estimates.scores).sum(0) - noise


def with_differences(
    surface: Objective, widths: Floats, rough: Bools, clip: Callable[[Floats], Floats]
) -> Objective:
    """Fills in the rough parameters' scores by central differences, one-sided beside an impossible value."""

    def evaluate(theta: Floats, gradient: bool = True) -> RowEstimates:
        here = surface(theta, gradient)
        for index in np.flatnonzero(rough) if gradient and np.isfinite(here.loglik) else ():
            ends = []
            for way in (1, -1):
                point = clip(theta + way * widths * (np.arange(len(theta)) == index))
                there = surface(point, False)
                ends.append((point[index], there) if np.isfinite(there.loglik) else (theta[index], here))
            (high, ahead), (low, behind) = ends
            if high > low:
                here.scores[:, index] = (ahead.log_density - behind.log_density) / (high - low)
                here.score_noise[:, :, index] = (ahead.density_noise - behind.density_noise) / (high - low)
        return here

    return evaluate
