"""The `fit` key: which parameters are free, where they start and how far they may go."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import BeforeValidator, field_validator

from glrsim.arrays import Bools, Floats
from glrsim.config.settings import Number, Settings
from glrsim.errors import InputError, suggest

_APPROACH = 0.1  # of the way to a limit is left after one step, as the model may be undefined on it


class FreeParameter(Settings):
    start: Number | None = None
    bounds: tuple[float | None, float | None] = (None, None)

    @field_validator("bounds", mode="before")
    @classmethod
    def _is_pair(cls, bounds: object) -> object:
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            raise ValueError("write [low, high], with null for a side that has no bound")
        return bounds


def _names_alone(given: object) -> object:
    names = [given] if isinstance(given, str) else given
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        return {name: {} for name in names}
    return given


FreeParameters = Annotated[dict[str, FreeParameter], BeforeValidator(_names_alone)]


@dataclass(frozen=True)
class Box:
    """The free parameters, in order, with their starts and bounds."""

    names: tuple[str, ...]
    start: Floats
    low: Floats
    high: Floats
    # The model's own limits, such as 0 for an sd. A search comes near one, but never onto it.
    floor: Floats | float = -math.inf
    ceiling: Floats | float = math.inf

    @property
    def limits(self) -> Floats:
        """(2, P): the floors and the ceilings."""
        return np.array([np.broadcast_to(each, self.start.shape) for each in (self.floor, self.ceiling)])

    def holding(self, index: int, value: float) -> "Box":
        """With one parameter fixed."""
        held = np.arange(len(self.names)) == index
        return replace(self, low=np.where(held, value, self.low), high=np.where(held, value, self.high))

    def reach(self, theta: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest values that one step from `theta` may take."""
        ends = []
        for limit, way in zip(self.limits, (-1, 1), strict=True):
            with np.errstate(invalid="ignore"):
                short = limit + _APPROACH * (theta - limit)
            is_ahead = np.isfinite(limit) & (way * theta < way * limit)
            ends.append(np.where(is_ahead, np.where(short == limit, theta, short), way * np.inf))
        return np.maximum(self.low, ends[0]), np.minimum(self.high, ends[1])

    def advance(self, theta: Floats, step: Floats) -> Floats:
        return np.clip(theta + step, *self.reach(theta))

    def project(self, theta: Floats) -> Floats:
        return np.clip(theta, self.low, self.high)

    def on_bound(self, theta: Floats) -> Bools:
        return (theta <= self.low) | (theta >= self.high)

    def describe(self) -> list[str]:
        rows = zip(self.names, self.start, self.low, self.high, strict=True)
        return [f"  {name} from {start:g}, within [{low:g}, {high:g}]" for name, start, low, high in rows]


def make_box(free: Mapping[str, FreeParameter], values: Mapping[str, float]) -> Box:
    """Check `fit` against the model's parameter values."""
    if not free:
        raise InputError(f"name the parameters to fit. {suggest('', values)}", ("fit",))
    rows = []
    for name, entry in free.items():
        if name not in values:
            raise InputError(f"the model has no such parameter. {suggest(name, values)}", ("fit", name))
        low = -math.inf if entry.bounds[0] is None else entry.bounds[0]
        high = math.inf if entry.bounds[1] is None else entry.bounds[1]
        if not low < high:
            raise InputError("the lower bound must be below the upper one.", ("fit", name, "bounds"))
        start = values[name] if entry.start is None else entry.start
        if not low <= start <= high:
            origin = " (the model's value)" if entry.start is None else ""
            raise InputError(
                f"the start {start:g}{origin} is outside the bounds [{low:g}, {high:g}]. "
                "Give a start inside them, or widen them.",
                ("fit", name, "start"),
            )
        rows.append((start, low, high))
    starts, lows, highs = np.array(rows, dtype=float).T
    return Box(tuple(free), starts, lows, highs)
