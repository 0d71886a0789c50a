"""Directions in parameter space that are measured in standard errors, whatever the parameters' units."""

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.config.parameters import Box
from glrsim.likelihood.base import RowEstimates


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
        return np.nan_to_num(among * estimates.score / np.square(estimates.scores).sum(0))
