"""What a kind of model must supply for the law of its measure to be estimated."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.sampling import DEFAULT_SAMPLES
from glrsim.errors import NotApplicableError
from glrsim.estimator.curves.law import MeasureLaw, TalliedLaw
from glrsim.estimator.curves.tally import Outcomes
from glrsim.sampling.averaging import CHUNK, Chunk, chunks
from glrsim.streams import Stream

_PILOT_DRAWS, _PILOT_GROUPS = 1 << 14, 4
_PILOT_SHARE = 32  # a pilot has at most one in so many of the default samples


class NoExactLawError(NotApplicableError):
    """The law must be simulated. The message is a clause that says why."""


class OutcomeSource(ABC):
    """Independent draws of a measure at fixed parameter values, with what its derivatives in `wrt` need."""

    wrt: tuple[str, ...] = ()
    notes: Sequence[str] = ()
    dimensions = 0
    chunk = CHUNK
    is_weighted = False  # whether a draw gives states with their shares, and not one value
    per_draw = 1  # the samples that one draw counts as, such as the events of a long run
    default_samples = DEFAULT_SAMPLES

    @abstractmethod
    def draw(self, chunk: Chunk) -> Outcomes: ...

    def groups(self, count: int, draws: int, sobol: bool, stream: Stream) -> list[Outcomes]:
        """Of `draws` each."""
        return [
            Outcomes.joined(
                map(self.draw, chunks(self.dimensions, draws, sobol, stream.child(k), self.chunk))
            )
            for k in range(count)
        ]

    @cached_property
    def pilot_draws(self) -> int:
        """In each group."""
        return max(
            min(_PILOT_DRAWS, self.default_samples // self.per_draw // _PILOT_SHARE) // _PILOT_GROUPS, 1
        )

    def pilot(self, draws: int) -> TalliedLaw:
        """On fixed numbers, for choices that must be the same in every unit of a run."""
        return TalliedLaw(self.groups(_PILOT_GROUPS, draws, False, Stream(0, ("pilot",))), self.is_weighted)


class Measurable(ABC):
    """A model with one measure. Its methods raise InputError where the model is undefined."""

    parameters: Mapping[str, float]
    exact_method = ""  # what an exact law comes from

    @property
    def values(self) -> Floats:
        return np.array(list(self.parameters.values()), dtype=float)

    @abstractmethod
    def source(self, values: Floats, wrt: Sequence[str], settings: Any) -> OutcomeSource:
        """By the estimator that `settings` names. Parameters that it leaves out of `wrt` are differenced.

        `settings` is None for a search, which sizes its own samples.
        """

    def beside(self, values: Floats, centre: OutcomeSource) -> OutcomeSource:
        """Without derivatives, and on the same random numbers as another such source."""
        return self.source(values, (), None)

    def exact(self, values: Floats, wrt: Sequence[str], is_optional: bool) -> MeasureLaw:
        """Raises NoExactLawError. If `is_optional`, also where simulating is quicker."""
        raise NoExactLawError("this law has no exact form")

    @abstractmethod
    def describe(self, latex: bool) -> Iterable[str]: ...
