"""Steps on a likelihood that resampling keeps bumpy, however its random numbers are shared.

Every decision allows for the noise that the groups show. Distances are in standard errors.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.inference.ascent import Ascent
from glrsim.inference.geometry import LineSearch, score_error, whitened, worth_moving
from glrsim.inference.information import Curvature, measure_curvature
from glrsim.inference.likelihood import GROUPS, Objective, RowEstimates, variance_of_mean
from glrsim.inference.policy import LOGLIK_ERROR, Optimum, StepPolicy
from glrsim.numerics.box import Box
from glrsim.streams import Stream

_MOST_WORK = 1.2e9  # particle steps in the last stage
_SAMPLES = (2**12, 2**22)
_GROWTH = (2, 64)
_SPARE = 1.5  # times the samples that the square-root law asks for, so that one more stage is enough
_LOGLIK_PASSES = 6  # the log-likelihood gets a sixth of the work allowed
_WALK_PASSES = 4  # following a limit evaluates about this many times as often as a stage
_NEWTON_STEPS = (3, 12)  # at one sample size; fewer when they are dear
_LONGEST_STEP = 2.0
_NEAR = 0.15
_PROBES = (0.2, 0.35)  # nearer, bumps swamp the curvature; farther, skewness distorts it
_PROBE_PER_NOISE = 5
_SKEW_SEEN, _SKEW_ALLOWED = 0.6, 0.4  # third derivative × probe: above the first it is cut to the second
_GROUP_SIZES = (512, 4096)  # a smaller filter is biased, and a larger one outgrows the processor's cache
_RIDGE = 3  # along a ridge, the parameters move this many times farther together than alone, in squares
_MOST_CORRECTION = 0.5


def groups_for(particles: int) -> int:
    """The independent filters that so many particles are split into."""
    small, large = (particles // size for size in _GROUP_SIZES)
    return int(max(np.clip(small, GROUPS // 4, GROUPS), min(large, 4 * GROUPS)))


class NoisySteps(StepPolicy):
    precision = 0.03
    tolerated = 0.1  # the standard error is about as uncertain
    margin = 1.0
    curvature_error = 0.07
    width = 0.4
    bump = 0.3
    pilot_groups = 4
    most_pilot_samples = 2**16
    rechecks = (2, math.inf)
    probe = _PROBES[1]  # the farthest that the likelihood's skewness has allowed so far

    @property
    def ascent(self) -> Ascent:
        # It stops where the bumps are as high as the gains. From afar, the outer product overstates the
        # curvature.
        return Ascent(0.5, 0.0, LineSearch(24, 4, least_gain=0.05), iterations=40)

    def for_limits(self, optimum: Optimum, stream: Stream) -> tuple[Objective, Ascent]:
        return self.objective(min(optimum.samples, self.affordable() // _WALK_PASSES), stream), self.ascent

    def groups(self, samples: int) -> int:
        return groups_for(samples)

    def affordable(self, passes: int | None = None) -> int:
        passes = passes or (2 * len(self.box.names) + 4) * self.passes  # the probes, and a few steps
        return int(np.clip(_MOST_WORK / (passes * self.likelihood.cost), *_SAMPLES))

    def grown(self, samples: int, excess: float, most: int) -> int:
        if excess < _SPARE and 2 * samples > most:
            return samples
        return min(most, int(samples * np.clip(_SPARE * excess**2, *_GROWTH)))

    def settle(self, samples: int, stream: Stream, path: list[Floats], last: Optimum | None) -> Optimum:
        objective, box, path = self.objective(samples, stream), self.box, list(path)
        here = objective(path[-1])
        # Curvature is the dearest thing to measure, so the old one serves for a first step.
        if (
            last
            and last.settled
            and here.usable
            and 2 * last.curvature.noise(here) < last.curvature.distance(here) < 1
        ):
            here = self._advance(objective, path, here, last.curvature.newton_step(here)) or here
        steps = int(np.clip(2 * self.affordable() / samples, *_NEWTON_STEPS))
        for left in reversed(range(steps * here.usable)):
            theta = path[-1]
            curvature, directions, is_near = self._survey(objective, theta, here)
            end = box.advance(theta, curvature.newton_step(here))
            # An estimate that lands on a bound needs the curvature with that parameter held.
            if is_near and np.array_equal(box.on_bound(end), curvature.on_bound):
                return Optimum(objective, samples, [*path, end], theta, here, curvature, True)
            slope = directions.T @ here.score
            step = directions @ slope / max(1, float(np.linalg.norm(slope)) / _LONGEST_STEP)
            if not left or (there := self._advance(objective, path, here, step)) is None:
                return Optimum(objective, samples, path, theta, here, curvature, False)
            here = there
        return Optimum(
            objective, samples, path, path[-1], here, measure_curvature(objective, box, path[-1], here), False
        )

    def _survey(
        self, objective: Objective, theta: Floats, here: RowEstimates
    ) -> tuple[Curvature, Floats, bool]:
        """The curvature, the directions to step along, and whether the maximum is within the noise."""
        free = worth_moving(self.box, theta, here)
        directions, _ = whitened(here, free)
        reach = float(np.clip(_PROBE_PER_NOISE * score_error(here, directions), self.probe, 1))
        curvature, skewness = probe_curvature(objective, self.box, theta, here, reach)
        if not curvature.fault and not (curvature.on_bound & free).any():
            directions = curvature.directions
        slope, noise = directions.T @ here.score, score_error(here, directions)
        is_near = bool(np.linalg.norm(slope) < max(_NEAR, 2.5 * noise * math.sqrt(len(slope))))
        if is_near and skewness * self.probe > _SKEW_SEEN:
            self.probe = max(_SKEW_ALLOWED / skewness, _PROBES[0])
            if reach > 1.3 * (shorter := max(self.probe, _PROBE_PER_NOISE * noise)):
                curvature, _ = probe_curvature(objective, self.box, theta, here, shorter)
        return curvature, directions, is_near

    def _advance(
        self, objective: Objective, path: list[Floats], here: RowEstimates, step: Floats
    ) -> RowEstimates | None:
        """Extends the path by the step, or by a part of it if the whole is clearly for the worse."""
        for length in (1, 1 / 3, 1 / 9):
            moved = self.box.advance(path[-1], length * step)
            there = objective(moved)
            if there.usable and not self.is_clearly_above(here, there):
                path.append(moved)
                return there
        return None

    def loglik(
        self, optimum: Optimum, theta: Floats, most: int | None, stream: Stream
    ) -> tuple[float, float]:
        # On fresh numbers, and of a size fixed beforehand, so that no lucky draw is selected.
        wanted = _SPARE * optimum.samples * (optimum.estimates.loglik_error / LOGLIK_ERROR) ** 2
        samples = int(min(max(wanted, optimum.samples / 4), most or self.affordable(_LOGLIK_PASSES)))
        found = self.objective(samples, stream)(theta, False)
        return corrected_loglik(found) if np.isfinite(found.loglik) else (np.nan, np.nan)

    def shape(self, optimum: Optimum, stream: Stream) -> Objective:
        objective = self.objective(max(optimum.samples // 4, 2 * self.pilot_samples), stream)

        def by_integrated_scores(theta: Floats, gradient: bool = True) -> RowEstimates:
            """By the midpoint rule; or by Simpson's, where the scores at `theta` are wanted anyway."""
            shift, top = theta - optimum.centre, optimum.estimates
            mean = scores = objective(optimum.centre + shift / 2).scores
            if gradient:
                scores = objective(theta).scores
                mean = (top.scores + 4 * mean + scores) / 6
            return replace(RowEstimates.exact(top.log_density + mean @ shift, scores), weights=top.weights)

        return by_integrated_scores


