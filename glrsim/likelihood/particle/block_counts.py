"""Counts for a whole block of particles at once, as only a search in lockstep vectorises."""

from functools import partial

import numpy as np

from glrsim.arrays import Floats
from glrsim.compile.counts import count_quantile_within
from glrsim.compile.elementary import exp, log1p
from glrsim.compile.kernels import kernel
from glrsim.likelihood.particle.pools import LANES

_LEAST_LOG_START = -200.0  # of P(0); a larger count is sought from its mode
_STEEPEST, _FLATTEST = -1e3, 0.999  # of a: beyond them P(0) loses its digits, or the tail is very long
_HIGHEST = 1 - 1e-9  # of u, beyond which the rounding of P(0) would show
_U, _A, _B, _MASS, _LEFT, _COUNT = (column * LANES for column in range(6))


@partial(kernel, allocates=False)
def count_block(work: Floats, place: int) -> None:
    """The u-quantiles of the laws with P(k) / P(k − 1) = a + b / k, written to `work` from `place` on.

    `work` starts with the columns u, a and b, and three more that this overwrites.
    """
    for m in range(LANES):
        u, a, b = work[_U + m], work[_A + m], work[_B + m]
        start = (a + b) / a * log1p(-a)
        start = -b if a == 0 else start
        is_plain = (
            (start > _LEAST_LOG_START) & (start <= 0) & (a > _STEEPEST) & (a < _FLATTEST) & (u < _HIGHEST)
        )
        mass = exp(start)
        work[_MASS + m], work[_LEFT + m] = mass if is_plain else 0.0, u - mass
        work[_COUNT + m] = 0.0 if is_plain else -1.0
    k, searching = 0.0, 1.0
    while searching:
        k, searching = k + 1, 0.0
        inverse = 1 / k
        for m in range(LANES):
            mass, left = work[_MASS + m], work[_LEFT + m]
            step = 1.0 if (left > 0) & (mass > 0) else 0.0
            mass *= step * (work[_A + m] + work[_B + m] * inverse)
            work[_MASS + m], work[_LEFT + m] = mass, left - mass
            work[_COUNT + m] += step
            searching += step
    for m in range(LANES):
        count = work[_COUNT + m]
        if count < 0:
            count = count_quantile_within(work[_U + m], work[_A + m], work[_B + m], 0.0, np.inf)
        work[place + m] = count
