"""Climbs a bumpy log-likelihood from afar, and stops where the bumps are as high as the gains."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.fitting.geometry import free_to_move, scaled_gradient, score_directions
from glrsim.fitting.line_search import LineSearch
from glrsim.likelihood.base import Objective, RowEstimates

_ITERATIONS = 40
_NEAR = 0.5  # standard errors
_LEAST_GAIN = 0.05
_SEARCH = LineSearch(24, 4, _LEAST_GAIN)  # from afar, the outer product overstates the curvature


@dataclass(frozen=True)
class Climb:
    path: list[Floats]
    estimates: RowEstimates  # at the last point

    @property
    def theta(self) -> Floats:
        return self.path[-1]


def climb(surface: Objective, box: Box, start: Floats) -> Climb:
    """Steps by the outer product of the rows' scores, or failing that by a scaled gradient."""
    path, here = [start], surface(start)
    for _ in range(_ITERATIONS * here.usable):
        free = free_to_move(box, path[-1], here.score)
        directions = score_directions(here, free)
        slope = directions.T @ here.score
        if np.linalg.norm(slope) < _NEAR:
            break
        for step in (directions @ slope, scaled_gradient(here, free)):
            moved, loglik = _SEARCH(surface, box, path[-1], here.loglik, step)
            if loglik > here.loglik + _LEAST_GAIN and (there := surface(moved)).usable:
                path.append(moved)
                here = there
                break
        else:
            break
    return Climb(path, here)
