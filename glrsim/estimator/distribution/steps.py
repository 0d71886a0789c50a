"""Moments, at every point, of estimators that are step functions: Σ_j 1{level_j ≤ z} weight_j.

Each sample is binned among the sorted points. The bins hold how its value and the value's powers change
there, so running sums give every point's moments at a cost of samples + points.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.errors import RunError
from glrsim.estimator.averaging import Chunk, Moments
from glrsim.estimator.binning import Thresholds
from glrsim.estimator.distribution.curves import Curve
from glrsim.model.compilation import kernel

_POWERS = 4
_ROUNDING = 1e-12  # of the largest running sum: less than this is what cancelled steps leave behind


@dataclass(frozen=True)
class Step:
    candidate: int
    level: int  # a row of the levels
    weight: int  # a row of the weights


class StepEstimator:
    """A subclass says how to get the levels and weights of a chunk."""

    pilot_samples = 1 << 15

    def __init__(self, steps: dict[Curve, Sequence[Step]], dimensions: int) -> None:
        self.curves, self.dimensions = tuple(steps), dimensions
        self.candidates = 1 + max((step.candidate for each in steps.values() for step in each), default=0)
        self.steps = [
            np.array([(s.candidate, s.level, s.weight) for s in each], np.int64).reshape(-1, 3)
            for each in steps.values()
        ]
        self._points: tuple[Floats, Thresholds] | None = None

    def levels_and_weights(self, chunk: Chunk) -> tuple[Floats, Floats]:
        """Two arrays of (rows, samples)."""
        raise NotImplementedError

    def covariance(self, at: Floats, chunk: Chunk) -> Floats:
        return np.array([products for _, products in self._moments(at, chunk)]) / chunk.size

    def moments(self, at: Floats, shares: Floats, chunk: Chunk) -> Moments:
        """The third and fourth moments of a mix lack its cross terms; they serve only to spot outliers."""
        mixed = [
            (
                (share * own.mean).sum(1),
                np.maximum(np.einsum("tj,tjk,tk->t", share, products, share), 0.0),
                (share * share * share * own.m3).sum(1),
                (np.square(share * share) * own.m4).sum(1),
            )
            for share, (own, products) in zip(shares, self._moments(at, chunk), strict=True)
        ]
        return Moments(chunk.size, *map(np.concatenate, zip(*mixed, strict=True)))

    def _moments(self, at: Floats, chunk: Chunk) -> Iterator[tuple[Moments, Floats]]:
        """For each curve: each candidate's own moments, (T, K), and the centred sums of their products."""
        if self._points is None or self._points[0] is not at:
            self._points = at, Thresholds(at)
        thresholds, count = self._points[1], self.candidates
        levels, weights = self.levels_and_weights(chunk)
        if np.isnan(levels).any():
            raise RunError("the output is undefined for some samples, as in a log of a negative number.")
        places = np.empty(levels.shape, np.uint32)
        for row, place in zip(levels, places, strict=True):
            thresholds.place(row, place)
        for steps in self.steps:
            bins = np.zeros((len(at) + 1, count, _POWERS + count))
            _add_steps(steps, places, weights, bins)
            running = bins.cumsum(0)
            squares = running[:, :, 1]
            running[squares < _ROUNDING * np.maximum.accumulate(squares)] = 0.0
            sums = running[thresholds.rank]
            own = Moments.from_sums(chunk.size, *np.moveaxis(sums[:, :, :_POWERS], 2, 0))
            cross = sums[:, :, _POWERS:]
            products = cross + cross.swapaxes(1, 2) - sums[:, :, :1] * own.mean[:, None, :]
            products[:, range(count), range(count)] = own.m2
            yield own, products


@kernel
def _add_steps(steps: Ints, places: np.ndarray, weights: Floats, bins: Floats) -> None:
    """bins[place, k] gains the changes in x_k, x_k², x_k³, x_k⁴, and then in x_k x_j for each other j."""
    size, count = places.shape[1], bins.shape[1]
    before = np.empty((count, size))
    for step in range(len(steps)):
        k, place, weight = steps[step, 0], places[steps[step, 1]], weights[steps[step, 2]]
        before[:] = 0.0
        for other in range(len(steps)):
            if other == step:
                continue
            total, its_place, its_weight = (
                before[steps[other, 0]],
                places[steps[other, 1]],
                weights[steps[other, 2]],
            )
            wins_ties = np.uint32(other < step)
            for m in range(size):
                total[m] += its_weight[m] if its_place[m] < place[m] + wins_ties else 0.0
        own = before[k]
        for m in range(size):
            old, new = own[m], own[m] + weight[m]
            old2, new2 = old * old, new * new
            bins[place[m], k, 0] += weight[m]
            bins[place[m], k, 1] += new2 - old2
            bins[place[m], k, 2] += new2 * new - old2 * old
            bins[place[m], k, 3] += new2 * new2 - old2 * old2
        for j in range(count):
            if j != k:
                for m in range(size):
                    bins[place[m], k, _POWERS + j] += weight[m] * before[j, m]
