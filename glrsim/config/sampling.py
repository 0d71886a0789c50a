"""The options that every Monte Carlo average takes."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from glrsim.config.settings import Count, EstimatorSettings, Level, Positive, RunSettings

DEFAULT_SAMPLES = 1_000_000
DEFAULT_MAX_SAMPLES = 1_000_000_000

SampleCount = Annotated[Count, Field(ge=2, le=10**12)]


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
