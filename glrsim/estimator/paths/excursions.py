"""What an unusual state or draw goes on to earn, beside a usual one that gets the same random numbers."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.derive.paths.track import mean_track
from glrsim.estimator.paths.long_walk import Bundle, LongWalker
from glrsim.estimator.paths.steps import Pass
from glrsim.model.path import StagedPath
from glrsim.sampling.keyed import KeyedDraws, path_keys
from glrsim.streams import Stream

_MET = 1e-9  # of a carried value


def gains(walker: LongWalker, unusual: Bundle, usual: Bundle, most: int) -> Iterator[tuple[int, Floats]]:
    """After 1, 2, 4, … steps: their number, and how much more each unusual path earned since the last time.

    A pair is left once both have stopped or they have met. If any is apart after `most` steps, there is a
    last gain, which is NaN for those.
    """
    apart, done, carried = usual.everyone, 0, len(walker.path.carried)
    while len(apart) and done < most:
        count = min(max(done, 1), most - done)
        left = np.union1d(*(walker.advance(each, apart, done, count) for each in (unusual, usual)))
        mine, other = (each.memory[:carried, left] for each in (unusual, usual))
        have_met = np.isclose(mine, other, rtol=_MET, atol=0, equal_nan=True).all(0)
        apart, done = left[~have_met], done + count
        yield done, unusual.sums - usual.sums
        unusual.sums[:] = usual.sums[:] = 0
    if len(apart):
        unusual.sums[:, apart] = np.nan
        yield done, unusual.sums


def later_sums(path: StagedPath, values: Floats, index: int, states: Floats, most: int) -> Floats:
    """What the rest of the path earns from these carried values, which a step of stage `index` has left.

    On a long path that is the gain over the first of them, or NaN if it takes over `most` steps.
    """
    draws = KeyedDraws(path_keys(Stream(0, ("excursions",)).generator(), states.shape[1]))
    if not path.is_long:
        loops = [replace(x, repeats=min(x.repeats - index, most)) for x in path.stages[1:-1]]
        path = replace(path, stages=(path.stages[0], *(x for x in loops if x.repeats), path.stages[-1]))
    walker = LongWalker(path, Pass(values, (mean_track(path),), is_one_off=not path.is_long))
    unusual, usual = (walker.bundle(draws, x) for x in (states, np.broadcast_to(states[:, :1], states.shape)))
    if not path.is_long:
        return walker.finish(unusual)[0]
    return np.sum([gain[0] for _, gain in gains(walker, unusual, usual, min(most, walker.reach // 64))], 0)
