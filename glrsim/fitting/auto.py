"""Maximum likelihood with nothing to tune.

A small sample locates the maximum from several starts. The sample then grows until the simulation
error is a small share of the statistical one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.parameters import Box
from glrsim.errors import RunError
from glrsim.estimator.differences import Differenced
from glrsim.estimator.likelihood import GROUPS, Likelihood, RowEstimates, Surface
from glrsim.fitting.ascent import Climb, climb, crawl
from glrsim.fitting.geometry import free_to_move
from glrsim.fitting.inference import Curvature, measure_curvature
from glrsim.fitting.starts import promising_starts
from glrsim.streams import Stream

PRECISION = 0.02  # of the statistical error
_MARGIN = 0.7  # the simulation error is itself an estimate, and stopping on a lucky one would flatter it
ROW_ERROR = 0.1  # beyond this relative error in one row's density, first-order errors are not reliable
_OTHER_STARTS = 2
_MOST_WORK = 2**28  # (row, sample) pairs per evaluation
_MOST_SAMPLES = 2**22


class ImpossibleRowsError(RunError):
    """No parameter value was found under which every row has a positive density."""

    def __init__(self, rows: Ints) -> None:
        super().__init__("some rows are impossible under the model")
        self.rows = rows


@dataclass(frozen=True)
class Effort:
    samples: int | None = None  # fixed by the user
    most_samples: int | None = None
    precision: float = PRECISION


@dataclass(frozen=True)
class Optimum:
    likelihood: Likelihood
    surface: Surface
    samples: int
    path: list[Floats]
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


def scored_surface(
    likelihood: Likelihood, box: Box, samples: int, stream: Stream, groups: int = GROUPS
) -> Surface:
    """A surface whose scores are valid in every free parameter."""
    surface = likelihood.surface(samples, stream, groups)
    return Differenced(surface, likelihood.rough, box.low, box.high) if likelihood.rough.any() else surface


def probe_for(likelihood: Likelihood) -> float:
    """Over how many standard errors to measure curvature."""
    return 0.4 if likelihood.rough.any() else 0.05


def maximise(
    candidates: Sequence[Likelihood], box: Box, stream: Stream, effort: Effort, near: Floats | None = None
) -> Optimum:
    """`candidates` estimate one likelihood in different ways. With `near`, only that start is tried."""
    pilot = Pilot(candidates, box, stream.child("pilot"))
    likelihood, found = pilot.search(near)
    samples = effort.samples or 4 * _pilot_samples(likelihood)
    most = effort.samples or effort.most_samples or affordable_samples(likelihood)
    path, samples, doubted = found.path, min(samples, most), False
    while True:
        optimum = _settle(likelihood, box, path, samples, stream.child(samples))
        path = optimum.path
        excess = max(optimum.noise_share / (_MARGIN * effort.precision), _row_excess(optimum.estimates))
        # Noise can pass for a flat or a convex direction, so such a finding is checked once.
        doubtful = optimum.curvature.unidentified.any() or optimum.curvature.fault or not optimum.settled
        if doubtful and not doubted:
            excess, doubted = max(excess, 8), True
        if likelihood.is_exact or excess <= 1 or samples >= most:
            break
        samples = min(most, samples * 2 ** min(4, math.ceil(1.3 * math.log2(excess))))
    if len(optimum.estimates.bad_rows):
        raise ImpossibleRowsError(optimum.estimates.bad_rows)
    return optimum


def affordable_samples(likelihood: Likelihood) -> int:
    pairs = likelihood.cost * (1 + 2 * likelihood.rough.sum())
    return int(np.clip(2 ** math.floor(math.log2(_MOST_WORK / pairs)), 2**12, _MOST_SAMPLES))


def _row_excess(estimates: RowEstimates) -> float:
    return float(np.nan_to_num(estimates.row_errors, nan=1.0).max() / ROW_ERROR)


def _pilot_samples(likelihood: Likelihood) -> int:
    return 1024 if likelihood.rough.any() else 256


def _settle(likelihood: Likelihood, box: Box, path: list[Floats], samples: int, stream: Stream) -> Optimum:
    """From near the maximum, solve the score equation on a new sample by Newton's method."""
    surface, probe = scored_surface(likelihood, box, samples, stream), probe_for(likelihood)
    tolerance = 1e-6 if likelihood.is_exact else 5e-4
    path, here = list(path), surface(path[-1])
    curvature = measure_curvature(surface, box, path[-1], here, probe)
    travelled, climbed, settled = 0.0, False, False
    for _ in range(30):
        theta, distance = path[-1], curvature.distance(here)
        released = here.usable and (curvature.on_bound & free_to_move(box, theta, here.score)).any()
        lost = bool(curvature.fault or released or distance > 1)
        if not lost and distance >= tolerance:
            moved = box.project(theta + curvature.newton_step(here))
            there = surface(moved)
            hits_bound = ((moved <= box.low) | (moved >= box.high))[~curvature.on_bound].any()
            if there.usable and not hits_bound and curvature.distance(there) < 0.8 * distance:
                path.append(moved)
                here, travelled = there, travelled + distance
                continue
            lost = bool(hits_bound) or distance > 0.01
        if not lost or climbed:
            settled = not lost or (settled and curvature.fault != "not a maximum")
            break
        found = _climb_or_crawl(surface, box, theta, likelihood, tolerance)
        path, here, settled, climbed, travelled = (
            path + found.path[1:],
            found.estimates,
            found.settled,
            True,
            0.0,
        )
        curvature = measure_curvature(surface, box, path[-1], here, probe)
    if travelled > (0.001 if likelihood.is_exact else 0.05):
        curvature = measure_curvature(surface, box, path[-1], here, probe)
    return Optimum(likelihood, surface, samples, path, here, curvature, settled)


