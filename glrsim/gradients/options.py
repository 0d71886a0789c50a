"""The options of every Monte Carlo average, and of `task: sensitivity` on a process."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from glrsim.models.process.spec import ModelSpec, Named
from glrsim.settings import (
    Count,
    EstimatorSettings,
    Formula,
    Level,
    Number,
    Positive,
    RunSettings,
    Settings,
    as_list,
)

DEFAULT_SAMPLES = 1_000_000
DEFAULT_MAX_SAMPLES = 1_000_000_000

SampleCount = Annotated[Count, Field(ge=2, le=10**12)]
MOST_VALUES = 200


Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]
AtValues = Annotated[list[Number], BeforeValidator(as_list), Field(min_length=1, max_length=MOST_VALUES)]
Order = Annotated[Count, Field(le=2)]


class SamplingSettings(EstimatorSettings):
    """Either a number of samples, or a standard error that every quantity must reach."""

    samples: SampleCount | None = None
    target_error: Positive | None = None
    max_samples: SampleCount | None = None
    sampler: Literal["random", "sobol"] = "random"
    scrambles: Annotated[Count, Field(ge=2)] | None = None

    @model_validator(mode="after")
    def _refuse_idle_options(self) -> Self:
        if self.samples and self.target_error:
            raise ValueError("give 'samples' or 'target_error', not both. 'max_samples' limits a target")
        if self.max_samples and not self.target_error:
            raise ValueError("'max_samples' limits a 'target_error'. Add one, or use 'samples'")
        if self.scrambles and self.sampler != "sobol":
            raise ValueError("'scrambles' needs 'sampler: sobol'")
        return self


class EstimateKeys(RunSettings):
    """What the tasks that estimate expectations take, whatever their model."""

    estimator: Any = "auto"
    level: Level = 0.95


class Auto(SamplingSettings):
    """For each parameter, the valid estimator with the least variance for its work."""


class Fd(SamplingSettings):
    """Finite differences: they serve any model, and have a bias."""

    scheme: Literal["forward", "central", "second_order"] = "central"
    numbers: Literal["common", "independent"] = "common"
    step: Positive | None = None


class Ipa(SamplingSettings):
    """The pathwise derivative, for an output with no jump that the parameter moves."""


class Lr(SamplingSettings):
    """The output times the score, for a parameter of the inputs' distributions alone."""

    baseline: StrictBool | Number = False


class Glr(Lr):
    """The generalized likelihood ratio: jumps, and parameters anywhere."""

    pivot: Names | None = None


class Conditional(SamplingSettings):
    """The pathwise derivative plus the flow across each jump, solved for one input."""

    pivot: Names | None = None


PATH_ESTIMATORS: dict[str, type[SamplingSettings]] = {
    "auto": Auto,
    "fd": Fd,
    "ipa": Ipa,
    "lr": Lr,
    "glr": Glr,
    "conditional": Conditional,
}


class StepMeasureSpec(Settings):
    """An expression of a step at the last step, its mean or total over the steps, or its long-run mean.

    `first_passage` is the number of the first step at which a condition holds.
    """

    final: Formula | Callable[..., Any] | None = None
    mean: Formula | Callable[..., Any] | None = None
    total: Formula | Callable[..., Any] | None = None
    first_passage: Formula | None = None
    steady: Formula | Callable[..., Any] | None = None

    @model_validator(mode="after")
    def _is_one_measure(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError(
                "give exactly one of 'final', 'mean', 'total', 'first_passage' and 'steady', as in "
                "{mean: output}. Name several, as in {last: {final: output}, all: {total: output}}"
            )
        return self


class PathKeys(Settings):
    """How long a path is, and what is measured on it."""

    horizon: Annotated[Count, Field(le=10**7)] | None = None
    until: Formula | None = None
    measure: Named[StepMeasureSpec] | None = None


class PayoffModelSpec(ModelSpec):
    output: Formula | list[Formula] | Callable[..., Any]  # type: ignore[assignment]


class SensitivitySettings(PathKeys, EstimateKeys):
    model: PayoffModelSpec
    wrt: Names | None = None
    at: dict[str, AtValues] | AtValues | None = None
    order: Order = 1

    @field_validator("at", mode="wrap")
    @classmethod
    def _one_message(cls, given: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(given)
        except ValueError:
            raise ValueError(
                f"expected from 1 to {MOST_VALUES} values of a parameter, as in {{theta: [1, 1.5, 2]}}"
            ) from None
