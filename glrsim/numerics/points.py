"""Points at which to evaluate an integrand over the inputs, in independent groups."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import special

from glrsim.arrays import Floats, Ints
from glrsim.streams import Stream

Sampler = Literal["sobol", "random", "grid"]

_GRID_REACH = 8.5
_NET_BITS = 30
_MOST_SCORE = 37.0  # beyond it a normal tail probability underflows


@dataclass(frozen=True)
class Points:
    """Weighted points, whose mean in each group is an unbiased estimate."""

    scores: Floats  # (dimensions, groups, n): each input is its quantile at Φ(score)
    log_weight: Floats  # (groups, n)


def group_size(samples: int, groups: int, sampler: Sampler) -> int:
    """Sobol points are balanced only in powers of two, so their count is rounded up to one."""
    size = max(1, math.ceil(samples / groups))
    return size if sampler == "random" else 1 << (size - 1).bit_length()


def sobol_points(dimensions: int, size: int, stream: Stream) -> Floats:
    """(dimensions, size): one scrambled net, strictly inside the unit cube."""
    if dimensions == 1:
        # One random point in each interval is what scrambling makes of it, and spares SciPy's slow import.
        offsets = (stream.generator().integers(2**20, size=(1, size)) + 0.5) / 2**20
        return (np.arange(size) + offsets) / size
    from scipy.stats import qmc

    return qmc.Sobol(dimensions, rng=stream.generator()).random(size).T + 2.0**-31


def shifted_nets(dimensions: int, size: int, groups: int, stream: Stream) -> Floats:
    """(groups × size, dimensions): one net under digital shifts, which cost far less than scrambles."""
    shifts = stream.generator().integers(2**_NET_BITS, size=(groups, 1, dimensions))
    return (
        (_net(dimensions, 1 << (size - 1).bit_length())[:size] ^ shifts).reshape(-1, dimensions) + 0.5
    ) / 2**_NET_BITS


@lru_cache(maxsize=16)
def _net(dimensions: int, size: int) -> Ints:
    return (sobol_points(dimensions, size, Stream(0, ("net",))).T * 2**_NET_BITS).astype(np.int64)


def make_points(dimensions: int, samples: int, groups: int, sampler: Sampler, stream: Stream) -> Points:
    """At least `samples` of them in all."""
    if not dimensions:
        return Points(np.zeros((0, 1, 1)), np.zeros((1, 1)))
    size = group_size(samples, groups, sampler)
    streams = [stream.child(group) for group in range(groups)]
    if sampler == "random":
        scores = np.stack([each.generator().standard_normal((dimensions, size)) for each in streams], axis=1)
        return Points(scores, np.zeros((groups, size)))
    if sampler == "grid":
        return _shifted_grids(dimensions, size, streams)
    # Spreading the points wider than the inputs reaches the tails that outlying rows depend on. It also
    # flattens the integrand at the cube's faces, which speeds up Sobol's convergence. Each group has its
    # own spread: else all could put as many points before a jump, and agree on the same wrong answer.
    spread = 1 + stream.generator().uniform(0.8, 1.2, (groups, 1)) / dimensions
    narrow = special.ndtri(np.stack([sobol_points(dimensions, size, each) for each in streams], axis=1))
    log_weight = dimensions * np.log(spread) - (spread**2 - 1) / 2 * np.square(narrow).sum(0)
    return Points(np.clip(spread * narrow, -_MOST_SCORE, _MOST_SCORE), log_weight)


def _shifted_grids(dimensions: int, size: int, streams: list[Stream]) -> Points:
    """The trapezoid rule in normal scores. A random shift per group shows its error."""
    side = math.ceil(size ** (1 / dimensions))
    nodes = np.indices((side,) * dimensions).reshape(dimensions, 1, -1)
    shifts = np.stack([each.generator().random(dimensions) for each in streams], axis=1)
    scores = (2 * (nodes + shifts[:, :, None]) / side - 1) * _GRID_REACH
    log_volume = dimensions * math.log(2 * _GRID_REACH / math.sqrt(2 * math.pi))
    return Points(scores, log_volume - np.square(scores).sum(0) / 2)


def systematic(weights: Floats, count: int, shift: float) -> Ints:
    """Indices drawn in proportion to the weights, by one comb whose teeth are 1/count apart."""
    edges = np.cumsum(weights)
    ends = np.minimum((edges / edges[-1] * count + shift).astype(int), count)
    return np.bincount(ends, minlength=count)[:count].cumsum()
