"""Per-path values of a measure and of its derivatives."""

from collections.abc import Callable, Sequence
from copy import deepcopy

import numpy as np

from glrsim.arrays import Floats
from glrsim.estimator.chain.simulation import ChainSimulator
from glrsim.sampling.differences import Stencil
from glrsim.sampling.moments import best_baseline

PILOT_PATHS = 2_000

Sampler = Callable[[np.random.Generator, int], Floats]  # (rows, count), a column for each path


def likelihood_ratio(
    simulator: ChainSimulator, baseline: Floats, generator: np.random.Generator, count: int
) -> Floats:
    """(1 + P, count): L X, then L (X′ + (X − b) H), after Glynn (1989), (3.7) and (4.2).

    L is the likelihood ratio to the law sampled and H the score. As E[L H] = 0, any b leaves the mean alone.
    """
    paths = simulator.paths(generator, count)
    values = simulator.outcomes(paths)
    values[1:] += (values[0] - baseline[:, None]) * paths.scores.T[1:]
    return values if simulator.sampled is None else values * np.exp(paths.scores[:, 0])


def path_baseline(simulator: ChainSimulator, generator: np.random.Generator) -> Floats:
    """The b of least variance for each parameter, from paths that are then thrown away."""
    paths = simulator.paths(generator, PILOT_PATHS)
    values, scores, ratio = simulator.outcomes(paths), paths.scores.T[1:], np.exp(paths.scores[:, 0])
    return np.array(list(map(best_baseline, ratio * (values[1:] + values[0] * scores), ratio * scores)))


def with_differences(
    centre: Sampler,
    sides: Sequence[tuple[Sequence[Sampler], float]],
    stencil: Stencil,
    common: bool,
    generator: np.random.Generator,
    count: int,
) -> Floats:
    """The centre's rows, then their differences. `sides` has each parameter's samplers, and its step."""
    start = deepcopy(generator)

    def beside(sampler: Sampler) -> Floats:
        return middle if sampler is centre else sampler(deepcopy(start) if common else generator, count)

    middle = centre(generator, count)
    return np.vstack([middle, *(stencil.apply(np.array(list(map(beside, x))), step) for x, step in sides)])
