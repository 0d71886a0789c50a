"""Markov chains, for a posterior in which no mixture proposes well enough."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import special

from glrsim.arrays import Floats
from glrsim.inference.mixtures import Mixture, fitted_mixture
from glrsim.inference.posterior.target import Target
from glrsim.inference.tempering import metropolis
from glrsim.numerics.roots import bisect
from glrsim.streams import Stream

_HAMILTONIAN_CHAINS, _METROPOLIS_CHAINS = 16, 128
_WINDOWS = (12, 24, 48)  # of the warm-up, after each of which the shape is estimated anew
_ACCEPTANCE = 0.8
_STEP_SHARES = (0.3, 1.3)  # of the tuned step; the short ones get into narrow places
_TRAVEL, _MOST_LEAPS = 1.8, 48  # in standard deviations, and steps
_METROPOLIS_MOVES = 6  # between two draws


def hamiltonian(target: Target, starts: Floats, root: Floats, stream: Stream) -> Iterator[Floats]:
    """Each chain's next draw, after a warm-up, by Hamiltonian Monte Carlo (Neal 2011)."""
    generator, points = stream.generator(), starts[:_HAMILTONIAN_CHAINS].copy()
    (heights, slopes), step, size = target.with_slopes(points), points.shape[1] ** -0.25, points.shape[1]

    def move() -> float:
        steps = step * generator.uniform(*_STEP_SHARES, (len(points), 1))
        first = generator.normal(size=points.shape)
        there, momentum, pull = points, first, slopes @ root
        for _ in range(min(int(generator.uniform(0.5, 1.5) * _TRAVEL / step) + 1, _MOST_LEAPS)):
            momentum = momentum + steps / 2 * pull
            new_heights, new_slopes = target.with_slopes(there := there + steps * momentum @ root.T)
            momentum = momentum + steps / 2 * (pull := np.nan_to_num(new_slopes) @ root)
        gains = new_heights - heights + (np.square(first) - np.square(momentum)).sum(1) / 2
        moves = np.log(generator.random(len(points))) < gains
        points[moves], heights[moves], slopes[moves] = there[moves], new_heights[moves], new_slopes[moves]
        return float(np.exp(np.minimum(np.nan_to_num(gains, nan=-np.inf), 0)).mean())

    def tune(length: int) -> Floats:
        nonlocal step
        seen = []
        for k in range(length):
            step *= np.exp(3 * (move() - _ACCEPTANCE) / np.sqrt(1 + k))
            seen.append(points.copy())
        return np.vstack(seen[length // 4 :])

    for length in _WINDOWS:
        scores = np.linalg.solve(root, tune(length).T)
        covariance, trust = np.atleast_2d(np.cov(scores)), scores.shape[1] / (scores.shape[1] + 8 * size)
        root = root @ np.linalg.cholesky(
            trust * covariance + np.diag((1 - trust) * covariance.diagonal() + 1e-6)
        )
    tune(_WINDOWS[0])
    while True:
        move()
        yield points.copy()


def metropolis_chains(target: Target, starts: Floats, mixture: Mixture, stream: Stream) -> Iterator[Floats]:
    """Likewise, for a likelihood without slopes or a posterior with several modes."""
    points = starts[:_METROPOLIS_CHAINS].copy()
    heights = target(points)[None]
    for number in count():
        for move in range(_METROPOLIS_MOVES):
            own = stream.child(number, move)
            metropolis(lambda new: target(new)[None], np.ones(1), points, heights, mixture, move > 0, own)
        if number >= _WINDOWS[0]:
            yield points.copy()


def bridged(target: Target, points: Floats, stream: Stream) -> float:
    """The log of the target's mass, from draws of it and of a mixture (Meng and Wong 1996, 4.1)."""
    fitted, others = np.array_split(points, 2)
    mixture = fitted_mixture(fitted, np.ones(len(fitted)), stream)
    own, proposed = (target(x) - mixture.log_density(x) for x in (others, mixture.draws(len(others), stream)))
    return float(
        bisect(
            lambda level: special.expit(level - own).sum() > special.expit(proposed - level).sum(),
            own.min() - 100,
            own.max() + 100,
            40,
        )[0]
    )
