"""The quantiles of a law that is known by its tails."""

from collections.abc import Callable

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.numerics.roots import least_whole

Tails = Callable[[Floats], Floats]  # P(X ≤ x) and P(X > x), for sorted values

_LAST_SCORE = 6.0  # the table ends soon after it, at a chance of 1e-9
_SCORE_ERROR = 2e-5
_MOST_ROUNDS = 24
_FARTHEST = 600.0  # the log of a value


def _scores(tails: Tails, x: Floats) -> Floats:
    below, above = tails(x)
    return np.where(below < above, special.ndtri(below), -special.ndtri(above))


class QuantileTable:
    """Normal scores against log x, or against asinh((x − centre) / spread) if x can be negative."""

    def __init__(self, tails: Tails, centre: float, spread: float | None) -> None:
        self.centre, self.spread = centre, spread

        def scores(t: Floats) -> Floats:
            return np.clip(_scores(tails, self._value(t)), -_LAST_SCORE - 1, _LAST_SCORE + 1)

        ends = [0.0]
        for side in (-1, 1):
            reach = 0.5
            while reach < _FARTHEST and side * scores(np.array([side * reach]))[0] < _LAST_SCORE:
                reach += max(0.5, reach / 4)
            ends.append(side * reach)
        t = np.linspace(min(ends), max(ends), 65)
        s, open_ = scores(t), np.arange(len(t) - 1)
        for _ in range(_MOST_ROUNDS):
            middle, guess = (t[open_] + t[open_ + 1]) / 2, (s[open_] + s[open_ + 1]) / 2
            found = scores(middle)
            # An error counts for less where few points fall.
            off = np.abs(found - guess) > _SCORE_ERROR * np.exp(found**2 / 4)
            off |= s[open_ + 1] - s[open_] > 1
            t, s = np.insert(t, open_ + 1, middle), np.insert(s, open_ + 1, found)
            left = (open_ + np.arange(len(open_)))[off]
            open_ = np.sort(np.concatenate([left, left + 1]))
            if not len(open_):
                break
        known = ~np.isnan(s)
        # A gap in the far tails, or at a point where the density is infinite, moves no quantile.
        self.is_sound = known.any() and np.diff(special.ndtr(s[known])).max(initial=0) < 0.05
        self.is_sound = self.is_sound and min(-s[known][0], s[known][-1]) > _LAST_SCORE - 2
        self.t, self.s = t[known], np.maximum.accumulate(s[known])

    def _value(self, t: Floats) -> Floats:
        return self.centre * np.exp(t) if self.spread is None else self.centre + self.spread * np.sinh(t)

    def __call__(self, score: Floats) -> Floats:
        if not self.is_sound:
            return np.full(np.shape(score), np.nan)
        return self._value(np.interp(score, self.s, self.t))


def count_quantiles_at(tails: Tails, score: Floats) -> Floats:
    """By bisection, in which all the scores share their few distinct trial counts."""
    wanted = np.clip(score, -_LAST_SCORE - 2, _LAST_SCORE + 2)
    top = 1.0
    while top < 2**52 and _scores(tails, np.array([top]))[0] < wanted.max(initial=0):
        top *= 2

    def is_reached(counts: Floats) -> Bools:
        trials, which = np.unique(counts, return_inverse=True)
        return _scores(tails, trials)[which].reshape(score.shape) >= wanted

    return least_whole(is_reached, np.full(score.shape, -1.0), np.full(score.shape, top))
