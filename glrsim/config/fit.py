"""The schema of `task: fit`."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from glrsim.config.data import DataSettings
from glrsim.config.models import ModelSpec
from glrsim.config.parameters import FreeParameter
from glrsim.config.settings import Count, EstimatorSettings, Number, Positive, RunSettings, Settings


class AutoSearch(Settings):
    """Newton's method from several starts, with a sample that grows as needed."""

    method: str = "auto"


class RobbinsMonro(Settings):
    """Projected steps of gain / (k + offset)^exponent."""

    method: str
    gain: Positive | dict[str, Positive]
    iterations: Count = 100
    exponent: Annotated[Number, Field(ge=0, le=1)] = 1.0
    offset: Annotated[Number, Field(ge=0)] = 0.0
    averaging: Annotated[float, Field(ge=0, le=1)] = 0.0
    starts: Any = 1

    @field_validator("averaging", mode="before")
    @classmethod
    def _true_is_last_half(cls, given: object) -> object:
        return 0.5 * given if isinstance(given, bool) else given


SEARCHES: dict[str, type[AutoSearch | RobbinsMonro]] = {"auto": AutoSearch, "robbins_monro": RobbinsMonro}


class Auto(EstimatorSettings):
    """The conditional estimator, with the pivot and the sample size chosen for you."""

    samples: Count | None = None
    max_samples: Count | None = None
    reuse: bool = True
    sa: Any = None


class Conditional(Auto):
    """Solves the output for one input, and averages that input's density over the others."""

    pivot: str | None = None
    sampler: Literal["sobol", "random"] = "sobol"


class Glr(Auto):
    """The generalized likelihood ratio estimator of Peng et al. (2020)."""

    pivot: str | None = None
    upper_tail: bool = False
    change_of_variables: bool = False


class Exact(EstimatorSettings):
    """Baseline: the maximum likelihood estimate, in closed form or by quadrature."""


class InputMle(EstimatorSettings):
    """Baseline: the maximum likelihood estimate if the inputs themselves were observed."""


ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": Auto,
    "conditional": Conditional,
    "glr": Glr,
    "exact": Exact,
    "input": InputMle,
}


class FitSettings(RunSettings):
    model: ModelSpec
    data: DataSettings
    fit: dict[str, FreeParameter]
    estimator: Any = "auto"
    sa: Any = "auto"
    errors: Literal["information", "sandwich"] = "information"
    level: Annotated[Number, Field(gt=0, lt=1)] = 0.95

    @field_validator("fit", mode="before")
    @classmethod
    def _names_alone(cls, given: object) -> object:
        names = [given] if isinstance(given, str) else given
        is_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
        return {name: {} for name in names} if is_names else given  # type: ignore[attr-defined]
