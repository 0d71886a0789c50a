"""Quantiles of the Poisson, binomial and negative binomial laws, with arguments that differ between draws."""

import numpy as np

from glrsim.arrays import Floats
from glrsim.model.compilation import kernel

_NEGLIGIBLE = 1e-18  # of the largest probability
_LARGEST_MEAN = 1e12  # the search takes a step for each count within nine standard deviations


@kernel
def count_quantile(u: float, a: float, b: float) -> float:
    """Where P(k) / P(k − 1) = a + b / k. It works outwards from the mode, so nothing underflows."""
    if not (a < 1 and 0 <= a + b < _LARGEST_MEAN * (1 - a)):
        return np.nan
    mode = max(np.floor(b / (1 - a)), 0.0)
    k, mass, total = mode, 1.0, 1.0
    while mass > _NEGLIGIBLE:
        k += 1
        mass *= max(a + b / k, 0.0)
        total += mass
    last, k, mass = k - 1, mode, 1.0
    while k > 0 and mass > _NEGLIGIBLE:
        mass /= a + b / k
        total += mass
        k -= 1
    left = u * total - mass
    while left > 0 and k < last:
        k += 1
        mass *= a + b / k
        left -= mass
    return k


@kernel
def _count_quantiles(u: Floats, a: Floats, b: Floats) -> Floats:
    counts = np.empty(len(u))
    for m in range(len(u)):
        counts[m] = count_quantile(u[m], a[m], b[m])
    return counts


def count_quantiles(*arguments: Floats) -> Floats:
    """`count_quantile` for arrays that broadcast."""
    arrays = np.broadcast_arrays(*arguments)
    return _count_quantiles(*(np.array(each, dtype=float).ravel() for each in arrays)).reshape(
        arrays[0].shape
    )
