"""Directions within the bounds, and how far to go along them."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.inference.likelihood import Objective, RowEstimates, totals_of, variance_of_mean
from glrsim.numerics.box import Box

_COLLINEAR = 1e-9  # a singular value of the scaled scores; time stamps give more, and rounding less
_SAFE_EIGENVALUE = 1e-8  # below it, the scores' cross products have lost half their digits
_LARGEST = 1e150
_AT_LIMIT = 1e-3  # standard errors


def is_moderate(matrix: Floats) -> bool:
    """Whether it can be squared, as LAPACK fails on a matrix that overflows."""
    return bool(np.all(np.abs(matrix) < _LARGEST))


def score_lengths(estimates: RowEstimates) -> Floats:
    """One over each parameter's standard error, were the others known."""
    return estimates.products[0]


def whitened(estimates: RowEstimates, among: Bools) -> tuple[Floats, Floats]:
    """Directions (P, K) along which the scores' outer product is the identity, and those where it is 0."""
    lengths, cosines = estimates.products
    moving = among & (lengths > np.finfo(float).tiny / _COLLINEAR) & (lengths < np.inf)
    values, vectors = np.linalg.eigh(cosines[moving][:, moving])
    sizes = np.sqrt(np.abs(values))
    if values.min(initial=1) < _SAFE_EIGENVALUE:
        scaled = estimates.unit_scores[:, moving] / lengths[moving]
        _, found, rows = np.linalg.svd(np.linalg.qr(scaled, mode="r"))
        sizes, vectors = np.pad(found, (0, len(rows) - len(found))), rows.T
    directions = np.zeros((len(lengths), len(sizes)))
    directions[moving] = vectors / lengths[moving, None]
    is_flat = sizes < _COLLINEAR
    return directions[:, ~is_flat] / sizes[~is_flat], directions[:, is_flat]


def worth_moving(box: Box, theta: Floats, here: RowEstimates) -> Bools:
    """False also for a parameter that is pressed against a limit, and as good as on it."""
    ahead = np.where(here.score < 0, theta - box.floor, box.ceiling - theta)
    with np.errstate(all="ignore"):
        has_arrived = (ahead > 0) & (ahead * score_lengths(here) < _AT_LIMIT)
    return free_to_move(box, theta, here.score) & ~has_arrived


def free_to_move(box: Box, theta: Floats, score: Floats) -> Bools:
    """False for a parameter that the score presses against its bound."""
    return ~(((theta <= box.low) & (score <= 0)) | ((theta >= box.high) & (score >= 0)) | box.jumps)


def room_along(box: Box, theta: Floats, direction: Floats) -> float:
    """The largest multiple of the direction that stays in the box."""
    low, high = box.reach(theta)
    with np.errstate(all="ignore"):
        limits = np.where(direction > 0, high - theta, low - theta) / direction
    return float(limits[direction != 0].min(initial=np.inf))


def scaled_gradient(estimates: RowEstimates, among: Bools) -> Floats:
    """A step that no bound can turn downhill."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(among * estimates.score / np.square(score_lengths(estimates)))


@dataclass(frozen=True)
class LineSearch:
    """A step that gains is doubled while that gains `least_gain` more, and one that loses is quartered."""

    doublings: int
    quarterings: int
    least_gain: float = 0.0

    def __call__(
        self, objective: Objective, box: Box, theta: Floats, loglik: float, step: Floats
    ) -> tuple[Floats, float]:
        def attempt(length: float) -> tuple[Floats, float]:
            point = box.advance(theta, length * step)
            return point, totals_of(objective)(point, False).loglik

        best = attempt(1.0)
        factor, tries = (2.0, self.doublings) if best[1] > loglik else (0.25, self.quarterings)
        for power in range(1, tries + 1):
            trial = attempt(factor**power)
            if best[1] > loglik and trial[1] <= best[1] + self.least_gain:
                break
            best = trial
        return best


def score_error(estimates: RowEstimates, directions: Floats) -> float:
    """The score's largest simulation error along the directions."""
    return float(np.sqrt(variance_of_mean(estimates.score_deviations @ directions).max(initial=0)))
