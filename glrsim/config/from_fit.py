"""The keys that name an earlier run."""

from typing import Any

from pydantic import Field, model_validator

from glrsim.settings import Count, Settings

KEY, PRIOR_KEY = "parameters_from", "prior_from"


class FitChoice(Settings):
    """A fit or a posterior and, if it holds several fits, which of them is meant."""

    run: Any  # a directory, or in Python a Result
    estimator: str | None = None
    replication: Count | None = None
    cell: dict[str, Any] = Field(default_factory=dict)  # values by swept key

    @model_validator(mode="before")
    @classmethod
    def _run_alone(cls, given: object) -> object:
        return given if isinstance(given, dict) else {"run": given}
