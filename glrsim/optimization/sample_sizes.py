"""How many paths a search may simulate, and how they are split into samples."""

import math
from dataclasses import dataclass
from typing import Any

from glrsim.arrays import power_below
from glrsim.errors import InputError
from glrsim.numerics.common_numbers import CommonSample
from glrsim.optimization.evaluation import DecisionSpace, Simulation
from glrsim.optimization.goals import Goals
from glrsim.streams import Stream

PRECISION = (
    1e-3  # of a decision's or the objective's size: the simulation error at which samples stop growing
)
FEWEST_PATHS = 4
# Shares of a budget. The rest goes to the growing samples.
LOCATING_SHARE, FRESH_SHARE, SLICES_SHARE = 0.25, 0.1, 0.06

_FIRST_PATHS, _LEAST_LAST_PATHS, _MOST_PATHS = 1 << 9, 1 << 14, 1 << 20
_WORK = 1 << 27  # steps × rows in the largest sample, which then takes about a second
_ROWS_OF_OVERHEAD = 4  # drawing a step's inputs costs about as much as this many derivatives
_IN_TAIL = 16  # paths beyond a quantile, or with the rare event of a constraint
_RARE = 0.03


@dataclass(frozen=True)
class SampleSizes:
    """In paths, for one evaluation."""

    first: int
    least: int  # of the last sample
    most: int
    sobol: bool
    target_error: float | None
    budget: float

    def sample(self, paths: float, stream: Stream) -> CommonSample:
        """Of no more than these paths, in enough groups to show its error."""
        whole, groups = max(int(paths), FEWEST_PATHS), 32 if paths >= 1 << 12 else 16
        size = power_below(whole // groups)
        return CommonSample(whole // size, size, stream, self.sobol)


def evaluations_to_locate(space: DecisionSpace) -> int:
    return 12 + 3 * len(space.is_whole)


def choose_sizes(
    entry: Any, budget: int | None, simulation: Simulation, goals: Goals, space: DecisionSpace
) -> SampleSizes:
    """Raises InputError if the budget is too small for any answer."""
    if simulation.is_exact or simulation.response is None:
        return SampleSizes(FEWEST_PATHS, FEWEST_PATHS, FEWEST_PATHS, False, None, math.inf)
    response, given = simulation.response, entry.model_fields_set
    rows = _ROWS_OF_OVERHEAD + len(goals.terms) * len(simulation.wrt)
    affordable = power_below(_WORK / (response.steps * rows * response.passes))
    levels = [each.level for each in goals.terms if each.level]
    in_tail = math.ceil(_IN_TAIL / min([min(level, 1 - level) for level in levels], default=math.inf))
    may_jump = not (response.is_smooth and simulation.wrt)
    limits = [min(each.limit, 1 - each.limit) for each in goals.rows[1:]] * may_jump
    rare = _IN_TAIL / min([limit for limit in limits if 0 < limit < _RARE], default=math.inf)
    # A long path meets a rare event at any of its steps.
    fewest = max(in_tail if response.steps <= 1 else min(in_tail, _FIRST_PATHS), FEWEST_PATHS)
    most = min(max(affordable, _FIRST_PATHS // 2, 4 * fewest), _MOST_PATHS)
    most = entry.samples or entry.max_samples or most * (16 if entry.target_error else 1)
    if most < fewest:
        key = "samples" if entry.samples else "max_samples"
        raise InputError(f"these goals need at least {fewest:,} samples. Raise this.", (key,))
    first = min(max(min(_FIRST_PATHS, most // 16), 16, 2 * fewest, int(rare / response.steps)), most)
    if budget:
        if budget < (needed := simulation.passes * fewest * 2 * evaluations_to_locate(space)):
            raise InputError(f"this problem needs at least {needed:,} paths. Raise the budget.", ("budget",))
        share = LOCATING_SHARE * budget / (simulation.passes * evaluations_to_locate(space))
        first = max(min(first, int(share)), fewest)
    least = entry.samples or min(_LEAST_LAST_PATHS, most // 4)
    sobol = entry.sampler == "sobol" or "sampler" not in given
    return SampleSizes(first, least, most, sobol, entry.target_error, budget or math.inf)
