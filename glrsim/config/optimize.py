"""The schemas of `task: optimize`: those of a sensitivity, with a goal in place of `wrt`."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from glrsim.config.chain_tasks import ChainMeasureSpec, ChainSensitivitySettings
from glrsim.config.credit import CreditSettings
from glrsim.config.fit import RobbinsMonro, Search
from glrsim.config.parameters import FreeParameter
from glrsim.config.sensitivity import Named, SensitivitySettings
from glrsim.config.settings import Count, Formula, Settings, as_list

MOST_CONSTRAINTS = 200
_OF_SENSITIVITIES = ("wrt", "at", "order")


class DecisionSpec(FreeParameter):
    integer: StrictBool | None = None  # by default, only where the model admits nothing else


class OptimumSearch(Search):
    """SciPy's SLSQP or a stochastic trust region, from several starts, on samples that grow as needed."""

    starts: Any = None


SEARCHES: dict[str, type[Search]] = {"auto": OptimumSearch, "robbins_monro": RobbinsMonro}


def _names_alone(given: object) -> object:
    names = [given] if isinstance(given, str) else given
    is_listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    return {name: {} for name in as_list(names)} if is_listed else given  # type: ignore[attr-defined]


def _rejoined(given: object) -> object:
    """Inside [ ], YAML cuts `quantile(x, 0.9) <= 3` in two at its comma."""
    joined: list[Any] = []
    for piece in [] if given is None else given if isinstance(given, list | tuple) else [given]:
        if joined and isinstance(joined[-1], str) and joined[-1].count("(") > joined[-1].count(")"):
            joined[-1] += f", {piece}"
        else:
            joined.append(piece)
    return joined


class OptimizeKeys(Settings):
    """What an optimisation takes, whatever its model."""

    minimize: Formula | None = None
    maximize: Formula | None = None
    subject_to: Annotated[list[Formula], BeforeValidator(_rejoined)] = Field(
        default_factory=list, max_length=MOST_CONSTRAINTS
    )
    over: Annotated[dict[str, DecisionSpec], BeforeValidator(_names_alone)]
    sa: Any = "auto"
    budget: Count | None = None

    @field_validator(*_OF_SENSITIVITIES, mode="before", check_fields=False)
    @classmethod
    def _refuse_key_of_sensitivities(cls, given: object) -> object:
        raise ValueError("this is a key of task: sensitivity. Remove it; 'over' names the decisions")

    @model_validator(mode="after")
    def _has_one_objective(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise ValueError("give exactly one of 'minimize' and 'maximize', as in 'minimize: mean(output)'")
        return self


class PathOptimizeSettings(OptimizeKeys, SensitivitySettings):
    pass


class ChainOptimizeSettings(OptimizeKeys, ChainSensitivitySettings):
    measure: Named[ChainMeasureSpec] | None = None  # type: ignore[assignment]


class CreditOptimizeSettings(OptimizeKeys, CreditSettings):
    pass
