"""Estimators that are step functions, Σ_j 1{level_j ≤ z} weight_j, such as GLR's, at every point at once.

Each sample is binned among the sorted points. The bins hold how its value and the value's powers change
there, so running sums give every point's moments at a cost of samples + points.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints
from glrsim.compile.kernels import kernel
from glrsim.errors import RunError
from glrsim.gradients.curves.base import CDF, Curve, Output
from glrsim.gradients.curves.validity import glr_terms
from glrsim.numerics.averaging import Chunk
from glrsim.numerics.binning import Thresholds
from glrsim.numerics.moments import Moments

_POWERS = 4
_DRAWN, _BLOCK = 1 << 13, 1 << 10  # samples at a time in NumPy and in the kernel, to stay in cache
_ROUNDING = 1e-12  # of the largest running sum: less than this is what cancelled steps leave behind


@dataclass(frozen=True)
class Indicator:
    candidate: int
    level: int  # a row of the levels
    weight: int  # a row of the weights


class StepEstimator:
    """A subclass says how to get the levels and weights of a chunk."""

    pilot_samples = 1 << 15
    chunk = 1 << 18
    has_step = False

    def __init__(self, steps: dict[Curve, Sequence[Indicator]], dimensions: int) -> None:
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
        return self._moments(at, chunk)[1] / chunk.size

    def moments(self, at: Floats, shares: Floats, chunk: Chunk) -> Moments:
        """The third and fourth moments of a mix lack its cross terms; they serve only to spot outliers."""
        own, products = self._moments(at, chunk)
        mixed = (
            (shares * own.mean).sum(-1),
            np.maximum(np.einsum("ctj,ctjk,ctk->ct", shares, products, shares), 0.0),
            (shares * shares * shares * own.m3).sum(-1),
            (np.square(shares * shares) * own.m4).sum(-1),
        )
        return Moments(chunk.size, *(each.ravel() for each in mixed))

    def _moments(self, at: Floats, chunk: Chunk) -> tuple[Moments, Floats]:
        """Each candidate's own moments, (curves, T, K), and the centred sums of their products."""
        if self._points is None or self._points[0] is not at:
            self._points = at, Thresholds(at)
        thresholds, count = self._points[1], self.candidates
        binned = np.zeros((len(self.steps), count, len(at) + 1, _POWERS + count))
        for start in range(0, chunk.size, _DRAWN):
            net = None if chunk.net is None else chunk.net[:, start : start + _DRAWN]
            levels, weights = self.levels_and_weights(
                replace(chunk, size=min(_DRAWN, chunk.size - start), net=net)
            )
            if np.isnan(levels.min()):
                raise RunError("the output is undefined for some samples, as in a log of a negative number.")
            places = thresholds.places(levels)
            for steps, bins in zip(self.steps, binned, strict=True):
                _add_steps(steps, places, weights, bins)
        running = binned.cumsum(2).swapaxes(1, 2)
        squares = running[..., 1]
        running[squares < _ROUNDING * np.maximum.accumulate(squares, axis=1)] = 0.0
        sums = running[:, thresholds.rank]
        own = Moments.from_sums(chunk.size, *(sums[..., power] for power in range(_POWERS)))
        cross = sums[..., _POWERS:]
        products = cross + cross.swapaxes(2, 3) - sums[..., :1] * own.mean[:, :, None]
        products[..., range(count), range(count)] = own.m2
        return own, products


@kernel
def _add_steps(steps: Ints, places: np.ndarray, weights: Floats, bins: Floats) -> None:
    """bins[k, place] gains the changes in x_k, x_k², x_k³, x_k⁴, and then in x_k x_j for each other j."""
    count, width = (
        len(bins),
        np.uint64(bins.shape[2]),
    )  # unsigned indices spare Numba its check for negative ones
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    before = np.empty((count, _BLOCK))
    for start in range(0, places.shape[1], _BLOCK):
        size = min(_BLOCK, places.shape[1] - start)
        for step in range(len(steps)):
            k, place, weight = steps[step, 0], places[steps[step, 1], start:], weights[steps[step, 2], start:]
            before[:] = 0.0
            for other in range(len(steps)):
                if other != step:
                    its_place, its_weight = places[steps[other, 1], start:], weights[steps[other, 2], start:]
                    total, wins_ties = before[steps[other, 0]], np.uint32(other < step)
                    for m in range(size):
                        passed = its_weight[m]
                        total[m] += passed if its_place[m] < place[m] + wins_ties else 0.0
            own, flat = before[k], bins[k].ravel()
            for m in range(size):
                row, old, change = np.uint64(place[m]) * width, own[m], weight[m]
                new = old + change
                old2, new2 = old * old, new * new
                flat[row] += change
                flat[row + one] += new2 - old2
                flat[row + two] += new2 * new - old2 * old
                flat[row + three] += new2 * new2 - old2 * old2
            for j in range(count):
                if j != k:
                    column, beside = np.uint64(_POWERS + j), before[j]
                    for m in range(size):
                        flat[np.uint64(place[m]) * width + column] += weight[m] * beside[m]


class GlrCurves(StepEstimator):
    """One candidate for each pivot.

    With `upper_tail` each has a second, which sums −1{level > z} weight. The weights of a derivative have
    mean zero, so this is unbiased too, and it holds fewer samples above the median.
    """

    def __init__(
        self, output: Output, curves: Sequence[Curve], pivots: Sequence[str], upper_tail: bool
    ) -> None:
        self.output, self.pivots = output, tuple(pivots)
        levels: dict[sp.Expr, int] = {}
        weights: dict[sp.Expr, int] = {}
        steps: dict[Curve, list[Indicator]] = {curve: [] for curve in curves}
        candidates = [(pivot, upper) for pivot in pivots for upper in (False, True)[: 1 + upper_tail]]
        for curve in curves:
            for candidate, (pivot, upper) in enumerate(candidates):
                terms = [(term.level, term.weight) for term in glr_terms(output, curve, pivot)]
                if upper and curve != CDF:
                    terms.append((-sp.oo, -sp.Add(*(weight for _, weight in terms))))
                steps[curve] += [
                    Indicator(
                        candidate, levels.setdefault(level, len(levels)), weights.setdefault(w, len(weights))
                    )
                    for level, w in terms or [(-sp.oo, sp.S.Zero)]
                ]
        self.exprs, self.level_count = (*levels, *weights), len(levels)
        super().__init__(dict(steps), len(output.observation.inputs))

    def levels_and_weights(self, chunk: Chunk) -> tuple[Floats, Floats]:
        table = self.output.evaluate(self.exprs, self.output.standards(chunk))
        return table[: self.level_count], table[self.level_count :]
