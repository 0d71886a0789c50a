"""Per-path values of a measure and of its derivatives."""

from collections.abc import Sequence
from copy import deepcopy

import numpy as np

from glrsim.arrays import Floats
from glrsim.estimator.chain.simulation import ChainSimulator
from glrsim.sampling.differences import Stencil
from glrsim.sampling.moments import best_baseline

PILOT_PATHS = 2_000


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


def finite_differences(
    centre: ChainSimulator,
    sides: Sequence[tuple[Sequence[ChainSimulator], float]],
    stencil: Stencil,
    common: bool,
    generator: np.random.Generator,
    count: int,
) -> Floats:
    """(1 + P, count): X, then its differences. `sides` has each parameter's simulators, and its step."""
    start = deepcopy(generator)

    def outcome(simulator: ChainSimulator, numbers: np.random.Generator) -> Floats:
        return simulator.outcomes(simulator.paths(numbers, count))[0]

    def beside(simulator: ChainSimulator) -> Floats:
        return middle if simulator is centre else outcome(simulator, deepcopy(start) if common else generator)

    middle = outcome(centre, generator)
    slopes = [stencil.apply(np.array([beside(each) for each in points]), step) for points, step in sides]
    return np.array([middle, *slopes])
