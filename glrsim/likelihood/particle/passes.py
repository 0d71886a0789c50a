"""What the two implementations of the filter share."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Protocol

import numpy as np
import sympy as sp

from glrsim.arrays import Floats, Ints, stacked
from glrsim.derive.particles.guided import Guided, Stride
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.likelihood.particle.pools import Noise
from glrsim.likelihood.particle.tables import Tables
from glrsim.model.codegen import vectorised
from glrsim.model.process import Input, draw_each
from glrsim.model.state_space import Steps
from glrsim.streams import Stream

Derivation = Derivatives | Guided

_MOST_WIDENED = 4  # inputs; each one's importance weights cost a few percent of the effective size
_MOST_BOOSTED = 2**20  # particles, for memory's sake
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
    effective: Floats  # (T,): the weights' effective size, as a share of the particles

    @classmethod
    def from_running(cls, log_density: Floats, running_score: Floats, effective: Floats) -> "FilterPass":
        return cls(log_density, np.diff(running_score, axis=0, prepend=0), effective)


class Itinerary:
    """The strides that a particle takes, from either derivation, unless others are given."""

    def __init__(self, derivatives: Derivation, strides: list[Stride] | None = None) -> None:
        self._given = strides
        self.derivatives, self.space = derivatives, derivatives.space
        self.repeats = self.space.model.substeps - 1
        self.is_guided = isinstance(derivatives, Guided)
        self.after = (
            derivatives.after if isinstance(derivatives, Derivatives) else ()
        )  # which a weight may use

    @cached_property
    def start(self) -> Stride:
        if isinstance(own := self.derivatives, Guided):
            return own.strides[0]
        return Stride(own.space.start.inputs, own.start)

    @cached_property
    def strides(self) -> list[Stride]:
        """A substep before the last, if there is any, and then those of the rows."""
        if self._given:
            return self._given
        if isinstance(own := self.derivatives, Guided):
            return own.strides[1:]
        return [Stride((*own.space.move.inputs, *own.sampled), own.move, own.weight)]

    @cached_property
    def widened(self) -> tuple[Input, ...]:
        """The inputs of which a part is drawn from a wider law."""
        if isinstance(own := self.derivatives, Derivatives):
            return own.space.move.inputs
        moving = {each.name for each in own.space.model.move_inputs}
        found = tuple(each for each in self._drawn if each.name in moving)
        return () if self.repeats or len(found) > _MOST_WIDENED else found

    @cached_property
    def _drawn(self) -> list[Input]:
        return list({each.standard: each for stride in self.strides for each in stride.inputs}.values())

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        """Those that need a pool, the widened ones first."""
        return (*self.widened, *(each for each in self._drawn if each not in self.widened))

    @cached_property
    def standards(self) -> list[sp.Symbol]:
        return [each.standard for each in self.inputs]

    def ratios(self, stride: Stride) -> list[int]:
        """The pools whose importance weights a stride must take."""
        own = {each.standard for each in stride.inputs}
        return [index for index, each in enumerate(self.widened) if each.standard in own]

    def first_particles(
        self, values: Floats, steps: Steps, count: int, share: float, stream: Stream
    ) -> Floats:
        """(states + tangents + sums of W, count)."""
        space, start = self.space, self.start
        draws = draw_each(start.inputs, space.parameters, values, stream.generator(), count)
        standards = [each.standard for each in start.inputs]
        evaluate = vectorised(start.carried, (*space.parameters, SHARE, *space.given), standards)
        return stacked(evaluate(np.concatenate([values, [share], steps.given[:, 0]]), draws), count)


itinerary_of = lru_cache(maxsize=32)(Itinerary)


def most_particles(particles: int, most_boost: int) -> int:
    """In one row of a filter."""
    return max(particles, min(most_boost * particles, _MOST_BOOSTED))


class Filter(Protocol):
    inputs: tuple[Input, ...]  # those that need a pool
    cost: float  # of a particle's step, relative to a simple compiled one
    most_boost: int  # a row may get this many times the particles

    @property
    def derivatives(self) -> Derivation: ...

    @property
    def tables(self) -> Tables | None:
        """What it reads beside the pools."""

    def run(
        self,
        values: Floats,
        steps: Steps,
        particles: int,
        tuning: Tuning,
        noise: Noise,
        boosts: Ints | None = None,
    ) -> FilterPass:
        """Stops at the first row whose log density is not finite, and leaves zeros after it."""
