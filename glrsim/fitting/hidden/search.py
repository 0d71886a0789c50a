"""Finds the maximum of a particle filter's likelihood, with nothing to tune.

Few particles locate it from several starts. Newton's method then follows the score, while the particles
grow until the simulation error is a small share of the statistical one. Resampling makes the surface
bumpy however the random numbers are shared, so every decision allows for the noise that the groups show.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.errors import RunError
from glrsim.estimator.hidden.likelihood import ParticleLikelihood
from glrsim.estimator.likelihood import GROUPS, RowEstimates, Surface, variance_of_mean
from glrsim.fitting.ascent import Climb, climb
from glrsim.fitting.geometry import free_to_move, score_directions
from glrsim.fitting.hidden.tuning import FIRST_GUESS, Differences, quietest, tuned
from glrsim.fitting.inference import Curvature, measure_curvature
from glrsim.fitting.starts import promising_starts
from glrsim.progress import report_progress
from glrsim.streams import Stream

PRECISION = 0.03  # of the statistical error
ROW_ERROR = 0.1  # beyond this error in one row's log density, too few particles reach it
PILOT = 1024
_MOST_WORK = 3e9  # particle steps in the last stage
_PARTICLES = (2**12, 2**22)
_OTHER_STARTS = 2
_NEWTON_STEPS = 12
_LONGEST_STEP = 2.0  # standard errors


class LostError(RunError):
    """No particle can explain a row."""

    def __init__(self, estimates: RowEstimates, theta: Floats) -> None:
        super().__init__("all weights vanished")
        faults = estimates.bad_rows
        self.row = int(faults[0]) if len(faults) else None  # None: only the score is at fault
        self.is_undefined = self.row is None or bool(np.isnan(estimates.log_density[self.row]))
        self.theta = theta


@dataclass(frozen=True)
class Effort:
    """What the user has fixed."""

    particles: int | None = None
    most_particles: int | None = None
    lag: int | None = None


@dataclass(frozen=True)
class Optimum:
    likelihood: ParticleLikelihood
    surface: Surface
    particles: int
    path: list[Floats]  # ends at the estimate
    centre: Floats  # where `estimates` and `curvature` were measured: one short step before the estimate
    estimates: RowEstimates
    curvature: Curvature
    settled: bool

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def noise_share(self) -> float:
        """The largest ratio of simulation error to statistical error."""
        shares = self.curvature.mc_errors(self.estimates) / self.curvature.std_errors(self.estimates)
        return float(np.nan_to_num(shares).max())


def groups_for(particles: int) -> int:
    """A small filter is biased, so few particles are split less."""
    return int(np.clip(particles // 512, 4, GROUPS))


def affordable(likelihood: ParticleLikelihood, passes: int) -> int:
    return int(np.clip(_MOST_WORK / (passes * len(likelihood.series) * likelihood.filter.cost), *_PARTICLES))


def maximise(
    candidates: Sequence[ParticleLikelihood],
    box: Box,
    effort: Effort,
    stream: Stream,
    near: Floats | None = None,
) -> Optimum:
    """`candidates` estimate one likelihood in different ways. With `near`, only that start is tried."""
    candidates = [replace(each, tuning=FIRST_GUESS) for each in candidates]
    likelihood = quietest(candidates, box.start if near is None else near, PILOT, stream.child("choice"))
    passes = (3 * len(box.names) + 2) * (1 + 2 * int(likelihood.rough.sum()))
    most = effort.particles or effort.most_particles or affordable(likelihood, passes)
    differences = Differences(likelihood, box)
    found, particles = _locate(likelihood, differences, box, near, most, stream.child("pilot"))
    particles, path = min(4 * particles, most), found.path
    likelihood = quietest(candidates, found.theta, particles, stream.child("choice"))
    likelihood = tuned(likelihood, found.theta, max(particles, 2 * PILOT), effort.lag, stream.child("tuning"))
    optimum, doubted = None, False
    while True:
        report_progress(0.9 * math.log(max(particles / PILOT, 1)) / math.log(max(most / PILOT, 2)))
        plain = likelihood.surface(particles, stream.child(particles), groups_for(particles))
        surface = differences.around(plain, path[-1], attempts=4 * (optimum is None))
        optimum = _settle(likelihood, surface, particles, box, path)
        path = optimum.path
        excess = max(optimum.noise_share / PRECISION, optimum.estimates.row_errors.max() / ROW_ERROR)
        # Noise can pass for a flat or a convex direction, so such a finding is checked with more particles.
        curvature = optimum.curvature
        if curvature.fault or not optimum.settled or (curvature.unidentified.any() and not doubted):
            excess, doubted = max(excess, 3), True
        if particles >= most or (excess <= 1 and not effort.particles):
            break
        particles = min(most, int(particles * np.clip(1.5 * excess**2, 8 if effort.particles else 2, 32)))
    if not optimum.estimates.usable:
        raise LostError(optimum.estimates, optimum.centre)
    return optimum


def _locate(
    likelihood: ParticleLikelihood,
    differences: Differences,
    box: Box,
    near: Floats | None,
    most: int,
    stream: Stream,
) -> tuple[Climb, int]:
    """A point near the highest maximum, and the particles that it took to find one."""
    first, particles = box.start if near is None else near, min(PILOT, most)
    surface = likelihood.surface(particles, stream, 4)

    def ascend(start: Floats) -> Climb:
        return climb(differences.around(surface, start), box, start, tolerance=0.4, probe=0.7)

    best = ascend(first)
    if near is None or not best.estimates.usable:
        for start in promising_starts(surface, box, _OTHER_STARTS, stream):
            found = ascend(start)
            if _gain(found.estimates, best.estimates) > 0 or not best.estimates.usable:
                best = replace(found, path=[first, *found.path])
    while (not best.estimates.usable or best.estimates.loglik_error > 1) and 4 * particles <= min(
        most, 2**16
    ):
        particles *= 4
        surface = likelihood.surface(particles, stream.child(particles), 4)
        found = ascend(best.theta)
        best = replace(found, path=best.path + found.path[1:])
    if not best.estimates.usable:
        raise LostError(surface(first) if near is None else best.estimates, first)
    for index in np.flatnonzero(best.theta * box.start < 0):  # as in sigma * noise, whose sign is no matter
        mirrored = np.where(np.arange(len(first)) == index, -best.theta, best.theta)
        if (
            np.array_equal(box.project(mirrored), mirrored)
            and _gain(best.estimates, surface(mirrored, False)) < 0
        ):
            best = replace(best, path=[*best.path, mirrored])
    return best, particles


def _gain(new: RowEstimates, old: RowEstimates) -> float:
    """In log-likelihood, less what noise could explain."""
    if not np.isfinite(new.loglik):
        return -np.inf
    return new.loglik - old.loglik - 0.3 - 3 * min(new.loglik_error, 1e100) * math.sqrt(2)


def _settle(
    likelihood: ParticleLikelihood, surface: Surface, particles: int, box: Box, path: list[Floats]
) -> Optimum:
    """Newton's method, until the step is within the noise or too short to change the curvature."""
    path, here = list(path), surface(path[-1])
    for _ in range(_NEWTON_STEPS):
        theta = path[-1]
        if not here.usable:
            break
        free = free_to_move(box, theta, here.score)
        directions = score_directions(here, free)
        noise = _noise(here, directions)
        curvature = measure_curvature(surface, box, theta, here, probe=float(np.clip(6 * noise, 0.3, 1)))
        if not curvature.fault and not (curvature.on_bound & free).any():
            directions = curvature.directions
        slope = directions.T @ here.score
        distance = float(np.linalg.norm(slope))
        step = directions @ slope / max(1, distance / _LONGEST_STEP)
        if distance < max(0.15, 2.5 * _noise(here, directions) * math.sqrt(len(slope))):
            end = theta if curvature.fault else box.project(theta + curvature.newton_step(here))
            # An estimate that lands on a bound needs the curvature with that parameter held.
            if np.array_equal((end <= box.low) | (end >= box.high), curvature.on_bound):
                return Optimum(likelihood, surface, particles, [*path, end], theta, here, curvature, True)
        for length in (1, 1 / 3, 1 / 9):
            moved = box.project(theta + length * step)
            there = surface(moved)
            if there.usable and _gain(here, there) < 0:
                path, here = [*path, moved], there
                break
        else:
            break
    curvature = measure_curvature(surface, box, path[-1], here, probe=0.5)
    return Optimum(likelihood, surface, particles, path, path[-1], here, curvature, False)


def _noise(estimates: RowEstimates, directions: Floats) -> float:
    """The score's largest simulation error along the directions."""
    return float(np.sqrt(variance_of_mean(estimates.score_noise.sum(1) @ directions).max(initial=0)))
