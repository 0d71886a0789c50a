"""The schema of `kind: network`, and of its measures."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from glrsim.models.process.spec import Named
from glrsim.settings import Formula, Number, Positive, Settings, as_list
from glrsim.symbolic.elements import flat_parameters

MOST_STATIONS, MOST_TYPES = 1_000, 100
Route = str | dict[str, Formula]  # a station, or the chance of each


class ArrivalSpec(Settings):
    rate: Formula | None = None
    gap: Formula | None = None
    population: Formula | None = None
    to: Route

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if sum(x is not None for x in (self.rate, self.gap, self.population)) != 1:
            raise ValueError("give exactly one of 'rate', 'gap' and 'population'")
        return self


class StationSpec(Settings):
    servers: Formula = "1"
    service: Formula | dict[str, Formula]
    patience: Formula | dict[str, Formula] | None = None
    priority: Annotated[list[str], BeforeValidator(as_list)] = Field(default_factory=list)
    preempt: bool = False
    capacity: Formula = "inf"
    when_full: Literal["lose", "block"] = "lose"
    next: str | dict[str, Formula | dict[str, Formula] | None] | None = None

    @field_validator("servers", "capacity", mode="before")
    @classmethod
    def _endless(cls, given: object) -> object:
        return "inf" if given == float("inf") else given


class NetworkSpec(Settings):
    kind: Literal["network"]
    name: str = "model"
    description: str = ""
    parameters: dict[str, Number] = Field(default_factory=dict)
    arrivals: dict[str, ArrivalSpec] = Field(min_length=1, max_length=MOST_TYPES)
    stations: dict[str, StationSpec] = Field(min_length=1, max_length=MOST_STATIONS)

    @field_validator("parameters", mode="before")
    @classmethod
    def _spell_out_vectors(cls, given: object) -> object:
        return flat_parameters(given) if isinstance(given, Mapping) else given


class NetworkMeasureSpec(Settings):
    customers: Formula | None = None
    where: Formula | None = None
    steady: Formula | None = None
    integral: Formula | None = None
    final: Formula | None = None
    first_passage: Formula | None = None

    @model_validator(mode="after")
    def _is_one_measure(self) -> Self:
        if (
            sum(
                x is not None
                for x in (self.customers, self.steady, self.final or self.integral, self.first_passage)
            )
            != 1
        ):
            raise ValueError(
                "give one of 'customers', 'steady' and 'first_passage', or 'final', 'integral' or both"
            )
        if self.where and not self.customers:
            raise ValueError("'where' chooses among 'customers'. Remove it")
        return self


class NetworkKeys(Settings):
    """A network, how long it runs, and what is measured."""

    model: NetworkSpec
    measure: Named[NetworkMeasureSpec]
    horizon: Positive | None = None
