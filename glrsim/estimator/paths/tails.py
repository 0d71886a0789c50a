"""Looks for what a sample of the size asked for would not reach, and samples it by importance."""

from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.errors import NotApplicableError
from glrsim.sampling.averaging import Chunk, Integrand

_FEWEST_HITS = 30  # of an event, for a sample to show its share of the error
_MOST_RARE = 1e-3  # the probability above which no event counts as rare, however small the sample
_VARIANCE_RATIO = (
    4  # of the rare events to all the rest, at which the standard error is half what it should be
)
_ROUNDING = 1e-10  # of a quantity
_NO_WEIGHT = 1e-10  # a draw so far out that no plain run would have met it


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
