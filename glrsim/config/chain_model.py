"""The schema of a model that has a `kind`."""

from collections.abc import Mapping
from typing import Any, Literal

from pydantic import Field, field_validator

from glrsim.config.models import VectorFormula
from glrsim.config.settings import Formula, Number, Settings
from glrsim.config.vectors import flat_parameters

Kind = Literal["dtmc", "ctmc", "semi_markov", "gsmp"]


class RangeSpec(Settings):
    """Whole numbers, with both ends included. Without `to` there is no upper end."""

    low: Formula = Field("0", alias="from")
    to: Formula | None = None


class TransitionSpec(Settings):
    source: Any = Field(None, alias="from")
    to: Any
    when: Formula | None = None
    rate: Formula | None = None
    probability: Formula | None = None
    event: str | None = None


class EventSpec(Settings):
    clock: Formula
    when: Formula | None = None
    copies: Formula = "1"


class ChainSpec(Settings):
    kind: Kind
    name: str = "model"
    description: str = ""
    parameters: dict[str, Number] = Field(default_factory=dict)
    let: dict[str, VectorFormula] = Field(default_factory=dict)
    states: Any
    transitions: list[TransitionSpec] = Field(min_length=1)
    initial: Any = None
    holding: Any = None
    events: dict[str, EventSpec] = Field(default_factory=dict)
    recorded: Any = None  # for a true state, the law of the recorded one

    @field_validator("parameters", mode="before")
    @classmethod
    def _spell_out_vectors(cls, given: object) -> object:
        return flat_parameters(given) if isinstance(given, Mapping) else given