def corrected_loglik(estimates: RowEstimates) -> tuple[float, float]:
    """The log-likelihood and its standard error.

    A filter is unbiased for the likelihood, so its log falls short. The groups are therefore averaged
    before the log is taken. The error is the larger of those of the two ways of averaging.
    """
    deviations = estimates.density_noise.sum(1)
    excess = special.logsumexp(deviations) - np.log(len(deviations))
    error = np.sqrt(variance_of_mean(np.expm1(deviations - excess)))
    return float(estimates.loglik + excess), max(float(error), estimates.loglik_error)


def probe_curvature(
    objective: Objective, box: Box, theta: Floats, here: RowEstimates, probe: float
) -> tuple[Curvature, float]:
    """The curvature, and the largest third derivative, in standard errors, that shows beyond noise.

    Probes at ±h along a bent ridge, l = −u²/2 − (v − c u²)²/2, fall off its crest, and find the information
    1 + 2c²h² instead of 1. They also share a sideways score e = c h², so the excess 2e²/h² is taken off.
    """
    probed: list[tuple[Floats, RowEstimates]] = []

    def recording(theta: Floats, gradient: bool = True) -> RowEstimates:
        probed.append((theta, objective(theta, gradient)))
        return probed[-1][1]

    curvature = measure_curvature(recording, box, theta, here, probe)
    directions, count = curvature.directions, curvature.directions.shape[1]
    if curvature.fault or not count:
        return curvature, 0.0
    whiten, information, skewness = np.linalg.pinv(directions), np.eye(count), 0.0
    last = probed[-2 * count :]
    for (ahead, front), (behind, back) in zip(last[::2], last[1::2], strict=True):
        shift = ahead - theta
        reach = np.linalg.norm(whiten @ shift)
        if not (
            front.usable and back.usable and np.linalg.norm(whiten @ (behind - theta + shift)) < 0.01 * reach
        ):
            continue  # a bound or a cliff made the pair lopsided
        way = whiten @ shift / reach
        shared = ((front.score + back.score) / 2 - here.score) @ directions
        noise = ((front.score_noise + back.score_noise) / 2 - here.score_noise).sum(1) @ directions
        doubt = 2 * np.sqrt(variance_of_mean(noise @ way))
        skewness = max(skewness, 2 * (abs(shared @ way) - doubt) / reach**2)
        if np.square(whiten * shift).sum() > _RIDGE * reach**2:
            across = np.eye(count) - np.outer(way, way)
            sideways = np.square(shared @ across).sum() - variance_of_mean(noise @ across).sum()
            information -= np.clip(2 * sideways / reach**2, 0, _MOST_CORRECTION) * np.outer(way, way)
    values, vectors = np.linalg.eigh(information)
    values = np.maximum(values, 1 - _MOST_CORRECTION)
    corrected = directions @ vectors / np.sqrt(values)
    return replace(
        curvature, directions=corrected, relative_error=curvature.relative_error / values[0]
    ), skewness
