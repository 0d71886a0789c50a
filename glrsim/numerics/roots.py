"""Roots of many functions at once, each within its own bracket."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glrsim.arrays import Floats

_HALVINGS = 52  # which leave only the rounding of a bracket's width


def bisect(
    is_past: Callable[[Any], Any], low: Any, high: Any, halvings: int = _HALVINGS
) -> tuple[Floats, Floats]:
    """The last point at which `is_past` fails, and the first at which it holds. `low` may exceed `high`."""
    for _ in range(halvings):
        middle = low + (high - low) / 2
        past = is_past(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low, high


def least_whole(holds: Callable[[Any], Any], low: Any, high: Any) -> Any:
    """The least whole numbers above `low` at which a rising condition holds, as it does at `high`."""
    while np.any(high - low > 1):
        middle = (low + high + 1) // 2
        past = holds(middle)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high
