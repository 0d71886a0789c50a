"""What the two implementations of the filter share."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glrsim.arrays import Floats, stacked
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.likelihood.particle.pools import Noise
from glrsim.model.codegen import vectorised
from glrsim.model.process import Input, draw_each
from glrsim.model.state_space import Steps
from glrsim.streams import Stream

LANES = 128  # particles are stored in blocks of this many


@dataclass(frozen=True)
class Tuning:
    """A row's part of the score is settled between `lag` and 2 `lag` rows later; without a lag, at the end.

    The fixed lag keeps the score's variance linear in the series' length.
    """

    lag: int | None = None
    share: float = 0.0  # κ of `Derivatives`


@dataclass(frozen=True)
class FilterPass:
    """One run of a filter through the series."""

    log_density: Floats  # (T,), given the rows before; -inf where all weights vanish, NaN where undefined
    scores: Floats  # (T, smooth parameters): the gradients of `log_density`

    @classmethod
    def from_running(cls, log_density: Floats, running_score: Floats) -> "FilterPass":
        return cls(log_density, np.diff(running_score, axis=0, prepend=0))


class Filter(Protocol):
    derivatives: Derivatives
    inputs: tuple[Input, ...]  # those that need a pool
    cost: float  # of a particle's step, relative to a compiled one

    def run(self, values: Floats, steps: Steps, particles: int, tuning: Tuning, noise: Noise) -> FilterPass:
        """Stops at the first row whose log density is not finite, and leaves zeros after it."""


def first_particles(
    derivatives: Derivatives, values: Floats, count: int, share: float, stream: Stream
) -> Floats:
    """(states + tangents + sums of W, count)."""
    space = derivatives.space
    draws = draw_each(space.start.inputs, space.parameters, values, stream.generator(), count)
    evaluate = vectorised(derivatives.start, (*space.parameters, SHARE), space.start.standards)
    return stacked(evaluate(np.append(values, share), draws), count)