def _climb_or_crawl(
    surface: Surface, box: Box, start: Floats, likelihood: Likelihood, tolerance: float
) -> Climb:
    found = climb(surface, box, start, tolerance, probe_for(likelihood))
    return found if found.settled or not np.isfinite(found.estimates.loglik) else crawl(surface, box, found)


class Pilot:
    """Small samples, on which to compare candidates and starts."""

    def __init__(self, candidates: Sequence[Likelihood], box: Box, stream: Stream) -> None:
        self.box, self.stream = box, stream
        self.surfaces = {
            each: scored_surface(each, box, _pilot_samples(each), stream, groups=8) for each in candidates
        }

    def quietest(self, theta: Floats) -> Likelihood:
        """The candidate with the fewest impossible rows, and then the least variance for its cost."""

        def rank(each: Likelihood) -> tuple[int, float]:
            estimates = self.surfaces[each](theta, False)
            variance = np.nansum(np.square(estimates.row_errors)) * _pilot_samples(each)
            return len(estimates.bad_rows), variance * each.cost * (1 + 8 * each.rough.sum())

        return min(self.surfaces, key=rank) if len(self.surfaces) > 1 else next(iter(self.surfaces))

    def search(self, near: Floats | None) -> tuple[Likelihood, Climb]:
        first = self.box.start if near is None else near
        likelihood, best = self._ascend(first)
        if near is None or not np.isfinite(best.estimates.loglik):
            for start in promising_starts(self.surfaces[likelihood], self.box, _OTHER_STARTS, self.stream):
                other, found = self._ascend(start)
                # The user's start keeps a tie, as between a scale and its negative.
                margin = 0.01 + 3 * np.nan_to_num(best.estimates.loglik_error + found.estimates.loglik_error)
                if found.estimates.loglik > best.estimates.loglik + margin:
                    likelihood, best = other, Climb([first, *found.path], found.estimates, found.settled)
        return likelihood, self._with_signs_of_start(likelihood, best)

    def _ascend(self, start: Floats) -> tuple[Likelihood, Climb]:
        path, likelihood = [start], self.quietest(start)
        for _ in range(3):
            used = likelihood
            tolerance = 1e-3 if used.is_exact else 0.03
            found = climb(self.surfaces[used], self.box, path[-1], tolerance, probe_for(used))
            path += found.path[1:]
            if (likelihood := self.quietest(path[-1])) is used:
                break
        return used, Climb(path, found.estimates, found.settled)

    def _with_signs_of_start(self, likelihood: Likelihood, found: Climb) -> Climb:
        """Undo a change of sign that does not matter, as in sigma * noise."""
        for index in np.flatnonzero(found.theta * self.box.start < 0):
            mirrored = found.theta.copy()
            mirrored[index] *= -1
            there = self.surfaces[likelihood](self.box.project(mirrored))
            slack = 1e-6 + 4 * there.loglik_error
            if (
                np.all(self.box.project(mirrored) == mirrored)
                and abs(there.loglik - found.estimates.loglik) < slack
            ):
                found = Climb([*found.path, mirrored], there, found.settled)
        return found
