"""Newton's method on a particle filter's score, at one particle count.

Resampling makes the surface bumpy however the random numbers are shared, so every decision allows for
the noise that the groups show.
"""

import math
from dataclasses import dataclass

import numpy as np

from glrsim.arrays import Floats
from glrsim.config.parameters import Box
from glrsim.fitting.geometry import free_to_move, score_directions
from glrsim.fitting.hidden.curvature import probe_curvature
from glrsim.fitting.inference import Curvature, measure_curvature
from glrsim.likelihood.base import Objective, RowEstimates, variance_of_mean

# In standard errors:
_LONGEST_STEP = 2.0
_NEAR = 0.15
_PROBES = (0.2, 0.35)  # nearer, bumps swamp the curvature; farther, skewness distorts it


@dataclass(frozen=True)
class Root:
    path: list[Floats]  # ends at the estimate
    centre: Floats  # where `estimates` and `curvature` were measured: one short step before the estimate
    estimates: RowEstimates
    curvature: Curvature
    settled: bool
    probe: float = _PROBES[1]  # the farthest that the likelihood's skewness allows

    @property
    def theta(self) -> Floats:
        return self.path[-1]

    @property
    def mc_errors(self) -> Floats:
        """The spread of the last step over the groups."""
        directions = self.curvature.directions
        steps = self.estimates.score_noise.sum(1) @ directions @ directions.T
        untaken = 0 if self.settled else self.curvature.newton_step(self.estimates)
        return np.where(self.curvature.reliable, np.sqrt(variance_of_mean(steps) + untaken**2), np.nan)

    @property
    def noise_share(self) -> float:
        """The largest ratio of simulation error to statistical error."""
        return float(np.nan_to_num(self.mc_errors / self.curvature.std_errors(self.estimates)).max())


def clear_gain(new: RowEstimates, old: RowEstimates) -> float:
    """In log-likelihood, less what the new one's noise could explain."""
    if not np.isfinite(new.loglik):
        return -np.inf
    return new.loglik - old.loglik - 0.3 - 3 * math.sqrt(2) * new.loglik_error


def settle(surface: Objective, box: Box, path: list[Floats], last: Root | None, steps: int) -> Root:
    """Steps until one is within the noise. `last` was found with fewer particles."""
    path, here, probe = list(path), surface(path[-1]), last.probe if last else _PROBES[1]
    # Curvature is the dearest thing to measure, so the old one serves for a first step.
    if (
        last
        and last.settled
        and here.usable
        and 2 * last.curvature.noise(here) < last.curvature.distance(here) < 1
    ):
        here = _advance(surface, box, path, here, last.curvature.newton_step(here)) or here
    for left in reversed(range(steps * here.usable)):
        theta, free = path[-1], free_to_move(box, path[-1], here.score)
        directions = score_directions(here, free)
        reach = float(np.clip(5 * _noise(here, directions), probe, 1))
        curvature, skewness = probe_curvature(surface, box, theta, here, reach)
        if not curvature.fault and not (curvature.on_bound & free).any():
            directions = curvature.directions
        slope, noise = directions.T @ here.score, _noise(here, directions)
        distance = float(np.linalg.norm(slope))
        if distance < max(_NEAR, 2.5 * noise * math.sqrt(len(slope))):
            if skewness * probe > 0.6:
                probe = max(0.4 / skewness, _PROBES[0])
                if reach > 1.3 * (shorter := max(probe, 5 * noise)):
                    curvature, _ = probe_curvature(surface, box, theta, here, shorter)
            end = box.project(theta + curvature.newton_step(here))
            # An estimate that lands on a bound needs the curvature with that parameter held.
            if np.array_equal((end <= box.low) | (end >= box.high), curvature.on_bound):
                return Root([*path, end], theta, here, curvature, True, probe)
        step = directions @ slope / max(1, distance / _LONGEST_STEP)
        there = _advance(surface, box, path, here, step) if left else None
        if there is None:
            return Root(path, theta, here, curvature, False, probe)
        here = there
    return Root(path, path[-1], here, measure_curvature(surface, box, path[-1], here), False)


def _advance(
    surface: Objective, box: Box, path: list[Floats], here: RowEstimates, step: Floats
) -> RowEstimates | None:
    """Extends the path by the step, or by a part of it if the whole is clearly for the worse."""
    for length in (1, 1 / 3, 1 / 9):
        moved = box.project(path[-1] + length * step)
        there = surface(moved)
        if there.usable and clear_gain(here, there) < 0:
            path.append(moved)
            return there
    return None


def _noise(estimates: RowEstimates, directions: Floats) -> float:
    """The score's largest simulation error along the directions."""
    return float(np.sqrt(variance_of_mean(estimates.score_noise.sum(1) @ directions).max(initial=0)))
