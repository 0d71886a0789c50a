"""Directions within the bounds, and how far to go along them."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.config.parameters import Box
from glrsim.likelihood.base import Objective, RowEstimates


def free_to_move(box: Box, theta: Floats, score: Floats) -> Bools:
    """False for a parameter that the score presses against its bound."""
    return ~(((theta <= box.low) & (score <= 0)) | ((theta >= box.high) & (score >= 0)))


def room_along(box: Box, theta: Floats, direction: Floats) -> float:
    """The largest multiple of the direction that stays in the box."""
    with np.errstate(all="ignore"):
        limits = np.where(direction > 0, box.high - theta, box.low - theta) / direction
    return float(limits[direction != 0].min(initial=np.inf))


def scaled_gradient(estimates: RowEstimates, among: Bools) -> Floats:
    """A step that no bound can turn downhill."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(among * estimates.score / np.square(estimates.unit_scores).sum(0))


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
            point = box.project(theta + length * step)
            return point, objective(point, False).loglik

        best = attempt(1.0)
        factor, tries = (2.0, self.doublings) if best[1] > loglik else (0.25, self.quarterings)
        for power in range(1, tries + 1):
            trial = attempt(factor**power)
            if best[1] > loglik and trial[1] <= best[1] + self.least_gain:
                break
            best = trial
        return best
