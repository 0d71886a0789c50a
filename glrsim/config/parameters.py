"""The `fit` key: which parameters are free, where they start and how far they may go."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, field_validator

from glrsim.arrays import Bools, Floats
from glrsim.config.settings import Number, Settings
from glrsim.config.vectors import elements, named_elements
from glrsim.errors import InputError, listing, suggest

MANY_NAMES = 8  # from here on, `explain` no longer gives each parameter a line
_APPROACH = 0.1  # of the way to a limit is left after one step, as the model may be undefined on it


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
    thresholds: frozenset[int] = frozenset()  # the likelihood jumps in these, so no step moves them

    @cached_property
    def jumps(self) -> Bools:
        return np.isin(np.arange(len(self.names)), list(self.thresholds))

    @cached_property
    def limits(self) -> Floats:
        """(2, P): the floors and the ceilings."""
        return np.array([np.broadcast_to(each, self.start.shape) for each in (self.floor, self.ceiling)])

    def holding(self, index: int, value: float) -> "Box":
        """With one parameter fixed."""
        held = np.arange(len(self.names)) == index
        return replace(self, low=np.where(held, value, self.low), high=np.where(held, value, self.high))

    def reach(self, theta: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest values that one step from `theta` may take."""
        if not (self._finite_limits or self.thresholds):
            return self.low, self.high
        ends = np.where(self.jumps, theta, self.low), np.where(self.jumps, theta, self.high)
        for side, index, limit in self._finite_limits:  # few, and NumPy would take longer over them
            value = float(theta[index])
            if value < limit if side else value > limit:
                short = limit + _APPROACH * (value - limit)
                ends[side][index] = (min if side else max)(
                    ends[side][index], value if short == limit else short
                )
        return ends

    @cached_property
    def _finite_limits(self) -> list[tuple[int, int, float]]:
        return [
            (side, k, float(self.limits[side, k]))
            for side, k in np.argwhere(np.isfinite(self.limits)).tolist()
        ]

    def advance(self, theta: Floats, step: Floats) -> Floats:
        low, high = self.reach(theta)
        return np.minimum(np.maximum(theta + step, low), high)

    def project(self, theta: Floats) -> Floats:
        return np.clip(theta, self.low, self.high)

    def on_bound(self, theta: Floats) -> Bools:
        return (theta <= self.low) | (theta >= self.high) | self.jumps

    def describe(self, whole: Collection[str] = ()) -> list[str]:
        """Among many, neighbours with one start and the same bounds share a line."""
        counts = [", in whole numbers" * (name in whole) for name in self.names]
        rows = zip(self.names, self.start, self.low, self.high, counts, strict=True)
        lines = []
        for _, group in groupby(rows, lambda row: row[1:] if len(self.names) >= MANY_NAMES else row):
            names, (start, *_), (low, *_), (high, *_), (count, *_) = zip(*group, strict=True)
            within = f"within [{low:g}, {high:g}]{count}"
            lines.append(f"  {listing(names, 2 * MANY_NAMES)} from {start:g}, {within}")
        return lines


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
