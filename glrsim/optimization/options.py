"""The schemas of `task: optimize`: those of a sensitivity, with a goal in place of `wrt`."""

from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StrictBool, field_validator, model_validator

from glrsim.gradients.chain.options import ChainSensitivitySettings
from glrsim.gradients.credit.options import CreditSettings
from glrsim.gradients.network.options import NetworkSensitivitySettings
from glrsim.gradients.options import SensitivitySettings
from glrsim.inference.options import FreeParameter, RobbinsMonro, Search, names_alone
from glrsim.models.chain.spec import ChainMeasureSpec
from glrsim.models.network.spec import NetworkMeasureSpec
from glrsim.models.process.spec import Named
from glrsim.settings import Count, Formula, Settings, as_list

MOST_CONSTRAINTS = 200
_OF_SENSITIVITIES = ("wrt", "at", "order")


class DecisionSpec(FreeParameter):
    integer: StrictBool | None = None  # by default, only where the model admits nothing else


class OptimumSearch(Search):
    """SciPy's SLSQP or a stochastic trust region, from several starts, on samples that grow as needed."""

    starts: Any = None


OPTIMUM_SEARCHES: dict[str, type[Search]] = {"auto": OptimumSearch, "robbins_monro": RobbinsMonro}


class OptimizeKeys(Settings):
    """What an optimisation takes, whatever its model."""

    minimize: Formula | None = None
    maximize: Formula | None = None
    subject_to: Annotated[list[Formula], BeforeValidator(lambda given: as_list(given or []))] = Field(
        default_factory=list, max_length=MOST_CONSTRAINTS
    )
    over: Annotated[dict[str, DecisionSpec], BeforeValidator(names_alone)]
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


class NetworkOptimizeSettings(OptimizeKeys, NetworkSensitivitySettings):
    measure: Named[NetworkMeasureSpec] | None = None  # type: ignore[assignment]


class CreditOptimizeSettings(OptimizeKeys, CreditSettings):
    pass
