"""Random numbers inside kernels.

Each number is a function of a key and a counter. Paths with one key therefore share their numbers
whatever the parameters, and each clock has a sequence of its own.

They are rounded to single precision. That moves a probability by far less than any batch could show, and lets
an index of them take half the memory, which is what limits its speed.
"""

import math

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.elementary import exp, log, sine_and_cosine
from glrsim.compile.kernels import kernel
from glrsim.distributions.standard import NORMAL, STUDENT, Standard
from glrsim.streams import Stream

_TINY = 1e-300
ROUNDED = (NORMAL, STUDENT)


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
def normal(key: np.uint64, counter: int) -> float:
    """Box and Muller's method. It uses two counters."""
    radius = math.sqrt(-2 * math.log(uniform(key, counter)))
    return radius * math.cos(2 * math.pi * uniform(key, counter + 1))


@kernel
def gamma(key: np.uint64, shape: float) -> float:
    """Marsaglia and Tsang's rejection method."""
    boost = uniform(key, 0) ** (1 / shape) if shape < 1 else 1.0
    d, counter = shape + (shape < 1) - 1 / 3, 1
    while True:
        z = normal(key, counter)
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and math.log(uniform(key, counter + 2)) < z * z / 2 + d * (1 - v + math.log(v)):
            return max(boost * d * v, _TINY)
        counter += 3


@kernel
def beta(key: np.uint64, a: float, b: float) -> tuple[float, float]:
    """A draw, and one minus it."""
    x, y = gamma(key, a), gamma(subkey(key, -2), b)
    return x / (x + y), y / (x + y)


@kernel
def student(key: np.uint64, df: float) -> float:
    return normal(key, np.int64(0)) * math.sqrt(df / 2 / gamma(subkey(key, -2), df / 2))


@kernel
def triangle(key: np.uint64, mode: float) -> float:
    u = uniform(key, 0)
    return math.sqrt(u * mode) if u < mode else 1 - math.sqrt((1 - u) * (1 - mode))


@kernel
def inverse_gaussian(key: np.uint64, shape: float) -> float:
    """With mean 1 (Michael, Schucany and Haas 1976)."""
    half = normal(key, np.int64(0)) ** 2 / (2 * shape)
    larger = 1 + half + math.sqrt(half * (half + 2))
    return larger if uniform(key, 2) * (1 + larger) < 1 else 1 / larger


def fill(out: Floats, standard: Standard, shape: tuple[float, ...], stream: Stream) -> None:
    if standard is NORMAL:
        pairs = out if len(out) % 2 == 0 else np.empty(len(out) + 1)
        _normals(stream.key(), pairs)
        out[:] = pairs[: len(out)]
    elif standard is STUDENT:
        _students(stream.key(), float(shape[0]), out)
    else:
        out[:] = standard.draw(stream.generator(), len(out), *shape)


@kernel
def _normals(key: np.uint64, out: Floats) -> None:
    """Box and Muller's method, from half the angle."""
    for m in range(len(out) // 2):
        radius = math.sqrt(-2 * log(uniform(key, 2 * m)))
        sine, cosine = sine_and_cosine(math.pi * (uniform(key, 2 * m + 1) - 0.5))
        out[2 * m] = np.float32(2 * radius * sine * cosine)
        out[2 * m + 1] = np.float32(radius * (1 - 2 * sine * sine))


@kernel
def _students(key: np.uint64, df: float, out: Floats) -> None:
    """One coordinate of a round t law in the plane, whose radius has P(R > r) = (1 + r² / df)^(−df / 2)."""
    for m in range(len(out)):
        power = -2 / df * log(uniform(key, 2 * m))
        growth = exp(power) - 1
        radius = math.sqrt(df * (growth if power > 1e-5 else power * (1 + power / 2)))
        draw = radius * sine_and_cosine(math.pi * (uniform(key, 2 * m + 1) - 0.5))[0]
        out[m] = np.float64(np.float32(draw)) if abs(draw) < 1e38 else draw
