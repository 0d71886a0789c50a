"""The bootstrap filter with its score, a step at a time in NumPy, for any estimator of the weights."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glrsim.arrays import Floats, Ints, stacked
from glrsim.derive.branches import LOG_ZERO
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.likelihood.particle.passes import FilterPass, Tuning, first_particles
from glrsim.likelihood.particle.pools import Noise, systematic
from glrsim.model.codegen import vectorised
from glrsim.model.process import OBSERVED, Input
from glrsim.model.state_space import Steps
from glrsim.streams import Stream


@dataclass(frozen=True)
class Cloud:
    """The particles after a move."""

    step: int
    before: Floats  # (states + tangents, N)
    after: Floats
    draws: list[Floats]  # of the move's inputs, and then of the kernel's
    log_ratio: Floats  # the draws' importance weight
    observed: float
    given: Floats  # `previous` and the covariates


class Kernel(Protocol):
    """An estimator of the observation's density given the state."""

    inputs: tuple[Input, ...]  # those that it needs drawn for each particle
    cost: float

    def __call__(self, values: Floats, cloud: Cloud, stream: Stream) -> list[Floats]:
        """Each particle's log weight, and then its W for each smooth parameter."""


@dataclass(frozen=True)
class FilterStep:
    cloud: Cloud
    weights: Floats  # sum to one
    parents: Ints
    log_density: float
    running_score: Floats


class ArrayFilter:
    def __init__(self, derivatives: Derivatives, kernel: Kernel) -> None:
        self.derivatives, self.kernel, self.cost = derivatives, kernel, kernel.cost
        space = derivatives.space
        self.inputs = (*space.move.inputs, *kernel.inputs)
        scalars = (*space.parameters, SHARE, OBSERVED, *space.given)
        self.move = vectorised(derivatives.move, scalars, derivatives.before, space.move.standards)

    def walk(
        self, values: Floats, steps: Steps, particles: int, tuning: Tuning, noise: Noise
    ) -> Iterator[FilterStep]:
        """Ends with the first step whose log density is not finite."""
        held = len(self.derivatives.before)
        first = first_particles(self.derivatives, values, particles, tuning.share, noise.stream)
        before, sums = first[:held], first[held:]
        kept, origins, settled = np.zeros_like(sums), np.arange(particles), np.zeros(len(sums))
        for t, (observed, given) in enumerate(zip(steps.observed, steps.given.T, strict=True)):
            windows = [np.s_[i, at : at + particles] for i, at in enumerate(noise.offsets[t])]
            draws = [noise.pools[window] for window in windows]
            log_ratio = sum((noise.log_ratios[window] for window in windows), np.zeros(particles))
            moved = stacked(
                self.move([*values, np.float64(tuning.share), observed, *given], before, draws), particles
            )
            cloud = Cloud(t, before, moved[:held], draws, log_ratio, observed, given)
            weighed = np.zeros((1 + len(sums), particles))
            if not np.isnan(observed):
                weighed = stacked(self.kernel(values, cloud, noise.stream.child(t)), particles)
            weighed[0] += log_ratio
            largest = weighed[0].max()
            if not LOG_ZERO / 2 < largest < np.inf:
                yield FilterStep(
                    cloud, np.zeros(particles), origins, -np.inf if largest < 0 else np.nan, settled
                )
                return
            weights = np.exp(weighed[0] - largest)
            total = weights.sum()
            weights /= total
            with np.errstate(invalid="ignore"):
                sums = np.where(weights > 0, sums + moved[held:] + weighed[1:], 0)
            parents = systematic(weights, particles, noise.shifts[t])
            yield FilterStep(
                cloud, weights, parents, largest + np.log(total / particles), settled + sums @ weights
            )
            if tuning.lag and (t + 1) % tuning.lag == 0:
                leaving = kept[:, origins]
                settled, sums = settled + leaving @ weights, sums - leaving
                kept, origins = sums, np.arange(particles)
            before, sums, origins = cloud.after.take(parents, 1), sums.take(parents, 1), origins[parents]

    def run(self, values: Floats, steps: Steps, particles: int, tuning: Tuning, noise: Noise) -> FilterPass:
        log_density, running = np.zeros(len(steps)), np.zeros((len(steps), len(self.derivatives.smooth)))
        for t, step in enumerate(self.walk(values, steps, particles, tuning, noise)):
            log_density[t], running[t] = step.log_density, step.running_score
        return FilterPass.from_running(log_density, running)
