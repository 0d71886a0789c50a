"""Importance sampling of what a sample of the size asked for would not reach.

Each input is its quantile at Φ(s) for a normal score s. A path takes its scores from one part of a mixture,
and has the weight φ / (the mixture's density). One part is φ itself, which bounds the weight: a defensive
mixture (Hesterberg 1995). The other parts stand for the ways in which rare things happen.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats
from glrsim.errors import NotApplicableError
from glrsim.numerics.averaging import Chunk, Integrand

_PLAIN, _ONE_DRAW, _ONE_INPUT, _ALL_A_LITTLE, _ALL_A_LOT = range(5)
_SHARES = np.array([0.35, 0.2, 0.2, 0.1, 0.15])
_ONE_DRAW_SD = 4.0  # a single large shock
_DRIFT = 5.0  # one input leans one way at every step: by this many standard deviations of its sum
_ALL_SDS = {_ALL_A_LITTLE: 1.5, _ALL_A_LOT: 2.5}  # several inputs act together
_FEWEST_HITS = 30  # of an event, for a sample to show its share of the error
_MOST_RARE = 1e-3  # the probability above which no event counts as rare, however small the sample
_VARIANCE_RATIO = (
    4  # of the rare events to all the rest, at which the standard error is half what it should be
)
_ROUNDING = 1e-10  # of a quantity
_NO_WEIGHT = 1e-10  # a draw so far out that no plain run would have met it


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


@dataclass(frozen=True)
class Tails:
    """What a stretched pilot run shows of each quantity."""

    centres: Floats  # medians
    is_missed: Bools  # whether it rests on events that a plain sample would hardly see
    is_defined: bool  # whether the model has a value that far out

    @classmethod
    def of(cls, pilot: Floats, samples: float) -> "Tails":
        """`pilot` has a row for each quantity, and then the weights."""
        values, chances = pilot[:-1], pilot[-1] / pilot.shape[1]
        is_finite = np.isfinite(values)
        centres = np.array(
            [_median(row[own], chances[own]) for row, own in zip(values, is_finite, strict=True)]
        )
        deviations = np.where(is_finite, values - centres[:, None], 0.0)
        is_missed = [
            _is_missed(row, chances, samples, _ROUNDING * abs(centre))
            for row, centre in zip(deviations, centres, strict=True)
        ]
        return cls(centres, np.array(is_missed), bool(is_finite[:, pilot[-1] > _NO_WEIGHT].all()))

    def require_defined(self, missed: str) -> None:
        if not self.is_defined:
            raise NotApplicableError(
                f"events too rare for this sample weigh on {missed}, and they cannot be sampled by "
                "importance, as the model is undefined that far out. Bound the argument of each log, "
                "root or exp."
            )

    def weighted(self, stretched: Integrand) -> Integrand:
        return replace(stretched, values=lambda chunk: self._values(stretched, chunk))

    def _values(self, stretched: Integrand, chunk: Chunk) -> Floats:
        return reweighted(np.asarray(stretched.values(chunk)), self.centres)


def reweighted(rows: Floats, centres: Floats) -> Floats:
    """c + w (value − c), for the weights w in the last row. They have mean 1, so any constant c will do."""
    values, weights = rows[:-1], rows[-1]
    with np.errstate(all="ignore"):
        deviations = weights * (values - centres[:, None])
    return centres[:, None] + np.where(~np.isfinite(values) & (weights <= _NO_WEIGHT), 0.0, deviations)


def _median(values: Floats, chances: Floats) -> float:
    if not len(values):
        return 0.0
    order = np.argsort(values)
    below = np.cumsum(chances[order])
    return float(values[order[np.searchsorted(below, below[-1] / 2)]])


def _is_missed(deviations: Floats, chances: Floats, samples: float, rounding: float) -> bool:
    """Whether the rarest values hold most of the variance, and move the mean by over a standard error."""
    order = np.argsort(-np.abs(deviations))
    sizes, chances = np.abs(deviations[order]), chances[order]
    is_rare = np.cumsum(chances) < min(_FEWEST_HITS / samples, _MOST_RARE)
    with np.errstate(all="ignore"):
        shifts = chances * sizes
        rare, common = ((shifts * sizes)[own].sum() for own in (is_rare, ~is_rare))
        error = max(np.sqrt(common / samples), rounding)
        return bool(rare > _VARIANCE_RATIO * common and shifts[is_rare].sum() > error)
