"""Chooses a filter's settings from pilot runs, by the noise and the bias that they measure."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.fitting.geometry import score_directions
from glrsim.likelihood.base import Objective, RowEstimates, variance_of_mean
from glrsim.likelihood.particle.likelihood import ParticleLikelihood, row_information, with_differences
from glrsim.likelihood.particle.passes import Tuning
from glrsim.streams import Stream

FIRST_GUESS = Tuning(lag=16, share=0.3)
_SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)
_SHORTEST_LAG = 2
_LAG_BIAS = 0.04  # standard errors; doubling a lag about squares it
_WIDTH = 0.4  # of a difference to each side, in standard errors
_PILOT_GROUPS = 16


def quietest(
    candidates: Sequence[ParticleLikelihood], theta: Floats, particles: int, stream: Stream
) -> ParticleLikelihood:
    """The one whose rows' densities have the least noise."""

    def noise(each: ParticleLikelihood) -> float:
        estimates = each.surface(particles, stream, _PILOT_GROUPS)(theta, False)
        return np.square(estimates.row_errors).sum() if np.isfinite(estimates.loglik) else np.inf

    return min(candidates, key=noise) if len(candidates) > 1 else candidates[0]


def tuned(
    likelihood: ParticleLikelihood, theta: Floats, particles: int, lag: int | None, stream: Stream
) -> ParticleLikelihood:
    """With the share κ of least variance and, unless one is given, the shortest lag that leaves no bias."""

    @cache
    def smooth_part(tuning: Tuning) -> RowEstimates:
        # The tuning changes no particle, so all these runs differ in the score alone.
        found = replace(likelihood, tuning=tuning).surface(particles, stream, _PILOT_GROUPS)(theta)
        smooth = ~likelihood.rough
        return replace(found, scores=found.scores[:, smooth], score_noise=found.score_noise[:, :, smooth])

    guess = replace(FIRST_GUESS, lag=lag or FIRST_GUESS.lag)
    if likelihood.rough.all() or not smooth_part(guess).usable or not smooth_part(guess).scores.any():
        return replace(likelihood, tuning=guess)
    if likelihood.filter.derivatives.has_choice_of_share:
        directions = _directions(smooth_part(guess))
        options = [replace(guess, share=share) for share in _SHARES]
        guess = min(options, key=lambda each: _variance(smooth_part(each), directions, each.lag or 1))
    if lag is None:
        lag = _SHORTEST_LAG
        while 2 * lag < len(likelihood.series) and _is_biased(
            smooth_part(replace(guess, lag=lag)), smooth_part(replace(guess, lag=4 * lag))
        ):
            lag *= 2
        guess = replace(guess, lag=2 * lag)
    return replace(likelihood, tuning=guess)


def _directions(estimates: RowEstimates) -> Floats:
    return score_directions(estimates, np.ones(estimates.scores.shape[1], dtype=bool))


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
    directions = _directions(long)
    noise = variance_of_mean((long.score_noise - short.score_noise) @ directions)
    squares = np.square((long.scores - short.scores) @ directions) - noise
    doubt = 2 * np.sqrt(2 * np.square(noise).sum(0))
    return bool((squares.sum(0) > _LAG_BIAS**2 + doubt).any())


class Differences:
    """Keeps each rough parameter's difference near a fixed share of its standard error."""

    def __init__(self, likelihood: ParticleLikelihood, box: Box) -> None:
        self.rough, self.box = likelihood.rough, box
        self.widest = (box.high - box.low) / 8
        self.widths = np.minimum(0.03 * np.where(box.start == 0, 1, np.abs(box.start)), self.widest)

    def around(self, surface: Objective, theta: Floats, attempts: int = 6) -> Objective:
        """The surface with every score filled in, by widths that suit the neighbourhood of `theta`."""
        if not self.rough.any():
            return surface
        for _ in range(attempts):
            here = with_differences(surface, self.widths, self.rough, self.box.project)(theta)
            if not here.usable:
                break
            wanted = _WIDTH / np.sqrt(np.maximum(row_information(here), 1e-200))
            factors = np.where(self.rough, np.clip(wanted / self.widths, 1 / 3, 3), 1)
            self.widths, last = np.minimum(self.widths * factors, self.widest), self.widths
            if np.abs(np.log(self.widths / last)).max() < 0.5:
                break
        return with_differences(surface, self.widths, self.rough, self.box.project)
