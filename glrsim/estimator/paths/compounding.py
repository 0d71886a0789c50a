"""Finds a mean that many ordinary steps make infinite, as in y ← a y + 1 with E[a] ≥ 1 (Kesten 1973).

Typical paths shrink or stop, and only rare runs of luck grow. So paths are cloned in proportion to how much
their reward grows, and the mean number of clones is the factor by which a step multiplies the mean reward.
"""

import numpy as np

from glrsim.arrays import Floats
from glrsim.derive.paths.track import mean_track
from glrsim.estimator.paths.long_walk import LongWalker
from glrsim.estimator.paths.pilot import long_states
from glrsim.estimator.paths.steps import Pass
from glrsim.model.path import StagedPath
from glrsim.model.process import standardised
from glrsim.sampling.keyed import KeyedDraws, path_keys
from glrsim.streams import Stream

_PATHS, _FIRST_STEPS, _MOST_STEPS = 1 << 11, 16, 1 << 12
_LEAST_RATE = 0.01  # of the log reward in a step: clones that rise more slowly are not running away
_RUNAWAY = 50.0  # the rise in the log reward beyond which no bound is to come
_EARNED = 1e-3  # of the size that the clones were chosen for: a stop may pay far less than that
_DOUBT = 3  # standard errors


def compounds_without_bound(path: StagedPath, values: Floats) -> bool:
    """For a path with no horizon: whether its late steps add as much to the mean as its earlier ones."""
    walker = LongWalker(path, Pass(values, (mean_track(path),), is_one_off=not path.window))
    generator, last = Stream(0, ("compounding",)).generator(), path.stages[-1]
    reward, alike = standardised(last.reward, last.inputs), KeyedDraws(path_keys(generator, 1).repeat(_PATHS))
    bundle = walker.bundle(KeyedDraws(path_keys(generator, _PATHS)), long_states(walker, generator, _PATHS))

    def rewards() -> Floats:
        return np.abs(
            np.nan_to_num(
                walker.evaluate([reward], walker.bundle(alike, bundle.memory))[0], posinf=0, neginf=0
            )
        )

    usual = np.median(rewards()) or 1.0
    sizes, done = usual + rewards(), 0
    while done < _MOST_STEPS:
        before, count, factors, earned = np.log(sizes).mean(), max(done, _FIRST_STEPS), [], 0.0
        for step in range(done, done + count):
            left = walker.advance(bundle, bundle.everyone, step, 1)
            earned += np.nanmean(np.abs(bundle.sums[0]) / sizes) / count
            weights = (new := usual + rewards())[left] / sizes[left]
            if not 0 < (total := weights.sum()) < np.inf:
                return False
            factors.append(np.log(total / _PATHS))
            cloned = generator.choice(left, _PATHS, p=weights / total)
            bundle, sizes = walker.bundle(bundle.draws, bundle.memory[:, cloned]), new[cloned]
        if done and np.log(sizes / usual).mean() > _RUNAWAY:
            return earned > _EARNED and bool(np.mean(factors) > -_DOUBT * np.std(factors) / count**0.5)
        if np.log(sizes).mean() - before < _LEAST_RATE * count:
            break
        done += count
    return False
