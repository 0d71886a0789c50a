"""The shape of an estimate of expectations, whatever the model: a question, and a plan for each estimator."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

from glrsim.arrays import Floats
from glrsim.config.sampling import SamplingSettings
from glrsim.model.process import Position
from glrsim.sampling.averaging import Chunk, Integrand
from glrsim.sampling.moments import Average
from glrsim.streams import Stream

PART_SAMPLES = 1 << 22  # in one unit of work, which then takes seconds


@dataclass(frozen=True)
class Quantity:
    """What one row of an integrand's values estimates."""

    quantity: str
    parameter: str | None = None
    at: float | None = None
    extra: Mapping[str, Any] | None = None  # further columns of its summary row
    is_exact: bool = False  # by derivation every sample is the true value, so a 0 is no unseen event
    measure: str | None = None  # its name, where the config names its measures
    is_finer: bool = False  # the difference before it, with a smaller step: it serves to bound the bias

    @property
    def name(self) -> str:
        parameter = f" in {self.parameter}" if self.parameter is not None else ""
        at = f" at {self.at:g}" if self.at is not None else ""
        measure = f" of {self.measure}" if self.measure is not None else ""
        return f"the {self.quantity.replace('_', ' ')}{measure}{parameter}{at}"

    def row(self) -> dict[str, Any]:
        labels = {"quantity": self.quantity, "parameter": self.parameter, "at": self.at}
        named = {} if self.measure is None else {"measure": self.measure}
        return {**named, **labels, **(self.extra or {})}


class EstimatePlan(ABC):
    """One entry of `estimator`: checked against the model, derived, and able to explain itself."""

    part_samples = PART_SAMPLES  # fewer where a sample is costly

    def __init__(self, settings: Any, quantities: Sequence[Quantity] = ()) -> None:
        self.settings, self.quantities = settings, list(quantities)
        self.notes: list[str] = []  # for before the run
        self.warnings: list[str] = []  # for beside its result

    @abstractmethod
    def explain(self, latex: bool) -> Iterable[str]: ...


class SampledPlan(EstimatePlan):
    """Averages over samples."""

    settings: SamplingSettings
    positions: Sequence[Position] = ()  # in the model's vectors: one that leaves makes a sample undefined

    @abstractmethod
    def integrand(self, stream: Stream) -> Integrand:
        """One row for each quantity. `stream` serves a pilot whose samples are not used again."""

    def check(self, result: Average, samples: int, stream: Stream) -> None:
        """Raises NotApplicableError if the run of so many samples, of which this is a part, is wrong."""


class SolvedPlan(EstimatePlan):
    """Simulates nothing."""

    @abstractmethod
    def solve(self) -> Floats:
        """The exact value of each quantity."""


class Question(ABC):
    """A model and what is asked of it. Building one raises InputError for any mistake in either."""

    form: ClassVar[str]  # whose estimators it takes
    notes: Sequence[str] = ()
    checksums: Mapping[str, str] = MappingProxyType({})

    @abstractmethod
    def prepare(self, settings: Any) -> EstimatePlan:
        """Raises NotApplicableError with the cause, and what to use instead."""

    @abstractmethod
    def describe(self, latex: bool) -> Iterable[str]: ...


def warmed(integrand: Integrand, stream: Stream) -> Integrand:
    """After a first call, which derives or compiles and should not count as sampling time."""
    integrand.values(Chunk(integrand.dimensions, 2, stream.child("warm-up").generator()))
    return integrand
