"""Weighted nodes for each subject's integral over its effects' normal scores."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.likelihood.random_effects.centres import Centres
from glrsim.numerics.points import sobol_points
from glrsim.streams import Stream

_SPREAD = 1.15  # of the points, beside the normal approximation, which is too narrow for a skewed law
_MOST_SCORE = 30.0  # beyond it a quantile underflows, and the weight is nil


@dataclass(frozen=True)
class Nodes:
    """The integral of g under the standard normal law is the sum of g(scores) exp(log_weight)."""

    scores: Floats  # (d, K, subjects)
    log_weight: Floats  # (K, subjects)

    @classmethod
    def of(cls, scores: Floats, log_weight: Floats) -> "Nodes":
        return cls(np.clip(scores, -_MOST_SCORE, _MOST_SCORE), log_weight - np.square(scores).sum(0) / 2)


@cache
def _hermite(size: int, order: int) -> tuple[Floats, Floats]:
    """Order 1 stands for the 2d points on the axes that are exact for cubics."""
    if order == 1:
        return math.sqrt(size) * np.hstack([np.eye(size), -np.eye(size)]), np.full(
            2 * size, -math.log(2 * size)
        )
    points, weights = special.roots_hermitenorm(order)
    grid = np.indices((order,) * size).reshape(size, -1)
    return points[grid], np.log(weights / weights.sum())[grid].sum(0)


def quadrature(centres: Centres, order: int) -> Nodes:
    """Adaptive Gauss-Hermite quadrature (Liu and Pierce 1994), with `order` nodes along each effect."""
    points, log_weight = _hermite(centres.mode.shape[1], order)
    log_weight = (log_weight + np.square(points).sum(0) / 2)[:, None] + centres.log_volume
    return Nodes.of(centres.placed(points), log_weight)


class DefensivePoints:
    """Sobol points around each subject's centre, and `wide` more from a law that is wider than the effects'.

    The second kind bounds the weights, so the errors are honest whatever the integrand's shape. Each subject
    shifts the points at random, so that the subjects' errors average out.
    """

    def __init__(self, size: int, subjects: int, near: int, wide: int, stream: Stream) -> None:
        half = max(near // 2, 1)
        self.near, self.wide = 2 * half, wide
        self.points = np.hstack([sobol_points(size, n, stream.child(k)) for k, n in enumerate((half, wide))])
        self.shifts = stream.child("shifts").generator().random((size, 1, subjects))

    def __call__(self, centres: Centres) -> Nodes:
        # Folding the shifted points keeps the integrand continuous across the cube's faces.
        folded = np.abs(2 * ((self.points[:, :, None] + self.shifts) % 1) - 1)
        scores = special.ndtri(np.clip(folded, 1e-15, 1 - 1e-15))
        # A score is nearly linear around the centre, so mirrored pairs cancel most of its noise.
        scores = np.concatenate([-scores[:, : self.near // 2], scores], axis=1)
        centres = Centres(centres.mode, _SPREAD * centres.root)
        size, spread = len(scores), 1 + 1 / len(scores)
        scores[:, : self.near] = centres.placed(scores[:, : self.near])
        scores[:, self.near :] *= spread
        near = math.log(self.near) - centres.squared_distances(scores) / 2 - centres.log_volume
        wide = math.log(self.wide) - np.square(scores / spread).sum(0) / 2 - size * math.log(spread)
        return Nodes.of(scores, -np.logaddexp(near, wide))
