"""Sequential Monte Carlo from a law that can be drawn from to a density that is known up to a factor."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy import special

from glrsim.arrays import Bools, Floats, Ints
from glrsim.errors import RunError
from glrsim.inference.mixtures import Mixture, fitted_mixture
from glrsim.numerics.points import systematic
from glrsim.numerics.roots import bisect
from glrsim.streams import Stream

_KEPT_SHARE = 0.5  # of the effective sample size, in one step of the temperature
_MOST_STEPS, _MOST_MOVES = 150, 12
_MOVED_SHARE = 0.8  # of the points, after which the temperature rises again
_SHORTEST_WALK, _LONGEST_WALK = 0.1, 3.0  # in a component's spread, over the root of the dimension

LogDensity = Callable[[Floats], Floats]  # from (draws, P)


class Proposal(Protocol):
    def draws(self, count: int, stream: Stream) -> Floats: ...

    def log_density(self, points: Floats) -> Floats: ...


def effective_size(log_weights: Floats) -> float:
    """Kish's (1965)."""
    return float(1 / np.square(special.softmax(log_weights)).sum()) if log_weights.max() > -np.inf else 0.0


def resampled(log_weights: Floats, count: int, generator: np.random.Generator) -> Ints:
    """Systematically, in a random order, as neighbours in a net of points are far from independent."""
    order = generator.permutation(len(log_weights))
    return order[systematic(special.softmax(log_weights[order]), count, generator.random())]


def metropolis(
    parts_at: LogDensity,
    powers: Floats,
    points: Floats,
    parts: Floats,
    mixture: Mixture,
    walks: bool,
    stream: Stream,
) -> Bools:
    """One move of each point, in place, under the density `powers @ parts`. Returns which have moved.

    A point proposes a draw from the mixture or, if it `walks`, a step in the shape of some component.
    """
    generator, (count, size) = stream.child("move").generator(), points.shape
    if walks:
        lengths = np.exp(
            generator.uniform(np.log(_SHORTEST_WALK), np.log(_LONGEST_WALK), (count, 1))
        ) / np.sqrt(size)
        roots = mixture.roots[generator.integers(len(mixture.roots), size=count)]
        new, odds = (
            points + lengths * np.einsum("nij,nj->ni", roots, generator.normal(size=points.shape)),
            np.zeros(count),
        )
    else:
        new = generator.permutation(mixture.draws(count, stream))
        odds = mixture.log_density(points) - mixture.log_density(new)
    moves = np.log(generator.random(count)) < powers @ ((new_parts := parts_at(new)) - parts) + odds
    points[moves], parts[:, moves] = new[moves], new_parts[:, moves]
    return moves


@np.errstate(all="ignore")
def tempered(target: LogDensity, first: Proposal, count: int, stream: Stream, tries: int = 1) -> Floats:
    """Equally weighted draws, through first^(1 − β) target^β (Del Moral, Doucet and Jasra 2006).

    Where the first law is near the target, this is importance sampling. It draws up to so many `tries` the
    count, until half the count are possible. Raises RunError.
    """

    def parts_at(points: Floats) -> Floats:
        return np.array([first.log_density(points), target(points)])

    points, heat, mixture = first.draws(count, stream), 0.0, None
    parts = parts_at(points)
    while len(points) < tries * count and np.isfinite(parts.sum(0)).sum() < count / 2:
        points = np.vstack([points, more := first.draws(len(points), stream.child(len(points)))])
        parts = np.hstack([parts, parts_at(more)])
    points, parts = points[is_possible := np.isfinite(parts.sum(0))], parts[:, is_possible]
    for number in range(_MOST_STEPS * bool(len(points))):
        gaps, own = parts[1] - parts[0], stream.child("step", number)
        step = _step(gaps, 1 - heat)
        kept = resampled(step * gaps, count, own.generator())
        if step == 1 - heat:
            return points[kept]
        mixture = fitted_mixture(points, special.softmax(step * gaps), own.child("mixture"), mixture)
        points, parts, heat, moved = points[kept], parts[:, kept], heat + step, np.zeros(count, bool)
        for move in range(_MOST_MOVES):
            walks = move % 2 == 1 and moved.mean() < _MOVED_SHARE / 2
            moved |= metropolis(
                parts_at, np.array([1 - heat, heat]), points, parts, mixture, walks, own.child(move)
            )
            if moved.mean() > _MOVED_SHARE:
                break
    raise RunError("the likelihood is too far from any law that could be drawn from.")


def _step(gaps: Floats, most: float) -> float:
    """Sought by its logarithm, as a vague prior's log-likelihoods may span any number of decades."""

    def is_too_far(log_step: Floats) -> bool:
        return effective_size(np.exp(log_step) * gaps) < _KEPT_SHARE * len(gaps)

    top = np.log(most)
    return min(float(np.exp(bisect(is_too_far, top - 700, top, 14)[1])), most) if is_too_far(top) else most
