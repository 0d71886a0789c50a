"""A queue's derivatives and its best service rate, against plain NumPy scripts at equal error.

A script's time is scaled to glrsim's standard error, as it is proportional to the number of paths.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

import glrsim
from benchmarks.harness import Ratio, best_times

QUEUE = {
    "parameters": {"lam": 1.5, "mu": 2.5},
    "inputs": {"gap": "exponential(rate=lam)", "work": "exponential(rate=mu)"},
    "initial": 0,
    "output": "max(0, previous - gap) + work",
}
BLOCK = 8192  # paths at a time, which is the script's fastest
SEARCHES = 30  # whose spread is the script's error


def walk(lam: float, mu: float, draws: Iterator[np.ndarray], steps: int) -> np.ndarray:
    """Each path's mean time in the system, and its derivatives in both rates."""
    stay, by_lam, by_mu, sums = 0.0, 0.0, 0.0, [0.0, 0.0, 0.0]
    for _ in range(steps):
        gap, work = next(draws) / lam, next(draws) / mu
        waits = stay > gap
        stay, by_lam, by_mu = (
            (stay - gap) * waits + work,
            (by_lam + gap / lam) * waits,
            by_mu * waits - work / mu,
        )
        sums = [sums[0] + stay, sums[1] + by_lam, sums[2] + by_mu]
    return np.array(sums) / steps


def derivatives(paths: int) -> Ratio:
    def theirs() -> np.ndarray:
        generator = np.random.default_rng(1)
        draws = (generator.standard_exponential(BLOCK) for _ in range(2000 * paths))
        return np.hstack([walk(1.5, 2.5, draws, 1000) for _ in range(paths // BLOCK)])

    keys = {"horizon": 1000, "measure": {"mean": "output"}, "estimator": {"name": "auto", "samples": paths}}
    ours = partial(glrsim.run, {"task": "sensitivity", "model": QUEUE, **keys, "seed": 1}, jobs=1)
    found, values = ours().summary, theirs()
    errors = values.std(1) / np.sqrt(values.shape[1])
    own, other = best_times(ours, theirs, 2)
    other *= np.min(errors / found["std_error"]) ** 2
    agree = (abs(found["estimate"] - values.mean(1)) < 6 * errors).all()
    return Ratio(f"a queue's derivatives, {paths:,} paths of 1,000 steps", "NumPy", own, other, 2, agree)


def best_rate(steps: int) -> Ratio:
    def theirs(seed: int = 0) -> float:
        draws = np.random.default_rng(seed).standard_exponential((2 * steps, BLOCK))
        return optimize.brentq(
            lambda mu: walk(1.5, mu, iter(draws), steps)[2].mean() + mu / 5, 1.6, 10, xtol=1e-4
        )

    keys = {"horizon": steps, "minimize": "mean(output) + mu^2 / 10", "over": {"mu": {"bounds": [1.6, 10]}}}
    ours = partial(glrsim.run, {"task": "optimize", "model": QUEUE, **keys, "seed": 1}, jobs=1)
    found, ends = ours().summary.iloc[0], np.array([theirs(seed) for seed in range(SEARCHES)])
    own, other = best_times(ours, theirs, 3)
    other *= (ends.std(ddof=1) / found["std_error"]) ** 2
    agree = abs(found["estimate"] - ends.mean()) < 5 * np.hypot(
        found["std_error"], ends.std() / SEARCHES**0.5
    )
    return Ratio(f"the best service rate, {steps:,} steps", "NumPy and Brent's method", own, other, 2, agree)


def measure() -> Iterator[Ratio]:
    yield from map(derivatives, (10 * BLOCK, 100 * BLOCK))
    yield from map(best_rate, (100, 1000))
