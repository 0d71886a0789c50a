"""The schema of `task: sensitivity` for a model in the expression language."""

from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from glrsim.config.models import ModelSpec
from glrsim.config.sampling import EstimateKeys, SamplingSettings
from glrsim.config.settings import Count, Formula, Number, Positive, Settings, as_list

MOST_POINTS = 200


Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]
AtValues = Annotated[list[Number], BeforeValidator(as_list), Field(min_length=1, max_length=MOST_POINTS)]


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


ESTIMATORS: dict[str, type[SamplingSettings]] = {
    "auto": Auto,
    "fd": Fd,
    "ipa": Ipa,
    "lr": Lr,
    "glr": Glr,
    "conditional": Conditional,
}


class StepMeasureSpec(Settings):
    """An expression of a step: its value at the last step, or its mean or total over all steps."""

    final: Formula | Callable[..., Any] | None = None
    mean: Formula | Callable[..., Any] | None = None
    total: Formula | Callable[..., Any] | None = None

    @model_validator(mode="after")
    def _is_one_measure(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("give exactly one of 'final', 'mean' and 'total', as in {mean: output}")
        return self


class PayoffModelSpec(ModelSpec):
    output: Formula | list[Formula] | Callable[..., Any]  # type: ignore[assignment]


class SensitivitySettings(EstimateKeys):
    model: PayoffModelSpec
    wrt: Names | None = None
    at: dict[str, AtValues] | AtValues | None = None
    horizon: Annotated[Count, Field(le=10**7)] | None = None
    measure: StepMeasureSpec | None = None

    @field_validator("at", mode="wrap")
    @classmethod
    def _one_message(cls, given: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(given)
        except ValueError:
            raise ValueError(
                f"expected from 1 to {MOST_POINTS} values of a parameter, as in {{theta: [1, 1.5, 2]}}"
            ) from None
