"""The objective and the constraints at one point, on one sample, and what that costs."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glrsim.arrays import Bools, Floats, power_below
from glrsim.errors import InputError, RunError
from glrsim.numerics.box import Box
from glrsim.numerics.common_numbers import CommonSample
from glrsim.optimization.goals import GoalFormulas, Goals
from glrsim.optimization.pieces import Region
from glrsim.optimization.response import Response
from glrsim.optimization.thresholds import ThresholdLayout, ThresholdSearch

_SMALLEST_SCALE = 0.1  # of a decision's first one, so that it can still cross 0
_FEWEST_PATHS = 64  # of a scenario, in each group
_FARTHEST = 1e9  # times that first scale: a decision that gets there is running away


def spread(groups: Floats) -> Floats:
    """The standard error of the mean over the first axis; exactly 0 where the groups agree."""
    return (groups - groups[0]).std(0, ddof=1) / math.sqrt(len(groups))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Row 0 is to be minimised, and the others held at or below 0."""

    x: Floats  # (decisions,)
    values: Floats  # (groups, rows)
    slopes: Floats  # (groups, rows, decisions); 0 for a whole number
    input_slopes: Floats  # (groups, rows, uncertain parameters)
    paths: int

    @cached_property
    def value(self) -> Floats:
        return self.values.mean(0)

    @cached_property
    def error(self) -> Floats:
        return spread(self.values)

    @cached_property
    def gradient(self) -> Floats:
        return self.slopes.mean(0)


Evaluate = Callable[[Floats], Evaluation | None]  # None where the model is undefined


