"""The keys of a fit that no model changes: the free parameters, the search and the intervals."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from glrsim.data.options import NewRowSettings
from glrsim.errors import InputError, at_key, suggest
from glrsim.inference.ties import Tie
from glrsim.numerics.box import Box
from glrsim.settings import Count, Formula, Level, Number, Positive, RunSettings, Settings
from glrsim.symbolic.elements import elements, named_elements
from glrsim.symbolic.expressions import Scope, read_expression
from glrsim.symbolic.nodes import symbol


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


def _number_if_so(given: object) -> object:
    with suppress(ValueError):
        return float(given.replace(".inf", "inf")) if isinstance(given, str) else given
    return given


Bound = Annotated[float | str | None, BeforeValidator(_number_if_so)]


class FittedParameter(FreeParameter):
    bounds: tuple[Bound, Bound] = (None, None)  # type: ignore[assignment]


FreeParameters = Annotated[dict[str, FittedParameter], BeforeValidator(names_alone)]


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
        low = entry.bounds[0] if isinstance(entry.bounds[0], float) else -math.inf
        high = entry.bounds[1] if isinstance(entry.bounds[1], float) else math.inf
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


def read_ties(free: Mapping[str, FreeParameter], values: Mapping[str, float], scope: Scope) -> list[Tie]:
    """The bounds that are expressions, which `make_box` leaves open."""
    ties = list[Tie]()
    for element, (name, entry, _) in _by_element(free, values, "fit").items():
        for side, text in zip((-1, 1), entry.bounds, strict=True):
            with at_key("fit", name, "bounds"):
                ties += (
                    [Tie(symbol(element), side, read_expression(text, scope))]
                    if isinstance(text, str)
                    else []
                )
    return ties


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

    has_prior: ClassVar[bool] = False

    def free(self, values: Mapping[str, float]) -> Mapping[str, FreeParameter]:
        """The unknown parameters, among those with these values."""
        return self.fit


class PosteriorKeys(FitKeys):
    """What a posterior takes beside."""

    fit: FreeParameters = Field(default_factory=dict)
    prior: dict[str, str] = Field(default_factory=dict)
    prior_from: Any = None  # the runner reads it
    chains: Annotated[Count, Field(ge=2, le=1_000)] = 4
    draws: Annotated[Count, Field(ge=100, le=100_000)] = 1_000  # of each chain
    precision: Annotated[Number, Field(ge=0.001, le=0.2)] = 0.015  # a mean's error, as a share of its spread

    has_prior: ClassVar[bool] = True

    @field_validator("sa", "errors", "intervals", "resamples")
    @classmethod
    def _is_of_a_fit(cls, given: object) -> object:
        raise ValueError("this is for a maximum, and a posterior has no use for it. Remove it")

    @model_validator(mode="after")
    def _has_a_prior(self) -> Self:
        if not (self.prior or self.prior_from):
            raise ValueError(
                "'prior' is missing. Give each unknown parameter a law, as in 'prior: "
                "{rate: gamma(shape=2, rate=1)}'"
            )
        return self

    def free(self, values: Mapping[str, float]) -> Mapping[str, FreeParameter]:
        unknown = _by_element(dict.fromkeys(self.prior, FreeParameter()), values, "prior")
        given = _by_element(self.fit, values, "fit")
        for element, (name, *_) in (each for each in given.items() if each[0] not in unknown):
            raise InputError(
                f"{element} has no prior. Give it a law or 'flat' under 'prior', or remove it here.",
                ("fit", name),
            )
        entries = {x: FreeParameter() for x in unknown if x not in given} | self.fit
        return dict(
            sorted(entries.items(), key=lambda entry: list(values).index(elements([entry[0]], values)[0]))
        )
