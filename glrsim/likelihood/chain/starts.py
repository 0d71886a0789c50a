"""Bounds and starts for a chain's fit, from what its parameters do to the rates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats, Ints, with_entry
from glrsim.errors import InputError
from glrsim.likelihood.chain.observed import ObservedChain
from glrsim.models.chain.tables import edge_weights
from glrsim.numerics.box import Box

_PAST_EDGE = 1e-9
_MOST_EDGES, _MOST_SETTINGS = 512, 16  # a start needs no more than a sample of the rates
_LONGEST_STEP = (
    0.7  # in a log rate; below 1, so that a step leaves a rate that is linear in a parameter positive
)
_CLOSE = 1e-3  # in a log rate
_MOST_STEPS = 300  # enough for a factor of 1e90
_HALVINGS = 6
_FEWEST_CHANGES = 0.5  # where nothing was seen to move


def with_natural_bounds(box: Box, is_valid: Callable[[Floats], bool]) -> Box:
    """A parameter that is plainly a rate or a probability gets the bound 0 or 1 that it lacks."""
    low, high = box.low.copy(), box.high.copy()
    for index, start in enumerate(box.start):
        for bounds, edge, way in ((low, 0.0, -1), (high, 1.0, 1)):
            on, past = (with_entry(box.start, index, x) for x in (edge, edge + way * _PAST_EDGE))
            if way * start <= way * edge < way * bounds[index] and is_valid(on) and not is_valid(past):
                bounds[index] = edge
    return replace(box, low=low, high=high)


def paced_starts(seen: ObservedChain, box: Box) -> list[Floats]:
    """Values at which the chain moves about as often as the data do, in whatever unit those count time.

    The first multiplies all the rates of the user's start by one factor. The second makes a state's moves
    equally likely and the covariates idle. Both are found through the rates, so any parametrisation serves.
    """
    space, moves, values = seen.space, seen.moves, seen.data.values
    moving = np.flatnonzero(space.source != space.target)
    exits = np.bincount(space.source[moving], minlength=len(space))
    known = (sources := seen.shown_sources) >= 0
    spans = seen.weights * moves.gaps * (~known | (exits[sources * known] > 0))
    stays = np.bincount(sources[known], spans[known], len(space))
    if not stays.any():
        return []
    changes = seen.weights @ (np.abs(values[:, seen.later] - values[:, seen.earlier]) > 0).any(0)
    pace = max(changes, _FEWEST_CHANGES) / spans.sum()
    settings = space.settings[:, _spread(space.settings.shape[1], _MOST_SETTINGS)]
    edges = moving if len(moving) <= _MOST_EDGES else moving[stays[space.source[moving]] > 0]
    edges = edges[_spread(len(edges), _MOST_EDGES)]

    def rates(theta: Floats) -> Floats:
        table = edge_weights(space, seen.parameters.at(theta), seen.parameters.wrt, settings=settings)
        return table[:, edges].reshape(len(table), -1)

    first = edge_weights(space, space.values, settings=settings)[0]
    own_pace = stays[space.source[moving]] @ first[moving].mean(1) / stays.sum()
    targets = [first[edges].ravel() * (pace / own_pace)] if own_pace else []
    targets.append(np.repeat(pace / exits[space.source[edges]], settings.shape[1]))
    with np.errstate(all="ignore"):
        return [_matched(rates, target, box) for target in targets]


def _spread(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).astype(np.int64)


def _matched(rates: Callable[[Floats], Floats], target: Floats, box: Box) -> Floats:
    """Gauss–Newton steps that bring the log rates near those of the target. `rates` gives slopes too."""

    def linearised(theta: Floats) -> tuple[Floats, Floats, float]:
        """The misses, their slopes, and the loss. A rate of 0 is raised along its tangent."""
        try:
            table = rates(theta)[:, target > 0]
        except InputError:
            return target, target, np.inf
        is_live, aim = table[0] > 0, target[target > 0]
        misses = np.log(aim) - np.log(np.maximum(table[0], np.finfo(float).tiny))
        slopes = table[1:] / np.where(is_live, table[0], aim)
        return (
            np.where(is_live, misses, 1.0),
            slopes.T,
            float(misses @ misses) if np.isfinite(slopes).all() else np.inf,
        )

    theta = box.start
    misses, slopes, loss = linearised(theta)
    for _ in range(_MOST_STEPS * bool(np.isfinite(loss))):
        scale = np.abs(slopes).max(0, initial=0)
        scale[scale == 0] = np.inf
        step = np.linalg.lstsq(slopes / scale, misses, rcond=None)[0] / scale
        if (reach := np.abs(slopes @ step).max(initial=0)) < _CLOSE:
            break
        for halving in range(_HALVINGS):
            trial = box.project(theta + step * min(1, _LONGEST_STEP / reach) / 2**halving)
            if (there := linearised(trial))[2] < loss:
                theta, (misses, slopes, loss) = trial, there
                break
        else:
            break
    return theta
