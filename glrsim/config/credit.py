"""The schemas of the tasks on a credit portfolio."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from glrsim.config import sensitivity
from glrsim.config.distribution import LawKeys
from glrsim.config.files import FileSettings, Name
from glrsim.config.sampling import EstimateKeys, SamplingSettings
from glrsim.config.settings import Count, EstimatorSettings, Number, Positive, Seed, Settings, as_list
from glrsim.config.simulate import SimulateKeys

MOST_NAMES = 10_000
MOST_SCENARIOS = 10_000_000


class PortfolioSource(FileSettings):
    """A file with a row for each name, or a number of names to draw."""

    loss: Name = "loss"
    rate: Name = "rate"
    names: Annotated[Count, Field(le=MOST_NAMES)] | None = None
    seed: Seed = 1


class CopulaParameters(Settings):
    theta: Number


class CreditSpec(Settings):
    """What every credit model has."""

    name: str = "payoff"
    description: str = ""
    copula: str
    parameters: CopulaParameters
    losses: list[Annotated[Number, Field(ge=0)]] | None = None
    rates: Annotated[list[Positive], Field(min_length=1, max_length=MOST_NAMES)] | None = None
    portfolio: PortfolioSource | None = None

    @field_validator("losses", "rates", mode="before")
    @classmethod
    def _array_as_list(cls, given: Any) -> object:
        return given.tolist() if hasattr(given, "tolist") else given


class CdoSpec(CreditSpec):
    maturity: Positive
    tranche: tuple[Number, Number]

    @field_validator("tranche", mode="before")
    @classmethod
    def _is_pair(cls, given: object) -> object:
        if not isinstance(given, list | tuple) or len(given) != 2:
            raise ValueError("write [attachment, detachment] as shares of the total loss, such as [0, 0.3]")
        return given

    @field_validator("tranche")
    @classmethod
    def _is_inside_portfolio(cls, tranche: tuple[float, float]) -> tuple[float, float]:
        low, high = tranche
        if low >= high:
            raise ValueError(f"the attachment {low:g} must be below the detachment {high:g}")
        if low < 0 or high > 1:
            raise ValueError("both points are shares of the total loss, from 0 to 1. Write 30% as 0.3")
        return tranche


class BdsSpec(CreditSpec):
    maturity: Positive
    kth: Count
    leg: Literal["protection", "premium", "net"]
    interest: Number
    premiums: Annotated[list[Annotated[Number, Field(ge=0)]], BeforeValidator(as_list), Field(min_length=1)]
    premium_dates: Annotated[list[Positive], BeforeValidator(as_list), Field(min_length=1)] | None = None


class PayoffSpec(CreditSpec):
    payoff: Callable[..., Any]

    @field_validator("payoff", mode="before")
    @classmethod
    def _is_function(cls, given: object) -> object:
        if not callable(given):
            raise ValueError("a payoff is a Python function, given to glrsim.run. In a file, use cdo or bds")
        return given


CONTRACTS: dict[str, type[CreditSpec]] = {"cdo": CdoSpec, "bds": BdsSpec}


class CreditAuto(SamplingSettings):
    """exact for a small tranche; else conditional on Sobol points, or lr for a Python payoff."""

    sampler: Literal["random", "sobol"] = "sobol"


class CreditConditional(SamplingSettings):
    """Integrates out one name's default time at a time."""


class CreditGlr(SamplingSettings):
    """The GLR estimator with uniform inputs, as Peng, Fu, Hu, L'Ecuyer and Tuffin give it."""


class CreditLr(sensitivity.Lr):
    """The score of the frailty and of the defaults that the contract sees."""


class CreditIpa(SamplingSettings):
    """The pathwise derivative; valid only for the premium leg under a continuous frailty."""


class CreditFd(sensitivity.Fd):
    """Finite differences, which have a bias."""

    numbers: Literal["common", "independent", "own_frailty"] = "common"  # type: ignore[assignment]


class CreditExact(EstimatorSettings):
    """A tranche's loss, by a recursion over the names and quadrature over the frailty."""


ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": CreditAuto,
    "conditional": CreditConditional,
    "glr": CreditGlr,
    "lr": CreditLr,
    "ipa": CreditIpa,
    "fd": CreditFd,
    "exact": CreditExact,
}


class CreditLawAuto(CreditAuto):
    """exact where that applies and is quick, and otherwise lr on Sobol points."""


class CreditLawLr(SamplingSettings):
    """Sorts the payments, and weighs them by the score of the frailty and of the defaults."""


DISTRIBUTION_ESTIMATORS: dict[str, type[EstimatorSettings]] = {
    "auto": CreditLawAuto,
    "lr": CreditLawLr,
    "fd": sensitivity.Fd,
    "exact": CreditExact,
}


class CreditKeys(Settings):
    """`measure` names several contracts on the portfolio, each by the terms in which it differs."""

    model: dict[str, Any]
    measure: (
        Annotated[dict[str, dict[str, Any]], Field(min_length=1, max_length=sensitivity.MOST_MEASURES)] | None
    ) = None

    @field_validator("measure", mode="before")
    @classmethod
    def _names_contracts(cls, given: object) -> object:
        if isinstance(given, dict) and not all(isinstance(each, dict) for each in given.values()):
            raise ValueError(
                "the measure of a credit model is its contract's payment. To price several, name their "
                "terms, as in {junior: {tranche: [0, 0.1]}, senior: {tranche: [0.1, 1]}}"
            )
        return given


class CreditSettings(CreditKeys, EstimateKeys):
    wrt: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=lambda: ["theta"])
    order: sensitivity.Order = 1


class CreditDistributionSettings(CreditKeys, LawKeys):
    pass


class ScenarioCount(Settings):
    simulate: Annotated[Count, Field(le=MOST_SCENARIOS)]


class CreditSimulateSettings(SimulateKeys):
    model: dict[str, Any]
    data: ScenarioCount
    wrt: Any = None  # accepted and unused, so that `--set task=simulate` serves a sensitivity's config
