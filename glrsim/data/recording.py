"""What a recorded number says about the true one."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from glrsim.arrays import Floats
from glrsim.data.columns import Columns
from glrsim.data.conditions import decide
from glrsim.data.dataset import Observed, Rounding
from glrsim.data.options import DataSettings, RoundingSettings
from glrsim.errors import InputError, at_key

_OFF_GRID = 1e-3  # of a step: 0.3333 passes for a third


class Recording(NamedTuple):
    """How one output was written down."""

    rounding: Rounding | None = None
    right: str | None = None  # the condition under which a row is censored
    left: str | None = None
    below: float | str | None = None  # a number or a column
    above: float | str | None = None

    def window(self, columns: Columns) -> tuple[Floats, Floats]:
        """The values that can reach each row."""
        ends = []
        for key, given, far in (("below", self.below, -np.inf), ("above", self.above, np.inf)):
            with at_key("truncated", key):
                end = columns.end(given, far) if isinstance(given, str) else far if given is None else given
            ends.append(np.broadcast_to(end, len(columns)))
        for row in np.flatnonzero(ends[0] >= ends[1])[:1]:
            raise InputError(
                f"'truncated' lets no value through, as {ends[0][row]:.10g} ('below') is not under "
                f"{ends[1][row]:.10g} ('above'). Correct one.",
                place=columns.place(row),
            )
        return ends[0], ends[1]

    def interval(self, low: Floats, high: Floats, columns: Columns) -> tuple[Floats, Floats]:
        """Where the true values lie, from the recorded ends."""
        for row in np.flatnonzero(low > high)[:1]:
            raise InputError(
                f"the interval's ends are reversed: {low[row]:.10g} is above {high[row]:.10g}. "
                "Correct the row, or list the lower column first under 'between'.",
                place=columns.place(row),
            )
        if self.rounding:
            for end in (low, high):
                _require_on_grid(end, self.rounding, columns.place)
            low, high = self.rounding.interval(low)[0], self.rounding.interval(high)[1]
        seen = np.isfinite(low) | np.isfinite(high)
        with at_key("censored", "right"):
            right = decide(self.right, columns, seen)
        with at_key("censored", "left"):
            left = decide(self.left, columns, seen)
        for row in np.flatnonzero(left & right)[:1]:
            raise InputError(
                "both conditions under 'censored' hold in this row. Change one.", place=columns.place(row)
            )
        return np.where(left, -np.inf, low), np.where(right, np.inf, high)


def output_names(count: int) -> list[str]:
    """What conditions, and the files of `task: simulate`, call the outputs."""
    return ["output"] if count == 1 else [f"output_{number + 1}" for number in range(count)]


def recordings(settings: DataSettings, outputs: int) -> list[Recording]:
    """One for each output. A key that is given once holds for all of them."""
    each = {}
    for key in ("rounded", "censored", "truncated"):
        given = getattr(settings, key) or [None]
        if len(given) not in (1, outputs):
            raise InputError(
                f"there are {len(given)} entries for {outputs} output{'s' * (outputs > 1)}. "
                "Give one, or one for each.",
                (key,),
            )
        each[key] = given * (outputs // len(given))
    return [
        Recording(_rounding(rounded), **dict(censored or {}), **dict(truncated or {}))
        for rounded, censored, truncated in zip(*each.values(), strict=True)
    ]


def _rounding(given: RoundingSettings | None) -> Rounding | None:
    return next((Rounding(step, way) for way, step in given or () if step), None)


def window_of(ways: Sequence[Recording], columns: Columns) -> Observed | None:
    if all(way.below is None and way.above is None for way in ways):
        return None
    return Observed(*np.swapaxes([way.window(columns) for way in ways], 0, 1))


def observe(
    recorded: Observed, ways: Sequence[Recording], columns: Columns
) -> tuple[Observed, Observed | None]:
    """What is known of the true values, and the window that each had to fall in."""
    intervals = [way.interval(low, high, columns) for way, low, high in zip(ways, *recorded, strict=True)]
    observed = Observed(*np.swapaxes(intervals, 0, 1).copy())
    if (window := window_of(ways, columns)) is None:
        return observed, None
    inside, window = observed.within(window)
    outside = (inside.low > inside.high) | ((inside.low == inside.high) & (observed.low < observed.high))
    for row, k in np.argwhere(outside.T)[:1]:
        raise InputError(
            f"the value, {_worded(observed, k, row)}, is outside what 'truncated' lets through "
            f"({_worded(window, k, row)}). Correct the row or the limit, or leave the row out with 'where'.",
            place=columns.place(row),
        )
    return inside, window


def _worded(ends: Observed, component: int, row: int) -> str:
    low, high = (end[component, row] for end in ends)
    if low == high:
        return f"{low:.10g}"
    if np.isinf(low) or np.isinf(high):
        return f"at most {high:.7g}" if np.isinf(low) else f"at least {low:.7g}"
    return f"from {low:.7g} to {high:.7g}"


def _require_on_grid(values: Floats, rounding: Rounding, place: Callable[[int], str]) -> None:
    steps = np.where(np.isfinite(values), values / rounding.step, 0)
    for row in np.flatnonzero(np.abs(steps - np.round(steps)) > _OFF_GRID)[:1]:
        raise InputError(
            f"{values[row]:.10g} is not a multiple of {rounding.step:.10g}, which 'rounded' says it is. "
            "Correct the row, or give 'rounded' the step in which the values were recorded, such as 0.1 "
            "or 1/60.",
            place=place(row),
        )
