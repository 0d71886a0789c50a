"""What unusual states and draws go on to earn on a long path.

Typical paths shrink or stop, and only rare runs of luck grow. So paths are cloned in proportion to how much
their reward grows, and the mean number of clones is the factor by which a step multiplies the mean reward.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from glrsim.arrays import Floats
from glrsim.distributions.inputs import standardised
from glrsim.distributions.keyed import KeyedDraws, path_keys
from glrsim.gradients.paths.long_walk import Bundle, LongWalker
from glrsim.gradients.paths.pilot import long_states
from glrsim.gradients.paths.steps import Pass
from glrsim.models.process.path import StagedPath, mean_track
from glrsim.streams import Stream

_MET = 1e-9  # of a carried value
_CLONES, _FIRST_STEPS, _MOST_CLONED_STEPS = 1 << 11, 16, 1 << 12
_LEAST_RATE = 0.01  # of the log reward in a step: clones that rise more slowly are not running away
_RUNAWAY = 50.0  # the rise in the log reward beyond which no bound is to come
_EARNED = 1e-3  # of the size that the clones were chosen for: a stop may pay far less than that
_DOUBT = 3  # standard errors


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


def compounds_without_bound(path: StagedPath, values: Floats) -> bool:
    """For a path with no horizon: whether its late steps add as much to the mean as its earlier ones."""
    walker = LongWalker(path, Pass(values, (mean_track(path),), is_one_off=not path.window))
    generator, last = Stream(0, ("compounding",)).generator(), path.stages[-1]
    reward, alike = (
        standardised(last.reward, last.inputs),
        KeyedDraws(path_keys(generator, 1).repeat(_CLONES)),
    )
    bundle = walker.bundle(KeyedDraws(path_keys(generator, _CLONES)), long_states(walker, generator, _CLONES))

    def rewards() -> Floats:
        return np.abs(
            np.nan_to_num(
                walker.evaluate([reward], walker.bundle(alike, bundle.memory))[0], posinf=0, neginf=0
            )
        )

    usual = np.median(rewards()) or 1.0
    sizes, done = usual + rewards(), 0
    while done < _MOST_CLONED_STEPS:
        before, count, factors, earned = np.log(sizes).mean(), max(done, _FIRST_STEPS), [], 0.0
        for step in range(done, done + count):
            left = walker.advance(bundle, bundle.everyone, step, 1)
            earned += np.nanmean(np.abs(bundle.sums[0]) / sizes) / count
            weights = (new := usual + rewards())[left] / sizes[left]
            if not 0 < (total := weights.sum()) < np.inf:
                return False
            factors.append(np.log(total / _CLONES))
            cloned = generator.choice(left, _CLONES, p=weights / total)
            bundle, sizes = walker.bundle(bundle.draws, bundle.memory[:, cloned]), new[cloned]
        if done and np.log(sizes / usual).mean() > _RUNAWAY:
            return earned > _EARNED and bool(np.mean(factors) > -_DOUBT * np.std(factors) / count**0.5)
        if np.log(sizes).mean() - before < _LEAST_RATE * count:
            break
        done += count
    return False
