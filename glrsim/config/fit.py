"""The schema of `task: fit`."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec
from glrsim.config.parameters import FreeParameters
from glrsim.config.settings import Count, EstimatorSettings, Level, Number, Positive, RunSettings, Settings


class Search(Settings):
    """The `sa` key."""

    method: str = "auto"


class AutoSearch(Search):
    """Newton's method from several starts, with a sample that grows as needed."""


class Stepping(Search):
    """Projected steps of gain / (k + offset)^exponent."""

    gain: Positive | dict[str, Positive] | None = None
    iterations: Annotated[Count, Field(le=10**6)] = 100
    exponent: Annotated[Number, Field(ge=0, le=1)] = 1.0
    offset: Annotated[Number, Field(ge=0)] = 0.0
    averaging: Annotated[float, Field(ge=0, le=1)] = 0.0
    growth: Annotated[Number, Field(ge=0, le=2)] = 0.0  # iteration k draws samples * k^growth
    starts: Any = 1

    @field_validator("averaging", mode="before")
    @classmethod
    def _true_is_last_half(cls, given: object) -> object:
        return 0.5 * given if isinstance(given, bool) else given


class RobbinsMonro(Stepping):
    """Along the score, as in Peng et al. (2020)."""

    gain: Positive | dict[str, Positive]


class TwoTimescale(Stepping):
    """Along scores that are tracked over fresh batches, which removes their ratio bias."""

    tracking_gain: Positive | None = None
    tracking_exponent: Annotated[Number, Field(gt=0, lt=1)] = 0.8

    @model_validator(mode="after")
    def _tracking_is_faster(self) -> Self:
        if self.tracking_exponent >= self.exponent:
            raise ValueError(
                "the scores must move faster than the parameters. Put 'tracking_exponent' below 'exponent'"
            )
        return self


SEARCHES: dict[str, type[Search]] = {
    "auto": AutoSearch,
    "robbins_monro": RobbinsMonro,
    "two_timescale": TwoTimescale,
}


class RowAuto(EstimatorSettings):
    """The conditional estimator, with the pivot and the sample size chosen for you."""

    samples: Count | None = None
    max_samples: Count | None = None
    reuse: bool = True
    sa: Any = None


class RowConditional(RowAuto):
    """Solves the output for one input, and averages that input's density over the others."""

    pivot: str | None = None
    sampler: Literal["sobol", "random"] = "sobol"


class RowGlr(RowAuto):
    """The generalized likelihood ratio estimator of Peng et al. (2020)."""

    pivot: str | None = None
    upper_tail: bool = False
    change_of_variables: bool = False


class RowExact(EstimatorSettings):
    """Baseline: the maximum likelihood estimate, in closed form or by quadrature."""


class InputMle(EstimatorSettings):
    """Baseline: the maximum likelihood estimate if the inputs themselves were observed."""


ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": RowAuto,
    "conditional": RowConditional,
    "glr": RowGlr,
    "exact": RowExact,
    "input": InputMle,
}


class FitKeys(RunSettings):
    """What a fit takes, whatever its model."""

    fit: FreeParameters
    estimator: Any = "auto"
    sa: Any = "auto"
    errors: Literal["information", "sandwich"] = "information"
    level: Level = 0.95
    intervals: Literal["auto", "wald", "profile", "bootstrap"] = "auto"
    resamples: Annotated[Count, Field(ge=40, le=100_000)] = 400  # for the bootstrap


class FitSettings(FitKeys):
    model: ModelSpec
    data: DataSettings
