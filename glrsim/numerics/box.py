"""The parameters of a search, with their starts and bounds."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np

from glrsim.arrays import Bools, Floats
from glrsim.errors import listing

MANY_NAMES = 8  # from here on, `explain` no longer gives each parameter a line
_APPROACH = 0.1  # of the way to a limit is left after one step, as the model may be undefined on it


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
    ties: Any = None  # a fit's bounds that are expressions of other parameters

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

    def show(self, theta: Floats) -> str:
        return listing(f"{name} = {x:g}" for name, x in zip(self.names, theta, strict=True))
