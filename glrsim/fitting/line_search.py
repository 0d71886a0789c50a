"""How far to go along a step."""

from dataclasses import dataclass

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.likelihood.base import Objective


@dataclass(frozen=True)
class LineSearch:
    """A step that gains is doubled while that gains `least_gain` more, and one that loses is quartered."""

    doublings: int
    quarterings: int
    least_gain: float = 0.0

    def __call__(
        self, objective: Objective, box: Box, theta: Floats, loglik: float, step: Floats
    ) -> tuple[Floats, float]:
        def attempt(length: float) -> tuple[Floats, float]:
            point = box.project(theta + length * step)
            return point, objective(point, False).loglik

        best = attempt(1.0)
        factor, tries = (2.0, self.doublings) if best[1] > loglik else (0.25, self.quarterings)
        for power in range(1, tries + 1):
            trial = attempt(factor**power)
            if best[1] > loglik and trial[1] <= best[1] + self.least_gain:
                break
            best = trial
        return best
