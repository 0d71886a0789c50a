"""What a kind of model must supply for the mean and the law of its measure to be estimated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from glrsim.arrays import Floats
from glrsim.gradients.estimator import NotExactError
from glrsim.gradients.laws.law import MeasureLaw, TalliedLaw
from glrsim.gradients.laws.tally import Outcomes
from glrsim.gradients.options import DEFAULT_SAMPLES
from glrsim.numerics.averaging import CHUNK, Chunk, Integrand, chunks
from glrsim.streams import Stream

_PILOT_DRAWS, _PILOT_GROUPS = 1 << 14, 4
_PILOT_SHARE = 32  # a pilot has at most one in so many of the default samples


class Solution(NamedTuple):
    mean: Callable[[], Floats]  # and then its derivatives; it may take a while
    notes: Sequence[str] = ()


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
    exact_method = ""  # what an exact result comes from
    notes: Sequence[str] = ()
    checksums: Mapping[str, str] = MappingProxyType({})
    exprs: Sequence[sp.Expr] = ()  # of the model and its measure, where a search can see jumps and kinks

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
        """Raises NotExactError. If `is_optional`, also where simulating is quicker."""
        raise NotExactError("this law has no exact form")

    def exact_mean(self, values: Floats, wrt: Sequence[str], is_optional: bool) -> Solution:
        """Raises as `exact` does."""
        law = self.exact(values, wrt, is_optional)
        assert isinstance(law, TalliedLaw)
        return Solution(partial(np.copy, law.mean()[0]))

    def sampled_mean(self, settings: Any, wrt: Sequence[str]) -> Callable[[Floats], Integrand] | None:
        """For a search: the mean and its derivatives at any values, if the law is not the best way."""
        return None

    def default_wrt(self, is_exact: bool) -> tuple[str, ...]:
        return tuple(self.parameters)

    def steps_per_path(self) -> float:
        """What a typical one costs."""
        return 1.0

    @abstractmethod
    def describe(self, latex: bool) -> Iterable[str]: ...
