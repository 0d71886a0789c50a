"""Climbs a bumpy log-likelihood from afar, and stops where the bumps are as high as the gains."""

from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.estimator.likelihood import RowEstimates, Surface
from glrsim.fitting.geometry import free_to_move, score_directions

_ITERATIONS = 40
_NEAR = 0.5  # standard errors
_LEAST_GAIN = 0.05


@dataclass(frozen=True)
class Climb:
    path: list[Floats]
    estimates: RowEstimates  # at the last point

    @property
    def theta(self) -> Floats:
        return self.path[-1]


def climb(surface: Surface, box: Box, start: Floats) -> Climb:
    """Steps by the outer product of the rows' scores, or failing that by a scaled gradient."""
    path, here = [start], surface(start)
    for _ in range(_ITERATIONS * here.usable):
        free = free_to_move(box, path[-1], here.score)
        directions = score_directions(here, free)
        slope = directions.T @ here.score
        if np.linalg.norm(slope) < _NEAR:
            break
        with np.errstate(all="ignore"):
            gradient = np.nan_to_num(free * here.score / np.square(here.scores).sum(0))
        for step in (directions @ slope, gradient):
            moved, loglik = _line_search(surface, box, path[-1], here.loglik, step)
            if loglik > here.loglik + _LEAST_GAIN and (there := surface(moved)).usable:
                path.append(moved)
                here = there
                break
        else:
            break
    return Climb(path, here)


def _line_search(
    surface: Surface, box: Box, theta: Floats, loglik: float, step: Floats
) -> tuple[Floats, float]:
    """Far from the maximum the outer product overstates the curvature, so a good step is doubled."""

    def attempt(length: float) -> tuple[Floats, float]:
        point = box.project(theta + length * step)
        return point, surface(point, False).loglik

    best = attempt(1.0)
    factor, tries = (2.0, 24) if best[1] > loglik else (0.25, 4)
    for power in range(1, tries + 1):
        trial = attempt(factor**power)
        if best[1] > loglik and trial[1] <= best[1] + _LEAST_GAIN:
            break
        best = trial
    return best
