"""Finds the maximum of a particle filter's likelihood, with nothing to tune.

Few particles locate it from several starts. Newton's method then follows the score, while the particles
grow until the simulation error is a small share of the statistical one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.errors import RunError
from glrsim.fitting.hidden.climbing import Climb, climb
from glrsim.fitting.hidden.newton import Root, clear_gain, settle
from glrsim.fitting.starts import promising_starts
from glrsim.likelihood.base import GROUPS, Objective, RowEstimates
from glrsim.likelihood.particle.likelihood import ParticleLikelihood
from glrsim.likelihood.particle.tuning import FIRST_GUESS, Differences, quietest, tuned
from glrsim.progress import report_progress
from glrsim.streams import Stream

PRECISION = 0.03  # of the statistical error
ROW_ERROR = 0.1  # beyond this error in one row's log density, too few particles reach it
PILOT = 1024
_MOST_WORK = 1.2e9  # particle steps in the last stage
_PARTICLES = (2**12, 2**22)
_CURVATURE_ERROR = 0.07  # half as much in a standard error
_NEWTON_STEPS = (3, 12)  # at one particle count; fewer when they are dear
_OTHER_STARTS = 2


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
    precision: float = PRECISION


@dataclass(frozen=True)
class Optimum:
    likelihood: ParticleLikelihood
    particles: int
    root: Root
    differences: Differences

    def surface(self, particles: int, stream: Stream) -> Objective:
        plain = self.likelihood.surface(particles, stream, groups_for(particles))
        return self.differences.around(plain, self.root.theta, attempts=0)


def groups_for(particles: int) -> int:
    """A small filter is biased and a large one outgrows the processor's cache, so the split varies."""
    return int(max(np.clip(particles // 512, 4, GROUPS), min(particles // 4096, 4 * GROUPS)))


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
    passes = (2 * len(box.names) + 4) * (1 + 2 * int(likelihood.rough.sum()))
    most = effort.particles or effort.most_particles or affordable(likelihood, passes)
    differences = Differences(likelihood, box)
    found, particles = _locate(likelihood, differences, box, near, most, stream.child("pilot"))
    particles, path = min(4 * particles, most), found.path
    likelihood = quietest(candidates, found.theta, particles, stream.child("choice"))
    likelihood = tuned(likelihood, found.theta, max(particles, 2 * PILOT), effort.lag, stream.child("tuning"))
    root, doubts = None, 0
    while True:
        report_progress(0.9 * math.log(max(particles / PILOT, 1)) / math.log(max(most / PILOT, 2)))
        plain = likelihood.surface(particles, stream.child(particles), groups_for(particles))
        surface = differences.around(plain, path[-1], attempts=0 if root else 4)
        steps = int(np.clip(2 * affordable(likelihood, passes) / particles, *_NEWTON_STEPS))
        root = settle(surface, box, path, root, steps)
        path, curvature = root.path, root.curvature
        excess = max(
            root.noise_share / effort.precision,
            root.estimates.row_errors.max() / ROW_ERROR,
            curvature.relative_error / _CURVATURE_ERROR,
        )
        # Noise can pass for a flat or a convex direction, so such a finding is checked with more particles.
        if curvature.fault or not root.settled or (curvature.unidentified.any() and doubts < 2):
            excess, doubts = max(excess, 3), doubts + 1
        if particles >= most or (
            not effort.particles and (excess <= 1 or (excess < 1.5 and 2 * particles > most))
        ):
            break
        growth = 64 if effort.particles else np.clip(1.5 * excess**2, 2, 64)
        particles = min(most, int(particles * growth))
    if not root.estimates.usable:
        raise LostError(root.estimates, root.centre)
    return Optimum(likelihood, particles, root, differences)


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
        return climb(differences.around(surface, start), box, start)

    best = ascend(first)
    if near is None or not best.estimates.usable:
        for start in promising_starts(surface, box, _OTHER_STARTS, stream):
            found = ascend(start)
            if clear_gain(found.estimates, best.estimates) > 0 or not best.estimates.usable:
                best = replace(found, path=[first, *found.path])
    while 4 * particles <= min(most, 2**16) and (
        not best.estimates.usable or (best.estimates.loglik_error > 2 and 64 * particles <= most)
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
            and clear_gain(best.estimates, surface(mirrored, False)) < 0
        ):
            best = replace(best, path=[*best.path, mirrored])
    return best, particles
