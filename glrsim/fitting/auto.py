"""Maximum likelihood with nothing to tune.

A small sample locates the maximum from several starts. The sample then grows until the simulation
error is a small share of the statistical one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glrsim.arrays import Floats, Ints
from glrsim.config.parameters import Box
from glrsim.errors import RunError
from glrsim.fitting.ascent import Climb, climb, crawl
from glrsim.fitting.geometry import free_to_move, score_directions
from glrsim.fitting.inference import Curvature, measure_curvature
from glrsim.fitting.starts import promising_starts
from glrsim.likelihood.base import GROUPS, Likelihood, Objective, RowEstimates, variance_of_mean
from glrsim.likelihood.differences import Differenced
from glrsim.streams import Stream

PRECISION = 0.02  # of the statistical error
REFIT_PRECISION = 0.1  # enough for a bootstrap, whose spread it widens by half a percent
_MARGIN = 0.7  # the simulation error is itself an estimate, and stopping on a lucky one would flatter it
ROW_ERROR = 0.1  # beyond this relative error in one row's density, first-order errors are not reliable
_CURVATURE_ERROR = 0.04  # half as much in a standard error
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
    surface: Objective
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
) -> Objective:
    """A surface whose scores are valid in every free parameter."""
    surface = likelihood.surface(samples, stream, groups)
    return Differenced(surface, likelihood.rough, box.low, box.high) if likelihood.rough.any() else surface


def probe_for(likelihood: Likelihood) -> float:
    """Over how many standard errors to measure curvature."""
    return 0.05 if likelihood.is_smooth else (0.4 if likelihood.rough.any() else 0.2)


def maximise(
    candidates: Sequence[Likelihood], box: Box, stream: Stream, effort: Effort, near: Floats | None = None
) -> Optimum:
    """`candidates` estimate one likelihood in different ways. With `near`, only that start is tried."""
    pilot = Pilot(candidates, box, stream.child("pilot"))
    likelihood, found = pilot.search(near)
    samples = effort.samples or 4 * _pilot_samples(likelihood)
    most = effort.samples or effort.most_samples or affordable_samples(likelihood)
    path, samples, known, doubted = found.path, min(samples, most), None, False
    while True:
        optimum = _settle(likelihood, box, path, samples, stream.child(samples), known)
        excess = max(optimum.noise_share / (_MARGIN * effort.precision), _row_excess(optimum.estimates))
        excess = max(excess, optimum.curvature.relative_error / _CURVATURE_ERROR)
        # Noise can pass for a flat or a convex direction, so such a finding is checked once.
        doubtful = optimum.curvature.unidentified.any() or optimum.curvature.fault or not optimum.settled
        if doubtful and not doubted:
            excess, doubted = max(excess, 3), True
        if likelihood.is_exact or excess <= 1 or samples >= most:
            break
        # Curvature is the dearest thing to measure, and needs less precision than the estimate.
        precise_enough = not doubtful and optimum.curvature.relative_error < _CURVATURE_ERROR / 2
        path, known = optimum.path, optimum.curvature if precise_enough else None
        samples = min(most, samples * 2 ** min(3, math.ceil(1.3 * math.log2(excess))))
    if len(optimum.estimates.bad_rows):
        raise ImpossibleRowsError(optimum.estimates.bad_rows)
    return optimum


def affordable_samples(likelihood: Likelihood) -> int:
    pairs = likelihood.cost * (1 + 2 * likelihood.rough.sum())
    return int(np.clip(2 ** math.floor(math.log2(_MOST_WORK / pairs)), 2**12, _MOST_SAMPLES))


def _row_excess(estimates: RowEstimates) -> float:
    return float(np.nan_to_num(estimates.row_errors, nan=1.0).max() / ROW_ERROR)


def _pilot_samples(likelihood: Likelihood) -> int:
    return 256 if likelihood.is_smooth else 1024


def _settle(
    likelihood: Likelihood,
    box: Box,
    path: list[Floats],
    samples: int,
    stream: Stream,
    known: Curvature | None,
) -> Optimum:
    """From near the maximum, solve the score equation on a new sample."""
    surface, probe = scored_surface(likelihood, box, samples, stream), probe_for(likelihood)
    here = surface(path[-1])
    curvature = known or measure_curvature(surface, box, path[-1], here, probe)
    found = _newton(surface, box, Climb(path, here, False), curvature, likelihood.is_exact)
    stale = curvature.distance(here) > (0.001 if likelihood.is_exact else 0.1)
    if not found.settled:
        again = _climb_or_crawl(surface, box, found.theta, likelihood, 1e-5 if likelihood.is_exact else 0.01)
        found, stale = Climb(found.path + again.path[1:], again.estimates, again.settled), True
    if stale:
        curvature = measure_curvature(surface, box, found.theta, found.estimates, probe)
    settled = found.settled and curvature.fault != "not a maximum"
    return Optimum(likelihood, surface, samples, found.path, found.estimates, curvature, settled)


def _newton(surface: Objective, box: Box, start: Climb, curvature: Curvature, exact: bool) -> Climb:
    """Newton's steps with one curvature. They need no log-likelihood, which may be bumpy."""
    path, here = list(start.path), start.estimates
    for _ in range(0 if curvature.fault else 30):
        distance, noise = curvature.distance(here), curvature.noise(here)
        if distance > 1 or (curvature.on_bound & free_to_move(box, path[-1], here.score)).any():
            break
        if distance < (1e-6 if exact else max(1e-4, 0.25 * noise)):
            return Climb(path, here, True)
        moved = box.project(path[-1] + curvature.newton_step(here))
        if ((moved <= box.low) | (moved >= box.high))[~curvature.on_bound].any():
            break
        there = surface(moved)
        if not there.usable or curvature.distance(there) > 0.8 * distance:
            return Climb(path, here, distance < max(0.01, 3 * noise))
        path.append(moved)
        here = there
    return Climb(path, here, False)


