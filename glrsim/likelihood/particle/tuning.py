"""Chooses a filter's settings from pilot runs, by the noise and the bias that they measure."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.likelihood.base import RowEstimates, variance_of_mean
from glrsim.likelihood.particle.passes import Derivation, Tuning

FIRST_GUESS = Tuning(lag=16, share=0.3)
_SHARES = (0.0, 0.1, 0.3, 0.6, 1.0)
_SHORTEST_LAG = 2
_LAG_BIAS = 0.04  # standard errors; doubling a lag about squares it
_BOOST_BELOW = 1 / 3  # of a typical row's effective size


def best_boosts(effective: Floats, most: int) -> Ints | None:
    """More particles for the rows that few reach, so that their noise does not swamp the others'."""
    if not effective.all():
        return None
    return np.clip(_BOOST_BELOW * np.median(effective) / effective, 1, most // 2).round().astype(np.int64)


def best_tuning(pilot: Callable[[Tuning], RowEstimates], derivatives: Derivation, lag: int | None) -> Tuning:
    """The share κ of least variance and, unless one is given, the shortest lag that leaves no bias.

    A tuning changes no particle, so the runs of `pilot` differ in their scores alone.
    """
    guess = replace(FIRST_GUESS, lag=lag or FIRST_GUESS.lag)
    if derivatives.rough.all() or not pilot(guess).usable or not pilot(guess).scores.any():
        return guess
    steps, directions = len(pilot(guess).scores), pilot(guess).directions()
    if derivatives.has_choice_of_share:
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
