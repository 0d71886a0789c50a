"""The finite differences that every kind of model shares, and the error that their step is held to."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.sampling import SamplingSettings
from glrsim.sampling.averaging import SCRAMBLES, whole_design

BIAS_PER_ERROR = 0.25  # at which a 95% interval still covers 94%
ONE_SIDED = "For the derivative from the right, use {name: fd, scheme: forward}."

# Beyond the usual square root, the powers of a net's size by which Sobol points lower the error.
_SOBOL_GAIN_ROUGH, _SOBOL_GAIN_SMOOTH = 0.25, 0.6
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


def error_model(settings: SamplingSettings) -> ErrorModel:
    """The standard error to expect. For Sobol points it is on the low side, which keeps the bias below it."""
    samples = whole_design(settings).samples

    def error(variance: float, is_rough: bool) -> float:
        power = (_SOBOL_GAIN_ROUGH if is_rough else _SOBOL_GAIN_SMOOTH) * (settings.sampler == "sobol")
        return settings.target_error or math.sqrt(variance / samples) * min(SCRAMBLES / samples, 1.0) ** power

    return error