@dataclass(frozen=True)
class DecisionSpace:
    """Where the decisions may go, and how large a change in each is."""

    box: Box
    is_whole: Bools
    is_equality: Bools  # of each constraint
    piece: Region | None = None  # to which a search is confined; its fences are the last constraints

    def within(self, piece: Region | None) -> "DecisionSpace":
        own = self.is_equality[: len(self.is_equality) - (len(self.piece.fences) if self.piece else 0)]
        fences = np.zeros(len(piece.fences) if piece else 0, dtype=bool)
        return replace(self, is_equality=np.append(own, fences), piece=piece)

    @cached_property
    def unit(self) -> Floats:
        width = self.box.high - self.box.low
        fallback = np.where(np.isfinite(width), np.minimum(_SMALLEST_SCALE * width, 1), 1.0)
        return np.where(self.box.start != 0, abs(self.box.start), fallback)

    @cached_property
    def walls(self) -> tuple[Floats, Floats]:
        """The bounds, with far ones in the place of none."""
        far = _FARTHEST * self.unit
        low, high = self.box.low, self.box.high
        return np.where(np.isfinite(low), low, -far), np.where(np.isfinite(high), high, far)

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The walls, or the ends of the piece."""
        return (self.piece.low, self.piece.high) if self.piece else self.walls

    def scale(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(abs(x), _SMALLEST_SCALE * self.unit), self.box.high - self.box.low)

    def bounds(self, x: Floats) -> tuple[Floats, Floats]:
        """For a continuous search from x, which leaves the whole numbers as they are."""
        return np.where(self.is_whole, x, self.limits[0]), np.where(self.is_whole, x, self.limits[1])

    def around(self, x: Floats, radius: float) -> tuple[Floats, Floats]:
        """Those bounds, within a factor of exp(radius) of x; near 0, within about radius × scale."""
        small, (low, high) = _SMALLEST_SCALE * self.unit, self.bounds(x)
        ends = (small * np.sinh(np.arcsinh(x / small) + way * radius) for way in (-1, 1))
        return np.clip(next(ends), low, x), np.clip(next(ends), x, high)

    def snapped(self, x: Floats) -> Floats:
        """Within the limits and fences, and on a limit that it misses only by rounding."""
        near, (low, high) = 1e-9 * self.scale(x), self.limits
        x = np.where(x <= low + near, low, np.where(x >= high - near, high, x))
        return self.piece.fenced_in(x, self.scale(x) * ~self.is_whole) if self.piece else x


@dataclass(frozen=True)
class Scenarios:
    """Shifts of all the parameters, over which the goals are averaged."""

    shifts: Floats  # (scenarios, parameters)
    weights: Floats
    are_means: bool  # whether the statistics have no bias, so that the scenarios can share a sample out

    def of(self, values: Floats, sample: CommonSample) -> Iterator[tuple[float, Floats, CommonSample]]:
        for k, (weight, shift) in enumerate(zip(self.weights.tolist(), self.shifts, strict=True)):
            size = min(sample.size, max(_FEWEST_PATHS, 2 * power_below(int(weight * sample.size) + 1)))
            yield weight, values + shift, sample.part(k, size if self.are_means else sample.size)


@dataclass(frozen=True)
class Simulation:
    """All that it takes to evaluate the goals, with their derivatives in `wrt`."""

    parameters: Mapping[str, float]
    wrt: tuple[str, ...]  # the continuous decisions, and then any uncertain parameters
    formulas: GoalFormulas
    response: Response | None  # None if the goals hold no statistic
    thresholds: ThresholdLayout
    scenarios: Scenarios | None = None

    @property
    def is_exact(self) -> bool:
        return self.response is None or self.response.is_exact

    @property
    def passes(self) -> int:
        """How often one evaluation may simulate each path of its sample, in all but rare cases."""
        return self.response.passes * self.thresholds.passes if self.response and not self.is_exact else 0

    def is_smooth(self, goals: Goals) -> bool:
        is_rough = self.response and not self.response.is_smooth
        return not (is_rough or goals.has_jumps or self.thresholds.passes > 1)


class OverBudgetError(Exception):
    """The next evaluation would simulate more paths than are allowed."""


class Meter:
    """Counts the simulated paths. Every one of them passes through `estimate`."""

    def __init__(self, budget: float) -> None:
        self.budget, self.ceiling, self.used = budget, budget, 0

    @property
    def left(self) -> float:
        return self.ceiling - self.used

    @contextmanager
    def allowing(self, paths: float) -> Iterator[None]:
        """No more than these inside the block."""
        before, self.ceiling = self.ceiling, min(self.ceiling, self.used + paths)
        try:
            yield
        finally:
            self.ceiling = before

    def estimate(self, response: Response, values: Floats, sample: CommonSample) -> Floats:
        cost = 0 if response.is_exact else sample.paths * response.passes
        if cost > self.left:
            raise OverBudgetError
        self.used += cost
        return response.estimate(values, sample)


class Evaluator:
    """Serves one search, whose paths it counts."""

    def __init__(self, simulation: Simulation, space: DecisionSpace, meter: Meter) -> None:
        self.simulation, self.space, self.meter = simulation, space, meter
        self.thresholds = ThresholdSearch(simulation.thresholds)
        self.places = [list(simulation.parameters).index(name) for name in space.box.names]
        self.cause = ""  # why the model was last found undefined

    def on(self, sample: CommonSample) -> Evaluate:
        return lambda x: self.at(x, sample)

    def reaching_tails(self, x: Floats, paths: int) -> Simulation | None:
        """As `Response.reaching_tails`, at the decisions that were last evaluated."""
        response, values = self.simulation.response, np.concatenate([self._values(x), self.thresholds.last])
        found = response and response.reaching_tails(values, paths)
        return replace(self.simulation, response=found) if found else None

    def _values(self, x: Floats) -> Floats:
        values = np.array(list(self.simulation.parameters.values()), dtype=float)
        values[self.places] = x
        return values

    def _goals(self, values: Floats, sample: CommonSample) -> Floats:
        simulation = self.simulation
        estimates = np.zeros((sample.groups, 0, 1 + len(simulation.wrt)))
        if response := simulation.response:
            estimates = self.thresholds.estimate(
                lambda own: self.meter.estimate(response, own, sample), values, sample.paths
            )
        return simulation.formulas(values, estimates)

    def at(self, x: Floats, sample: CommonSample) -> Evaluation | None:
        """Raises OverBudgetError."""
        simulation, x = self.simulation, self.space.snapped(x)
        if (piece := self.space.piece) and not piece.holds(x):
            return None
        values = self._values(x)
        cases = simulation.scenarios.of(values, sample) if simulation.scenarios else [(1.0, values, sample)]
        try:
            found = np.add.reduce([weight * self._goals(*case) for weight, *case in cases])  # type: ignore[arg-type]
        except (InputError, RunError) as error:
            self.cause = error.message
            return None
        if not np.isfinite(found).all():
            self.cause = "the objective, a constraint or a derivative of one is not finite."
            return None
        slopes, count = np.zeros((*found.shape[:2], len(x))), int((~self.space.is_whole).sum())
        slopes[:, :, ~self.space.is_whole] = found[:, :, 1 : 1 + count]
        heights, normals = piece.heights(x) if piece else (np.empty(0), np.empty((0, len(x))))
        of_inputs = found[:, :, 1 + count :]
        fences = (heights, normals * ~self.space.is_whole, np.zeros((len(heights), of_inputs.shape[2])))
        rows = [
            np.hstack([own, np.broadcast_to(more, (len(own), *more.shape))])
            for own, more in zip((found[:, :, 0], slopes, of_inputs), fences, strict=True)
        ]
        return Evaluation(x, rows[0], rows[1], rows[2], sample.paths)
