"""Weighted nodes for each subject's integral, centred on a normal approximation to its effects."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.numerics.points import sobol_points
from glrsim.numerics.quadrature import gauss_hermite
from glrsim.streams import Stream

_STEP = 0.3  # of a difference, in standard deviations: wide enough to pass over a kink
_LEAST_PRECISION = 0.5  # of the effects' own law, where the integrand is flat or convex
_MOST_NARROWING = 1e4  # of a variance, in one iteration
_SLACK = 0.05  # by which a step may lose height, as differences are not quite the slope
_ITERATIONS = 60
_LONGEST_STEP = 4.0  # in normal scores

Heights = Callable[[Floats], Floats]  # (effects, K, subjects) to the log integrand (K, subjects)
_SPREAD = 1.15  # of the points, beside the normal approximation, which is too narrow for a skewed law
_MOST_SCORE = 30.0  # beyond it a quantile underflows, and the weight is nil


@dataclass(frozen=True)
class Centres:
    """In the effects' normal scores."""

    mode: Floats  # (subjects, d)
    root: Floats  # (subjects, d, d): the Cholesky factor of the covariance

    @classmethod
    def prior(cls, subjects: int, effects: int) -> "Centres":
        return cls(np.zeros((subjects, effects)), np.tile(np.eye(effects), (subjects, 1, 1)))

    def placed(self, points: Floats) -> Floats:
        """(d, K, subjects), from standard points (d, K) or (d, K, subjects)."""
        shifts = np.einsum("sij,jk->iks" if points.ndim == 2 else "sij,jks->iks", self.root, points)
        return self.mode.T[:, None] + shifts

    def squared_distances(self, scores: Floats) -> Floats:
        """(K, subjects), in standard deviations."""
        shifts = scores - self.mode.T[:, None]
        return np.square(np.einsum("sij,jks->iks", np.linalg.inv(self.root), shifts)).sum(0)

    @property
    def log_volume(self) -> Floats:
        return np.log(np.diagonal(self.root, axis1=1, axis2=2)).sum(1)

    def where(self, own: np.ndarray, other: "Centres") -> "Centres":
        return Centres(
            np.where(own[:, None], self.mode, other.mode), np.where(own[:, None, None], self.root, other.root)
        )


def find_centres(heights: Heights, start: Centres, tolerance: float) -> Centres:
    """By Newton's steps for all subjects at once, until none moves by `tolerance` standard deviations."""
    subjects, size = start.mode.shape
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    stencil = _STEP * np.array([0 * axes[0], *axes, *-axes, *(axes[i] + axes[j] for i, j in pairs)]).T
    best = aim = tried = start
    top, length = np.full(subjects, -np.inf), np.ones(subjects)
    for _ in range(_ITERATIONS):
        found = heights(tried.placed(stencil))
        is_higher = np.isfinite(found[0]) & (found[0] > top - _SLACK)
        if not (is_higher | np.isfinite(top)).any():
            break
        best, top = tried.where(is_higher, best), np.where(is_higher, found[0], top)
        aim = _newton(tried, np.where(is_higher, found, 0), pairs).where(is_higher, aim)
        length = np.where(is_higher, 1, length / 4)
        tried = Centres(best.mode + length[:, None] * (aim.mode - best.mode), aim.root)
        moved = np.sqrt(best.squared_distances(tried.mode.T[:, None])[0])
        if np.all(moved + is_higher * np.abs(tried.log_volume - best.log_volume) < tolerance):
            break
    return tried


def _newton(here: Centres, heights: Floats, pairs: list[tuple[int, int]]) -> Centres:
    size = here.mode.shape[1]
    rises = np.maximum(heights[1:] - heights[0], -_MOST_NARROWING * _STEP**2)
    ahead, behind, both = rises[:size], rises[size : 2 * size], rises[2 * size :]
    bend = np.zeros((len(here.mode), size, size))
    bend[:, range(size), range(size)] = -(ahead + behind).T / _STEP**2
    for (i, j), rise in zip(pairs, both, strict=True):
        bend[:, i, j] = bend[:, j, i] = (ahead[i] + ahead[j] - rise) / _STEP**2
    inverse = np.linalg.inv(here.root)
    slope = np.einsum("sij,is->sj", inverse, (ahead - behind) / (2 * _STEP))
    values, vectors = np.linalg.eigh(
        inverse.swapaxes(1, 2) @ np.nan_to_num(bend, posinf=0, neginf=0) @ inverse
    )
    values = np.clip(np.abs(values), _LEAST_PRECISION, _MOST_NARROWING**3)
    covariance = vectors / values[:, None] @ vectors.swapaxes(1, 2)
    step = np.nan_to_num(np.einsum("sij,sj->si", covariance, slope), posinf=0, neginf=0)
    step /= np.maximum(np.linalg.norm(step, axis=1, keepdims=True) / _LONGEST_STEP, 1)
    return Centres(here.mode + step, np.linalg.cholesky(covariance))


@dataclass(frozen=True)
class Nodes:
    """The integral of g under the standard normal law is the sum of g(scores) exp(log_weight)."""

    scores: Floats  # (d, K, subjects)
    log_weight: Floats  # (K, subjects)

    @classmethod
    def of(cls, scores: Floats, log_weight: Floats) -> "Nodes":
        return cls(np.clip(scores, -_MOST_SCORE, _MOST_SCORE), log_weight - np.square(scores).sum(0) / 2)


def quadrature(centres: Centres, order: int) -> Nodes:
    """Adaptive Gauss-Hermite quadrature (Liu and Pierce 1994), with `order` nodes along each effect."""
    points, log_weight = gauss_hermite(centres.mode.shape[1], order)
    log_weight = (log_weight + np.square(points).sum(0) / 2)[:, None] + centres.log_volume
    return Nodes.of(centres.placed(points), log_weight)


def even_nodes(centres: Centres, order: int) -> Nodes:
    """The trapezoidal rule for one effect, over all that its law allows. A finer one also reaches further."""
    scores, step = np.linspace(-(reach := 2 * np.log(order)), reach, order, retstep=True)
    by_subject = np.repeat(scores[None, :, None], len(centres.mode), 2)
    return Nodes.of(by_subject, np.full(by_subject.shape[1:], np.log(step / np.sqrt(2 * np.pi))))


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
