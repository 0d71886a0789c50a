"""The schema of a credit portfolio and of its contracts."""

from collections.abc import Callable
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, field_validator

from glrsim.data.files.options import FileSettings, Name
from glrsim.models.process.spec import MOST_MEASURES
from glrsim.settings import Count, Number, Positive, Seed, Settings, as_list

MOST_NAMES = 10_000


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


class CreditKeys(Settings):
    """`measure` names several contracts on the portfolio, each by the terms in which it differs."""

    model: dict[str, Any]
    measure: Annotated[dict[str, dict[str, Any]], Field(min_length=1, max_length=MOST_MEASURES)] | None = None

    @field_validator("measure", mode="before")
    @classmethod
    def _names_contracts(cls, given: object) -> object:
        if isinstance(given, dict) and not all(isinstance(each, dict) for each in given.values()):
            raise ValueError(
                "the measure of a credit model is its contract's payment. To price several, name their "
                "terms, as in {junior: {tranche: [0, 0.1]}, senior: {tranche: [0.1, 1]}}"
            )
        return given
