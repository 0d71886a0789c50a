"""The filter with its score, a step at a time in NumPy, for any estimator of the weights."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glrsim.arrays import Floats, Ints, stacked
from glrsim.derive.branches import LOG_ZERO
from glrsim.derive.particles.guided import Guided
from glrsim.derive.tangents import SHARE, Derivatives
from glrsim.likelihood.particle.passes import Derivation, FilterPass, Tuning, itinerary_of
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

    @property
    def effective_size(self) -> float:
        return 1 / float(self.weights @ self.weights) if self.weights.any() else 0.0


class SteppedFilter(ABC):
    """The resampling and the fixed lag, around any way of moving and weighting."""

    derivatives: Derivation
    inputs: tuple[Input, ...]
    cost: float
    most_boost = 1
    tables = None

    @abstractmethod
    def advance(
        self, values: Floats, share: float, steps: Steps, t: int, before: Floats, noise: Noise
    ) -> tuple[Cloud, Floats]:
        """The moved particles, and their log weights followed by what they add to each score."""

    def windows(
        self, noise: Noise, at: int, particles: int, ratios: Iterable[int]
    ) -> tuple[list[Floats], Floats]:
        """A draw of every input, and the importance weight of those named."""
        windows = [np.s_[i, offset : offset + particles] for i, offset in enumerate(noise.offsets[at])]
        log_ratio = sum((noise.log_ratios[windows[i]] for i in ratios), np.zeros(particles))
        return [noise.pools[window] for window in windows], log_ratio

    def walk(
        self, values: Floats, steps: Steps, particles: int, tuning: Tuning, noise: Noise
    ) -> Iterator[FilterStep]:
        """Ends with the first step whose log density is not finite."""
        held, itinerary = len(self.derivatives.before), itinerary_of(self.derivatives)
        first = itinerary.first_particles(values, steps, particles, tuning.share, noise.stream)
        before, sums = first[:held], first[held:]
        kept, origins, settled = np.zeros_like(sums), np.arange(particles), np.zeros(len(sums))
        for t in range(len(steps)):
            with np.errstate(all="ignore"):
                cloud, weighed = self.advance(values, tuning.share, steps, t, before, noise)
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
                sums = np.where(weights > 0, sums + weighed[1:], 0)
            parents = systematic(weights, particles, noise.shifts[t])
            yield FilterStep(
                cloud, weights, parents, largest + np.log(total / particles), settled + sums @ weights
            )
            if tuning.lag and (t + 1) % tuning.lag == 0:
                leaving = kept[:, origins]
                settled, sums = settled + leaving @ weights, sums - leaving
                kept, origins = sums, np.arange(particles)
            before, sums, origins = cloud.after.take(parents, 1), sums.take(parents, 1), origins[parents]

    def run(
        self,
        values: Floats,
        steps: Steps,
        particles: int,
        tuning: Tuning,
        noise: Noise,
        boosts: Ints | None = None,
    ) -> FilterPass:
        found = np.zeros((len(steps), 2 + len(self.derivatives.smooth)))
        for t, step in enumerate(self.walk(values, steps, particles, tuning, noise)):
            found[t] = step.log_density, step.effective_size / particles, *step.running_score
        return FilterPass.from_running(found[:, 0], found[:, 2:], found[:, 1])


class ArrayFilter(SteppedFilter):
    """The bootstrap filter, whose kernel weights each particle after its move."""

    derivatives: Derivatives

    def __init__(self, derivatives: Derivatives, kernel: Kernel) -> None:
        self.derivatives, self.kernel, self.cost = derivatives, kernel, kernel.cost
        space = derivatives.space
        self.inputs = (*space.move.inputs, *kernel.inputs)
        scalars = (*space.parameters, SHARE, OBSERVED, *space.given)
        self.move = vectorised(derivatives.move, scalars, derivatives.before, space.move.standards)

    def advance(
        self, values: Floats, share: float, steps: Steps, t: int, before: Floats, noise: Noise
    ) -> tuple[Cloud, Floats]:
        (held, particles), observed, given = before.shape, steps.observed[t], steps.given[:, t]
        draws, log_ratio = self.windows(noise, t, particles, range(len(self.derivatives.space.move.inputs)))
        moved = stacked(self.move([*values, np.float64(share), observed, *given], before, draws), particles)
        cloud = Cloud(t, before, moved[:held], draws, log_ratio, observed, given)
        weighed = np.vstack([log_ratio, moved[held:]])
        if not np.isnan(observed):
            weighed += stacked(self.kernel(values, cloud, noise.stream.child(t)), particles)
        return cloud, weighed


class GuidedArrayFilter(SteppedFilter):
    """A cloud's `before` is from just before the last substep."""

    cost = 20.0

    def __init__(self, derivatives: Guided) -> None:
        self.derivatives, space = derivatives, derivatives.space
        self.itinerary = itinerary = itinerary_of(derivatives)
        self.inputs, self.cost = itinerary.inputs, self.cost * space.model.substeps
        groups = ((*space.parameters, SHARE, *space.given), derivatives.before, itinerary.standards)
        self.strides = [vectorised([*each.carried, *each.weight[:1]], *groups) for each in itinerary.strides]

    def advance(
        self, values: Floats, share: float, steps: Steps, t: int, before: Floats, noise: Noise
    ) -> tuple[Cloud, Floats]:
        assert steps.strides is not None
        (held, particles), repeats = before.shape, self.itinerary.repeats
        scalars, after = np.concatenate([values, [share], steps.given[:, t]]), before
        added = np.zeros((len(self.derivatives.smooth), particles))
        for at, number in enumerate([0] * repeats + [bool(repeats) + steps.strides[t]], t * (repeats + 1)):
            ratios = self.itinerary.ratios(self.itinerary.strides[number])
            draws, log_ratio = self.windows(noise, at, particles, ratios)
            found = stacked(self.strides[number](scalars, after, draws), particles)
            before, after = after, found[:held]
            added += found[held : held + len(added)]
        cloud = Cloud(t, before, after, draws, log_ratio, steps.observed[t], steps.given[:, t])
        return cloud, np.vstack([found[-1] + log_ratio, added])
