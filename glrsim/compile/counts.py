"""Quantiles of the Poisson, binomial and negative binomial laws, with arguments that differ between draws."""

import math

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile import kernel_special
from glrsim.compile.kernels import kernel

_NEGLIGIBLE = 1e-18  # of the largest probability
_LARGEST_MEAN = 1e12  # the search takes a step for each count within nine standard deviations

_LEAST_LOG_START = -200.0  # of P(0), for a search upwards from 0
_MOST_FROM_ZERO = 1 - 1e-9  # of u, beyond which the rounding of P(0) would show
# Within these limits an expansion about the normal law is off by less than 1e-8 in the cdf.
_LEAST_VARIANCE, _MOST_SKEWNESS = 6e4, 0.004


@kernel
def count_quantile(u: float, a: float, b: float) -> float:
    """The u-quantile of the law on 0, 1, … with P(k) / P(k − 1) = a + b / k."""
    dispersion = 1 / (1 - a)
    mean = (a + b) * dispersion
    variance, lean = mean * dispersion, 2 * dispersion - 1
    if a < 1 and variance > _LEAST_VARIANCE and lean**2 < _MOST_SKEWNESS**2 * variance and 0 < u < 1:
        # Cornish and Fisher's expansion, with Sheppard's correction for the rounding
        z, sd = kernel_special.ndtri(u, 0), math.sqrt(variance - 1 / 12)  # type: ignore[attr-defined]
        second = (3 * lean**2 - 1) / 2 * (z**3 - 3 * z) / 24 - lean**2 * (2 * z**3 - 5 * z) / 36
        return np.floor(mean + sd * z + lean * (z * z - 1) / 6 + second / sd + 0.5)
    log_start = -b if a == 0 else (a + b) / a * math.log1p(-a)
    if not (_LEAST_LOG_START < log_start <= 0 and -1e3 < a < 0.999 and u < _MOST_FROM_ZERO):
        return count_quantile_within(u, a, b, 0.0, np.inf)
    k, mass = 0.0, math.exp(log_start)
    left = u - mass
    while left > 0 and mass > 0:
        k += 1
        mass *= a + b / k
        left -= mass
    return k


@kernel
def count_quantile_within(u: float, a: float, b: float, low: float, high: float) -> float:
    """Given a count from `low` to `high`. It works outwards from the mode, so nothing underflows."""
    if not (a < 1 and 0 <= a + b < _LARGEST_MEAN * (1 - a) and low <= high and u == u):
        return np.nan
    mode = min(max(np.floor(b / (1 - a)), low), high)
    k, mass, total = mode, 1.0, 1.0
    while mass > _NEGLIGIBLE:
        k += 1
        mass *= max(a + b / k, 0.0) if k <= high else 0.0
        total += mass
    last, k, mass = k - 1, mode, 1.0
    while k > low and mass > _NEGLIGIBLE:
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


@kernel
def _count_quantiles_within(u: Floats, a: Floats, b: Floats, low: Floats, high: Floats) -> Floats:
    counts = np.empty(len(u))
    for m in range(len(u)):
        counts[m] = count_quantile_within(u[m], a[m], b[m], low[m], high[m])
    return counts


def count_quantiles(*arguments: Floats) -> Floats:
    """Either function, by the number of its arguments, for arrays that broadcast."""
    arrays = np.broadcast_arrays(*arguments)
    quantiles = _count_quantiles if len(arrays) == 3 else _count_quantiles_within
    return quantiles(*(np.array(each, dtype=float).ravel() for each in arrays)).reshape(arrays[0].shape)
