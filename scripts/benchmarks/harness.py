"""Timing, and the row that a benchmark reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Ratio:
    """Two costs in one unit (seconds, unless `work` says otherwise), measured in one run."""

    work: str
    against: str
    ours: float
    theirs: float
    target: float | None = None  # the least that theirs / ours should be
    agree: bool = True  # whether both sides gave the same answer


def best_time(function: Callable[[], object], repeats: int = 5, warm_up: bool = True) -> float:
    """The least CPU time of several calls, which other load on the machine disturbs least."""
    if warm_up:
        function()
    times = []
    for _ in range(repeats):
        began = time.process_time()
        function()
        times.append(time.process_time() - began)
    return min(times)


def best_times(
    ours: Callable[[], object], theirs: Callable[[], object], repeats: int = 9
) -> tuple[float, float]:
    """By turns, so that a machine whose speed drifts treats both alike. Both must be warm."""
    turns = [(best_time(ours, 1, False), best_time(theirs, 1, False)) for _ in range(repeats)]
    return min(turn[0] for turn in turns), min(turn[1] for turn in turns)
