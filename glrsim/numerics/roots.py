"""Roots of many functions at once, each within its own bracket."""

from collections.abc import Callable
from typing import Any

import numpy as np

from glrsim.arrays import Floats, Ints

_HALVINGS = 52  # which leave only the rounding of a bracket's width
_SECANTS, _RESOLUTION = 60, 1e-12


def bisect(
    is_past: Callable[[Any], Any], low: Any, high: Any, halvings: int = _HALVINGS
) -> tuple[Floats, Floats]:
    """The last point at which `is_past` fails, and the first at which it holds. `low` may exceed `high`."""
    for _ in range(halvings):
        middle = low + (high - low) / 2
        if not np.any((middle != low) & (middle != high)):
            break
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


def illinois(
    height: Callable[[Floats, Ints], Floats], old: Floats, new: Floats, at_old: Floats, at_new: Floats
) -> Floats:
    """Dowell and Jarratt's (1971) secants, with halving where they cannot help. `height` gets which roots."""
    zeros, live = np.empty(len(old)), np.arange(len(old))
    for step in range(_SECANTS):
        share = at_new / (at_new - at_old)
        zeros[live] = trial = new + (old - new) * np.where(
            (share > 0) & (share < 1) & (step % 4 != 0), share, 0.5
        )
        crossed = ((there := height(trial, live)) > 0) != (at_new > 0)
        old, at_old = np.where(crossed, new, old), np.where(crossed, at_new, at_old / 2)
        if not (is_open := (np.abs(trial - old) > _RESOLUTION) & (there != 0)).any():
            break
        live, old, at_old, new, at_new = (each[is_open] for each in (live, old, at_old, trial, there))
    return zeros
