"""The schema of `task: distribution`."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from glrsim.arrays import Floats
from glrsim.errors import at_key
from glrsim.gradients.options import EstimateKeys, Fd, PathKeys, SamplingSettings
from glrsim.models.process.spec import ModelSpec
from glrsim.settings import Count, Level, Number, Positive, Settings, as_list, validate

MOST_POINTS = 100_000

CurveName = Literal["cdf", "density", "mass", "cdf_derivative", "density_derivative", "mass_derivative"]


class PointGrid(Settings):
    start: Number = Field(alias="from")
    to: Number
    step: Positive | None = None
    points: Annotated[Count, Field(ge=2, le=MOST_POINTS)] | None = None

    @model_validator(mode="after")
    def _is_a_grid(self) -> Self:
        if self.to <= self.start:
            raise ValueError("'to' must be above 'from'")
        if (self.step is None) == (self.points is None):
            raise ValueError("give either a 'step' or a number of 'points'")
        if self.step and (self.to - self.start) / self.step >= MOST_POINTS:
            raise ValueError(f"the grid has over {MOST_POINTS:,} points. Widen its step")
        return self

    def values(self) -> Floats:
        if self.step is None:
            exact = np.linspace(self.start, self.to, self.points or 2)
        else:
            exact = self.start + self.step * np.arange(
                math.floor((self.to - self.start) / self.step + 1e-9) + 1
            )
        # 0.1 + 0.2 should be found in the results as 0.3.
        return exact.round(13 - math.ceil(math.log10(max(abs(self.start), abs(self.to)))))


class _Points(Settings):
    at: Annotated[list[Number], BeforeValidator(as_list), Field(max_length=MOST_POINTS)]


def read_points(given: object) -> Floats:
    """The distinct points of `at`, in the order given."""
    if isinstance(given, dict):
        with at_key("at"):
            points = validate(PointGrid, given).values().tolist()
    else:
        points = validate(_Points, {"at": given}).at
    return np.array(list(dict.fromkeys(points)), dtype=float) + 0.0


class CurveAuto(SamplingSettings):
    """conditional on Sobol points, or glr where that does not apply or would be slow."""

    sampler: Literal["random", "sobol"] = "sobol"


class CurveConditional(SamplingSettings):
    """Solves the output for one input, and averages that input's law over the others."""

    pivot: str | None = None


class CurveGlr(SamplingSettings):
    """The GLR estimator, with edge terms, by one pivot or by the best mix of them."""

    pivot: str | None = None
    upper_tail: bool = False


CURVE_ESTIMATORS: dict[str, type[SamplingSettings]] = {
    "auto": CurveAuto,
    "conditional": CurveConditional,
    "glr": CurveGlr,
    "fd": Fd,
}


Levels = Annotated[list[Level], BeforeValidator(as_list), Field(max_length=1_000)]


class LawKeys(EstimateKeys):
    """What is asked of a law, whatever the model."""

    at: Any = None
    quantiles: Levels = Field(default_factory=list)
    shortfalls: Levels = Field(default_factory=list)
    wrt: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    quantities: Annotated[list[CurveName], BeforeValidator(as_list), Field(min_length=1)] | None = None


class DistributionSettings(PathKeys, LawKeys):
    model: ModelSpec
