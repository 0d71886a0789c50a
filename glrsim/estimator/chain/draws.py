"""Random numbers and durations inside kernels.

Each number is a function of a key and a counter. ChainPaths with one key therefore share their numbers
whatever the parameters, and each clock has a sequence of its own.
"""

import math

import numpy as np

from glrsim.model.chain.definition import CLOCK_FAMILIES
from glrsim.model.compilation import kernel

CONSTANT, EXPONENTIAL, UNIFORM, LOGNORMAL, GAMMA, WEIBULL, BETA = range(len(CLOCK_FAMILIES))

_TINY = 1e-300


@kernel
def subkey(key: np.uint64, counter: int) -> np.uint64:
    """SplitMix64."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def uniform(key: np.uint64, counter: int) -> float:
    """Strictly between 0 and 1."""
    return np.int64((subkey(key, counter) >> np.uint64(11)) | np.uint64(1)) * 2.0**-53  # type: ignore[return-value]


@kernel
def _normal(key: np.uint64, counter: int) -> float:
    radius = math.sqrt(-2 * math.log(uniform(key, counter)))
    return radius * math.cos(2 * math.pi * uniform(key, counter + 1))


@kernel
def _gamma(key: np.uint64, shape: float) -> float:
    """Marsaglia and Tsang's rejection method."""
    boost = uniform(key, 0) ** (1 / shape) if shape < 1 else 1.0
    d, counter = shape + (shape < 1) - 1 / 3, 1
    while True:
        z = _normal(key, counter)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(key, counter + 2)) < z * z / 2 + d * (1 - v + math.log(v)):
            return max(boost * d * v, _TINY)
        counter += 3


@kernel
def duration(key: np.uint64, family: int, a: float, b: float) -> tuple[float, float, float]:
    """A draw from the law with arguments a and b, then the logarithms of x and, for a beta, of 1 − x."""
    if family == CONSTANT:
        return a, 0.0, 0.0
    if family == EXPONENTIAL:
        return -math.log(uniform(key, 0)) / a, 0.0, 0.0
    if family == UNIFORM:
        return a + (b - a) * uniform(key, 0), 0.0, 0.0
    if family == LOGNORMAL:
        log_x = a + b * _normal(key, np.int64(0))
        return math.exp(log_x), log_x, 0.0
    if family == WEIBULL:
        log_x = math.log(b) + math.log(-math.log(uniform(key, 0))) / a
        return math.exp(log_x), log_x, 0.0
    x = _gamma(key, a)
    if family == GAMMA:
        return x / b, math.log(x / b), 0.0
    y = _gamma(subkey(key, -2), b)
    return x / (x + y), math.log(x / (x + y)), math.log(y / (x + y))


@kernel
def log_kernel(
    family: int, x: float, log_x: float, log_rest: float, a: float, b: float
) -> tuple[float, float, float]:
    """log f(x; a, b) and its slopes in a and b, without the terms of `normalisers`, which are free of x."""
    if family == EXPONENTIAL:
        return -a * x, -x, 0.0
    if family == LOGNORMAL:
        z = (log_x - a) / b
        return -z * z / 2, z / b, z * z / b
    if family == GAMMA:
        return a * log_x - b * x, log_x, -x
    if family == WEIBULL:
        scaled = log_x - math.log(b)
        w = math.exp(a * scaled)
        return a * scaled - w, scaled * (1 - w), a * (w - 1) / b
    if family == BETA:
        return a * log_x + b * log_rest, log_x, log_rest
    return 0.0, 0.0, 0.0


def normalisers(family: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(..., 3): the rest of log f and of its two slopes, up to terms free of the arguments."""
    from scipy.special import betaln, digamma, gammaln

    zero = np.zeros_like(a)
    with np.errstate(all="ignore"):
        by_family = {
            EXPONENTIAL: (np.log(a), 1 / a, zero),
            LOGNORMAL: (-np.log(b), zero, -1 / b),
            GAMMA: (a * np.log(b) - gammaln(a), np.log(b) - digamma(a), a / b),
            WEIBULL: (np.log(a), 1 / a, zero),
            BETA: (-betaln(a, b), digamma(a + b) - digamma(a), digamma(a + b) - digamma(b)),
        }
    terms = np.zeros((*a.shape, 3))
    for code, parts in by_family.items():
        terms[family == code] = np.stack(parts, axis=-1)[family == code]
    return terms