def _climb_or_crawl(
    surface: Objective, box: Box, start: Floats, likelihood: Likelihood, tolerance: float
) -> Climb:
    found = climb(surface, box, start, tolerance, probe_for(likelihood))
    return found if found.settled or not np.isfinite(found.estimates.loglik) else crawl(surface, box, found)


def _on_one_hill(top: Climb, loglik_there: float, theta: Floats) -> bool:
    """Whether `theta` is within a standard error of the maximum, and no higher."""
    distance = np.linalg.norm(top.estimates.scores @ (theta - top.theta))
    return bool(top.estimates.usable and distance < 1 and loglik_there < top.estimates.loglik + 0.1)


class Pilot:
    """Small samples, on which to compare candidates and starts."""

    def __init__(self, candidates: Sequence[Likelihood], box: Box, stream: Stream) -> None:
        self.box, self.stream = box, stream
        self.surfaces = {
            each: scored_surface(each, box, _pilot_samples(each), stream, groups=8) for each in candidates
        }

    def quietest(self, theta: Floats) -> Likelihood:
        """The candidate with the fewest impossible rows, and then the least noisy scores for its cost."""
        if len(self.surfaces) == 1:
            return next(iter(self.surfaces))
        estimates = {each: surface(theta) for each, surface in self.surfaces.items()}
        usable = [each for each in estimates if estimates[each].usable]
        if not usable:
            return min(estimates, key=lambda each: len(estimates[each].bad_rows))
        steadiest = estimates[min(usable, key=lambda each: estimates[each].row_errors.max())]
        directions = score_directions(steadiest, np.ones(len(theta), dtype=bool))

        def work(each: Likelihood) -> float:
            found = estimates[each]
            # A density that few samples reach can hide its score's noise, so it counts too.
            variance = variance_of_mean(found.score_noise @ directions).sum() + np.mean(found.row_errors**2)
            return variance * _pilot_samples(each) * each.cost * (1 + 2 * each.rough.sum())

        return min(usable, key=work)

    def search(self, near: Floats | None) -> tuple[Likelihood, Climb]:
        first = self.box.start if near is None else near
        likelihood, best = self._ascend(first)
        if near is None or not np.isfinite(best.estimates.loglik):
            cheapest = min(self.surfaces, key=lambda each: each.cost * _pilot_samples(each))
            serves = np.isfinite(self.surfaces[cheapest](best.theta, False).loglik)
            scout = cheapest if serves else likelihood
            for start in promising_starts(self.surfaces[scout], self.box, _OTHER_STARTS, self.stream):
                rough = climb(self.surfaces[scout], self.box, start, 0.3, probe_for(scout))
                if _on_one_hill(best, self.surfaces[likelihood](rough.theta, False).loglik, rough.theta):
                    continue
                other, found = self._ascend(rough.theta)
                # The user's start keeps a tie, as between a scale and its negative.
                margin = 0.01 + 3 * np.nan_to_num(best.estimates.loglik_error + found.estimates.loglik_error)
                if found.estimates.loglik > best.estimates.loglik + margin:
                    likelihood, best = other, replace(found, path=[first, *rough.path, *found.path[1:]])
        return likelihood, self._with_signs_of_start(likelihood, best)

    def _ascend(self, start: Floats) -> tuple[Likelihood, Climb]:
        path, likelihood = [start], self.quietest(start)
        for _ in range(3):
            used = likelihood
            tolerance = 1e-3 if used.is_exact else (0.03 if used.is_smooth else 0.1)
            found = climb(self.surfaces[used], self.box, path[-1], tolerance, probe_for(used))
            path += found.path[1:]
            if len(found.path) == 1 or (likelihood := self.quietest(path[-1])) is used:
                break
        return used, replace(found, path=path)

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
