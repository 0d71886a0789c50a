"""Projected stochastic approximation."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.progress import report_progress


@dataclass(frozen=True)
class Schedule:
    gain: Floats  # one per parameter
    iterations: int
    exponent: float = 1.0
    offset: float = 0.0
    averaging: float = 0.0  # the share of the last iterates that is averaged

    def estimate(self, path: Floats) -> Floats:
        tail = path[-max(1, round(self.averaging * self.iterations)) :]
        return np.clip(tail.mean(0), tail.min(0), tail.max(0))  # rounding must not leave a bound


def robbins_monro(
    score: Callable[[Floats, int], Floats], box: Box, start: Floats, schedule: Schedule
) -> Floats:
    """theta[k] = project(theta[k-1] + gain / (k + offset)^exponent * score(theta[k-1], k)).

    Peng et al. (2020), equation 6. Returns (iterations + 1, P), beginning with the start.
    """
    path = [start]
    for k in range(1, schedule.iterations + 1):
        step = schedule.gain / (k + schedule.offset) ** schedule.exponent
        path.append(box.project(path[-1] + step * score(path[-1], k)))
        report_progress(k / schedule.iterations)
    return np.array(path)
