"""Draws that reach far into the tails, and the weights that undo this.

Each input is its quantile at Φ(s) for a normal score s. A path takes its scores from one part of a mixture,
and has the weight φ / (the mixture's density). One part is φ itself, which bounds the weight: a defensive
mixture (Hesterberg 1995). The other parts stand for the ways in which rare things happen.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from glrsim.arrays import Floats

_PLAIN, _ONE_DRAW, _ONE_INPUT, _ALL_A_LITTLE, _ALL_A_LOT = range(5)
_SHARES = np.array([0.35, 0.2, 0.2, 0.1, 0.15])
_ONE_DRAW_SD = 4.0  # a single large shock
_DRIFT = 5.0  # one input leans one way at every step: by this many standard deviations of its sum
_ALL_SDS = {_ALL_A_LITTLE: 1.5, _ALL_A_LOT: 2.5}  # several inputs act together


class Stretch:
    """The scores of `size` paths, one draw at a time. `draws` says how often a path draws each input."""

    def __init__(self, draws: Mapping[str, int], generator: np.random.Generator, size: int) -> None:
        self.draws, self.count, self.done = draws, sum(draws.values()), 0
        self.part = generator.choice(len(_SHARES), size, p=_SHARES)
        self.sd = np.array([_ALL_SDS.get(part, 1.0) for part in range(len(_SHARES))])[self.part]
        self.shocked = np.where(self.part == _ONE_DRAW, generator.integers(self.count, size=size), -1)
        self.leaning = np.where(self.part == _ONE_INPUT, generator.integers(len(draws), size=size), -1)
        self.sign = 2.0 * generator.integers(2, size=size) - 1
        self.sums = {name: np.zeros(size) for name in draws}
        self.squares, self.shock_ratios = np.zeros((2, size))

    def scores(self, name: str, uniforms: Floats) -> Floats:
        scores = special.ndtri(uniforms) * np.where(self.shocked == self.done, _ONE_DRAW_SD, self.sd)
        scores += (self.leaning == list(self.draws).index(name)) * self.sign * self._shift(name)
        self.done += 1
        self.sums[name] += scores
        self.squares += scores**2
        self.shock_ratios += _wider(scores**2, 1, _ONE_DRAW_SD)
        return scores

    def weights(self) -> Floats:
        """Once every draw is made."""
        with np.errstate(over="ignore"):
            drifts = [np.cosh(self._shift(name) * total) for name, total in self.sums.items()]
            ratios = [
                np.ones_like(self.squares),
                self.shock_ratios / self.count,
                np.mean(drifts, axis=0) * np.exp(-(_DRIFT**2) / 2),
                *(_wider(self.squares, self.count, sd) for sd in _ALL_SDS.values()),
            ]
            return 1 / (_SHARES[:, None] * ratios).sum(0)

    def _shift(self, name: str) -> float:
        return _DRIFT / self.draws[name] ** 0.5


def _wider(squares: Floats, count: int, sd: float) -> Floats:
    """The density of `count` normal scores with this sd, over that of standard ones."""
    return np.exp(squares * (1 - sd**-2) / 2 - count * np.log(sd))
