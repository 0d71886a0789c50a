"""A pilot run that finds how long a path with a stop is, or that it has no mean length."""

import math

import numpy as np

from glrsim.arrays import Floats
from glrsim.distributions.keyed import KeyedDraws, path_keys
from glrsim.errors import InputError
from glrsim.gradients.paths.long_walk import LongWalker
from glrsim.gradients.paths.steps import Pass
from glrsim.models.process.path import ALIVE, ENDLESS, StagedPath, mean_track
from glrsim.streams import Stream

_MOST_PATHS, _FEWEST_PATHS = 1 << 13, 16
_ROUND_STEPS = 1 << 20  # of all paths, between two doublings
_NEGLIGIBLE = 1e-4  # of the mean length: what the paths that are left would add by lasting twice as long
_JUDGED_DOUBLINGS = 8
_FLAT = 0.1  # the power of n by which P(length > n) falls, below which it has levelled off


def mean_length(path: StagedPath, values: Floats) -> float:
    """Follows P(length > n) as n doubles, far into its tail, by cloning the paths that are left.

    Raises InputError if that does not fall fast enough for a mean.
    """
    walker = LongWalker(path, Pass(values, (mean_track(path),), is_one_off=True))
    generator, repeats = Stream(0, ("pilot", "stop")).generator(), path.stages[walker.loop].repeats
    if repeats == 1:
        return float(len(path.stages) - 1)
    memory = walker.start(KeyedDraws(path_keys(generator, _MOST_PATHS))).memory
    done, mean, survival = 0, 0.0, [1.0]
    while done < min(repeats, walker.reach):
        count = min(max(done, 1), repeats - done)
        size = min(max(_ROUND_STEPS // count, _FEWEST_PATHS), _MOST_PATHS)
        clones = memory[:, np.arange(size) * memory.shape[1] // size]
        bundle = walker.bundle(KeyedDraws(path_keys(generator, size)), clones)
        left = walker.advance(bundle, bundle.everyone, done, count)
        if np.isnan(bundle.memory[path.carried.index(ALIVE)]).any():
            raise InputError(
                f"a path may never stop: within {done + count:,} steps, some overflow or become undefined "
                "without having stopped. If the model explodes, stop it at a large value too, with 'or'. If "
                "not, look for a log or root of a negative number."
            )
        mean += survival[-1] * bundle.taken / size
        survival.append(survival[-1] * len(left) / size)
        done, memory = done + count, bundle.memory[:, left]
        if survival[-1] * done < _NEGLIGIBLE * mean:
            return mean
    if repeats == ENDLESS:
        raise InputError(_no_mean(survival, done))
    return mean + survival[-1] * (repeats - done)


def _no_mean(survival: list[float], steps: int) -> str:
    share = "all" if survival[-1] == 1 else f"about {100 * survival[-1]:.2g}% of the"
    seen = f"in a pilot run, {share} paths were still going after {steps:,} steps"
    power = math.log2(survival[-1 - _JUDGED_DOUBLINGS] / survival[-1]) / _JUDGED_DOUBLINGS
    if power < _FLAT:
        cause = f"a path may never stop: {seen}"
    else:
        cause = (
            f"the mean stopping time is infinite, or too long to simulate: {seen}, and their share falls "
            f"only as steps^-{power:.1f}"
        )
    return f"{cause}. Widen the condition, or add a 'horizon' at which the paths that are left end."
