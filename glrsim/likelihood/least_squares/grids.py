"""Conditional least squares on successively finer grids, by simulation alone (the grid paper, Section 4)."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from glrsim.arrays import Floats
from glrsim.errors import RunError
from glrsim.inference.result import Fit
from glrsim.inference.verdicts import UNSETTLED
from glrsim.likelihood.least_squares.linearisation import Linearisation
from glrsim.likelihood.least_squares.simulated_means import SimulatedMeans
from glrsim.numerics.box import Box
from glrsim.progress import report_progress
from glrsim.streams import Stream

MOST_CORRECTIONS = 12

_MOST_HALVINGS = 6
_CLOSE = 0.25  # standard errors, within which the objective is as good as quadratic


@dataclass(frozen=True)
class GridStage:
    """One grid, in the unit cube."""

    spacing: float
    reach: int  # points each way
    runs: int  # for each point and each observation; in the paper's schedule, each observed state


@dataclass(frozen=True)
class GridSchedule:
    stages: tuple[GridStage, ...]
    is_literal: bool
    samples: int  # paths for each observation, for the slopes at the end

    def offsets(self, stage: GridStage, size: int) -> Floats:
        """(points, P). Beyond four parameters, the practical grid keeps to the axes."""
        if self.is_literal or size <= 4:
            return np.array(list(product(range(-stage.reach, stage.reach + 1), repeat=size)), dtype=float)
        return np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])

    def points(self, stage: GridStage, size: int) -> int:
        return (2 * stage.reach + 1) ** size if self.is_literal or size <= 4 else 2 * size + 1

    def most_paths(self, size: int, observations: int, cells: int) -> int:
        """An upper bound on the work."""
        on_grids = sum(self.points(stage, size) * stage.runs for stage in self.stages)
        if self.is_literal:
            return on_grids * cells + self.samples * observations
        correction = self.samples + (_MOST_HALVINGS + 1) * self.stages[-1].runs
        return (on_grids + MOST_CORRECTIONS * correction) * observations


@dataclass(frozen=True)
class SearchedGrid:
    """A grid as it was searched, in the parameters' own units."""

    low: Floats
    high: Floats
    best: Floats
    points: int
    paths: int


def paper_schedule(observations: int, delta: float, iterations: int, samples: int) -> GridSchedule:
    """SearchedGrid i has spacing n^(−(i+1)δ), ⌊n^(2δ)⌋ points each way and ⌊n^(4(i+2)δ)⌋ runs at each."""

    def floor_power(exponent: float) -> int:
        return math.floor(math.exp(min(exponent * math.log(observations), 100)) * (1 + 1e-13))

    stages = (
        GridStage(
            observations ** (-(i + 1) * delta), floor_power(2 * delta), floor_power(4 * (i + 2) * delta)
        )
        for i in range(1, iterations + 1)
    )
    return GridSchedule(tuple(stages), True, samples)


def practical_schedule(size: int, iterations: int, samples: int) -> GridSchedule:
    """The first grid spans the bounds. Each further one is half as wide, and has more runs up to a limit."""
    reach = 2 if size <= 2 else 1
    stages = (GridStage(0.5 ** (i + 1) / reach, reach, min(4 << i, samples // 16)) for i in range(iterations))
    return GridSchedule(tuple(stages), False, samples)


def fit_on_grids(means: SimulatedMeans, schedule: GridSchedule, stream: Stream) -> Fit:
    """The fit holds the table `grids`."""
    box, grids = means.box, _search_grids(means, schedule, stream)
    path = [grid.best for grid in grids]
    if schedule.is_literal:
        # The estimate stays the paper's. Its distance from the exact minimiser counts as simulation error.
        local = means.linearisation(path[-1], schedule.samples, stream.child("slopes"))
        offset = path[-1] - box.project(path[-1] + local.step)
        doubt = "the last grid's best point is over a standard error from the minimum. Add 'iterations'."
        fit = local.fit(box, path, doubt * bool((np.abs(offset) > local.std_error).any()), means.paths)
        fit = replace(fit, mc_error=np.hypot(offset, local.mc_error), offset=offset)
    else:
        local, settled = _correct(means, schedule, path, stream)
        fit = local.fit(box, path, UNSETTLED * (not settled), means.paths)
    table = {
        "iteration": np.repeat(np.arange(len(grids)) + 1, len(box.names)),
        "parameter": np.tile(box.names, len(grids)),
    }
    for name in ("low", "high", "best", "points", "paths"):
        table[name] = np.ravel([np.broadcast_to(getattr(grid, name), len(box.names)) for grid in grids])
    return replace(fit, tables={"grids": table})


def _from_cube(box: Box, points: Floats, is_literal: bool) -> Floats:
    """Bounds that span orders of magnitude get a logarithmic axis, except in the paper's schedule."""
    with np.errstate(all="ignore"):
        logarithmic = (box.low > 0) & (box.high > 50 * box.low) & (not is_literal)
        theta = np.where(
            logarithmic, box.low * (box.high / box.low) ** points, box.low + (box.high - box.low) * points
        )
    return np.where(points >= 1, box.high, box.project(theta))


def _search_grids(means: SimulatedMeans, schedule: GridSchedule, stream: Stream) -> list[SearchedGrid]:
    box, literal, grids = means.box, schedule.is_literal, []
    centre = np.full(len(box.names), 0.0 if literal else 0.5)
    for number, stage in enumerate(schedule.stages):
        cube = centre + stage.spacing * schedule.offsets(stage, len(centre))
        cube = np.clip(cube[(np.abs(cube - 0.5) <= 0.5 + 1e-12).all(1)], 0, 1)
        cube = cube[np.argsort(np.abs(cube - centre).sum(1), kind="stable")]  # a tie goes to the centre
        points, before = _from_cube(box, cube, literal), means.paths
        runs = np.full_like(means.counts, stage.runs) if literal else means.counts * stage.runs
        objective = [
            means.objective(theta, runs, stream.child("grid", number, index if literal else "common"))
            for index, theta in enumerate(points)
        ]
        if not np.isfinite(objective).any():
            raise RunError("the model is invalid at every point of the first grid. Narrow the bounds.")
        best = int(np.argmin(objective))
        centre = cube[best]
        grids.append(
            SearchedGrid(points.min(0), points.max(0), points[best], len(points), means.paths - before)
        )
        report_progress(0.8 * (number + 1) / len(schedule.stages))
    return grids


def _correct(
    means: SimulatedMeans, schedule: GridSchedule, path: list[Floats], stream: Stream
) -> tuple[Linearisation, bool]:
    """Gauss–Newton steps, added to `path`: a grid's best point can lie far along a narrow valley."""
    box, runs = means.box, means.counts * schedule.stages[-1].runs
    for number in range(MOST_CORRECTIONS):
        theta, common = path[-1], stream.child("check", number)
        local = means.linearisation(theta, schedule.samples, stream.child("slopes", number))
        trials = [box.project(theta + local.step / 2**halving) for halving in range(_MOST_HALVINGS)]
        is_inside = np.array_equal(trials[0], theta + local.step) and means.seen.is_valid(trials[0])
        if is_inside and not (np.abs(local.step) > _CLOSE * local.std_error + 2 * local.mc_error).any():
            path.append(trials[0])
            return local, True
        # Close to the minimum, the simulated objective is too rough to judge a step by.
        is_far = (np.abs(local.step) > 2 * local.std_error).any()
        here = means.objective(theta, runs, common) if is_far else np.inf
        better = (trial for trial in trials if means.objective(trial, runs, common) < here)
        path.append(next(better, theta))
    return local, False
