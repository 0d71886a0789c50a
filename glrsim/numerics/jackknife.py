"""The jackknife over independent groups. Replicates hold the estimate, then one with each group left out."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.numerics.moments import Average, Moments


def leaving_each_out(sums: Floats) -> Floats:
    """From each group's sums along the first axis. A single group has only its total."""
    total = sums.sum(0, keepdims=True)
    return total if len(sums) == 1 else np.concatenate([total, total - sums])


def jackknife_error(replicates: Floats) -> Floats:
    return np.sqrt((len(replicates) - 2) * replicates[1:].var(0))


def with_error(estimate: float, error: float, count: int) -> Floats:
    """`count` replicates that have this error."""
    pattern = np.append(0.0, np.linspace(-1, 1, count - 1))
    return estimate + error * pattern / jackknife_error(pattern)


def pseudo_values(replicates: Floats) -> Floats:
    """One for each group. Their mean is the estimate, and their spread gives the jackknife's error."""
    left_out = replicates[1:]
    return replicates[0] - (len(left_out) - 1) * (left_out - left_out.mean(0))


def as_average(replicates: Floats, samples: int) -> Average:
    """Moments that give the jackknife's errors, so that parts and replications pool as any others do."""
    estimate, own = replicates[0], Moments.of(pseudo_values(replicates).T)
    is_steady = (replicates == estimate).all(0)
    m2, unknown = np.where(is_steady, 0.0, own.m2), np.full(len(estimate), np.nan)
    per_sample = m2 / own.count / (own.count - 1) * samples * (samples - 1)
    return Average(
        Moments(samples, estimate, per_sample, unknown, unknown),
        Moments(own.count, estimate, m2, own.m3, own.m4),
    )
