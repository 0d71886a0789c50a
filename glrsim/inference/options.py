"""The keys of a fit that no model changes: the free parameters, the search and the intervals."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from glrsim.data.options import NewRowSettings
from glrsim.errors import InputError, suggest
from glrsim.numerics.box import Box
from glrsim.settings import Count, Formula, Level, Number, Positive, RunSettings, Settings
from glrsim.symbolic.elements import elements, named_elements


class FreeParameter(Settings):
    start: Number | list[Number] | list[list[Number]] | None = None
    bounds: tuple[float | None, float | None] = (None, None)

    @field_validator("bounds", mode="before")
    @classmethod
    def _is_pair(cls, bounds: object) -> object:
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            raise ValueError("write [low, high], with null for a side that has no bound")
        return bounds


def names_alone(given: object) -> object:
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return {name: {} for name in names}
    return given


FreeParameters = Annotated[dict[str, FreeParameter], BeforeValidator(names_alone)]


def _by_element(
    free: Mapping[str, FreeParameter], values: Mapping[str, float], key: str
) -> dict[str, tuple[str, FreeParameter, float | None]]:
    """The name that each element is written under, that entry, and its start. m[2] overrules m."""
    found: dict[str, tuple[str, FreeParameter, float | None]] = {}
    for name, entry in free.items():
        names = elements([name], values)
        if names[0] not in values:
            raise InputError(f"the model has no such parameter. {suggest(name, values)}", (key, name))
        starts: dict[str, Any] = dict.fromkeys(names, entry.start)
        if isinstance(entry.start, list):
            starts = dict(named_elements(name, entry.start)) if [] not in (entry.start, *entry.start) else {}
            if list(starts) != names:
                remedy = f", or a list of {len(names)} in the form of its value" * (name not in values)
                raise InputError(f"give one number{remedy}.", (key, name, "start"))
        found |= {
            x: (name, entry, starts[x]) for x in names if x not in found or len(name) > len(found[x][0])
        }
    return found


def make_box(free: Mapping[str, FreeParameter], values: Mapping[str, float], key: str = "fit") -> Box:
    """Check `fit`, or another key of its form, against the values. A vector frees all its elements."""
    if not free:
        verb = "fit" if key == "fit" else "choose"
        raise InputError(f"name the parameters to {verb}. {suggest('', values)}", (key,))
    rows, entries = [], _by_element(free, values, key)
    for element, (name, entry, given) in entries.items():
        low = -math.inf if entry.bounds[0] is None else entry.bounds[0]
        high = math.inf if entry.bounds[1] is None else entry.bounds[1]
        if not low < high:
            raise InputError("the lower bound must be below the upper one.", (key, name, "bounds"))
        start = values[element] if given is None else given
        if not low <= start <= high:
            origin = f" of {element}" * (element != name) + " (the model's value)" * (given is None)
            raise InputError(
                f"the start {start:g}{origin} is outside the bounds [{low:g}, {high:g}]. "
                "Give a start inside them, or widen them.",
                (key, name, "start"),
            )
        rows.append((start, low, high))
    starts, lows, highs = np.array(rows, dtype=float).T
    return Box(tuple(entries), starts, lows, highs)


class Search(Settings):
    """The `sa` key."""

    method: str = "auto"


class AutoSearch(Search):
    """Newton's method from several starts, with a sample that grows as needed."""


class Stepping(Search):
    """Projected steps of gain / (k + offset)^exponent."""

    gain: Positive | dict[str, Positive] | None = None
    iterations: Annotated[Count, Field(le=10**6)] = 100
    exponent: Annotated[Number, Field(ge=0, le=1)] = 1.0
    offset: Annotated[Number, Field(ge=0)] = 0.0
    averaging: Annotated[float, Field(ge=0, le=1)] = 0.0
    growth: Annotated[Number, Field(ge=0, le=2)] = 0.0  # iteration k draws samples * k^growth
    starts: Any = 1

    @field_validator("averaging", mode="before")
    @classmethod
    def _true_is_last_half(cls, given: object) -> object:
        return 0.5 * given if isinstance(given, bool) else given


class RobbinsMonro(Stepping):
    """Along the score, as in Peng et al. (2020)."""

    gain: Positive | dict[str, Positive]


class TwoTimescale(Stepping):
    """Along scores that are tracked over fresh batches, which removes their ratio bias."""

    tracking_gain: Positive | None = None
    tracking_exponent: Annotated[Number, Field(gt=0, lt=1)] = 0.8

    @model_validator(mode="after")
    def _tracking_is_faster(self) -> Self:
        if self.tracking_exponent >= self.exponent:
            raise ValueError(
                "the scores must move faster than the parameters. Put 'tracking_exponent' below 'exponent'"
            )
        return self


class FitKeys(RunSettings):
    """What a fit takes, whatever its model."""

    fit: FreeParameters
    predict: NewRowSettings | None = None
    derived: dict[str, Formula] = Field(default_factory=dict)
    estimator: Any = "auto"
    sa: Any = "auto"
    errors: Literal["information", "sandwich"] = "information"
    level: Level = 0.95
    intervals: Literal["auto", "wald", "profile", "bootstrap"] = "auto"
    resamples: Annotated[Count, Field(ge=40, le=100_000)] = 400  # for the bootstrap
