"""Draws by the million. Without rejection they vectorise, and are several times faster than NumPy's.

They are rounded to single precision. That moves a probability by far less than any batch could show, and lets
an index of them take half the memory, which is what limits its speed.
"""

import math

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.elementary import exp, log, sine_and_cosine
from glrsim.compile.kernels import kernel
from glrsim.distributions.kernel_draws import uniform
from glrsim.distributions.standard import NORMAL, STUDENT, Standard
from glrsim.streams import Stream

ROUNDED = (NORMAL, STUDENT)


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
