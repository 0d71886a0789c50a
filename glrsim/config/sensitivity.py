"""The schema of `task: sensitivity` for a model in the expression language."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Discriminator, Field, StrictBool, Tag, field_validator, model_validator

from glrsim.config.models import ModelSpec
from glrsim.config.sampling import EstimateKeys, SamplingSettings
from glrsim.config.settings import Count, Formula, Number, Positive, Settings, as_list

MOST_POINTS = 200
MOST_MEASURES = 50  # each is derived apart


Names = Annotated[list[str], BeforeValidator(as_list), Field(min_length=1)]
AtValues = Annotated[list[Number], BeforeValidator(as_list), Field(min_length=1, max_length=MOST_POINTS)]
Order = Annotated[Count, Field(le=2)]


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


def _one_or_named(given: object) -> str:
    entries = given.values() if isinstance(given, Mapping) else ()
    return "[named]" if any(isinstance(each, Mapping | Settings) for each in entries) else "[one]"


Spec = TypeVar("Spec")
# One measure, or several by name.
Named = Annotated[
    Annotated[Spec, Tag("[one]")]
    | Annotated[dict[str, Spec], Field(max_length=MOST_MEASURES), Tag("[named]")],
    Discriminator(_one_or_named),
]


def by_name(given: Spec | dict[str, Spec]) -> dict[str | None, Spec]:
    """The one measure of a config that names none has the name None."""
    return {**given} if isinstance(given, dict) else {None: given}  # type: ignore[dict-item]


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
                f"expected from 1 to {MOST_POINTS} values of a parameter, as in {{theta: [1, 1.5, 2]}}"
            ) from None
