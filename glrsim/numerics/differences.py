"""The finite differences that every kind of model shares, and the error that their step is held to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Bools, Floats

BIAS_PER_ERROR = 0.25  # at which a 95% interval still covers 94%
FINER = 0.25  # of a step: the next one that a run takes, so as to measure the bias
ONE_SIDED = "For the derivative from the right, use {name: fd, scheme: forward}."

_KEPT_ERROR = 0.9  # a smaller step has less error than this only if it saw too few changes
_DOUBT = 3  # standard errors, beyond which a gap is clear
_SETTLED = 1e-3  # of an estimate: a smaller gap shows no trend
ErrorModel = Callable[[float, bool], float]  # from the variance per sample, and whether it grows as h shrinks


@dataclass(frozen=True)
class Stencil:
    """D = Σ weight · Z(θ + offset · h) / h, whose bias is of order h^order."""

    offsets: tuple[float, ...]
    weights: tuple[float, ...]
    order: int

    def points(self, values: Floats, index: int, step: float) -> list[Floats]:
        return [values + offset * step * (np.arange(len(values)) == index) for offset in self.offsets]

    def apply(self, outputs: Floats, step: float) -> Floats:
        """`outputs` is (points, n). The weights sum to 0, so equal outputs give exactly 0."""
        terms = (
            weight * (row - outputs[0]) for weight, row in zip(self.weights[1:], outputs[1:], strict=True)
        )
        return sum(terms, np.zeros(1)) / step


@dataclass(frozen=True)
class NestedStencil(Stencil):
    """A second derivative: the stencil applied again in the parameter `inner`, at `ratio` times the step."""

    inner: int
    ratio: float

    def points(self, values: Floats, index: int, step: float) -> list[Floats]:
        outer = Stencil.points(self, values, index, step)
        return [x for each in outer for x in Stencil.points(self, each, self.inner, self.ratio * step)]

    def apply(self, outputs: Floats, step: float) -> Floats:
        firsts = [Stencil.apply(self, x, self.ratio * step) for x in np.split(outputs, len(self.offsets))]
        return Stencil.apply(self, np.array(firsts), step)


STENCILS = {
    "forward": Stencil((0, 1), (-1, 1), 1),
    "central": Stencil((-0.5, 0.5), (-1, 1), 2),
    "second_order": Stencil((0, 1, 2), (-1.5, 2, -0.5), 2),
}


def least_error(estimates: Floats, errors: Floats, is_dominated: Bools) -> tuple[int, float]:
    """Of differences with shrinking steps, the one with the least error, and its bias (after Lepski 1990).

    A bias is what noise does not explain of the gap to a smaller step, and at least the sum of a geometric
    series that goes on from the gap before. If the last gaps do not shrink, the bias is infinite.
    """
    is_usable = ~is_dominated[1:] & (errors[1:] >= _KEPT_ERROR * errors[:-1])
    count = 1 + int(is_usable.cumprod().sum())
    gaps = np.abs(estimates[:count] - estimates[:count, None])
    # The samples that a smaller step changes are among those that a larger one does, so variances subtract.
    noise = np.sqrt(np.abs(errors[:count] ** 2 - errors[:count, None] ** 2))
    # The noise of steps further apart is far larger, so only a clear gap to one of those counts.
    are_neighbours = np.abs(np.arange(count) - np.arange(count)[:, None]) == 1
    unexplained = np.maximum(gaps - np.where(are_neighbours, 1, _DOUBT) * noise, 0)
    ratios = np.full(count - 1, FINER)
    if count > 2 and gaps[-1, -2] > _DOUBT * noise[-1, -2] + _SETTLED * abs(estimates[count - 1]):
        if gaps[-1, -2] >= gaps[-2, -3]:
            return count - 1, math.inf
        ratios[-1] = max(gaps[-1, -2] / gaps[-2, -3], FINER)
    biases = np.maximum(
        np.triu(unexplained).max(1), np.r_[0, unexplained.diagonal(1) * ratios / (1 - ratios)]
    )
    best = int(np.hypot(errors[:count], biases).argmin())
    # A smaller step whose error has not collapsed sees as much, and must not tell another story.
    is_telling = ~is_dominated[count:] & (errors[count:] > errors[best])
    if (np.abs(estimates[count:] - estimates[best]) > 2 * _DOUBT * errors[count:])[is_telling].any():
        return best, math.inf
    return best, float(biases[best])
