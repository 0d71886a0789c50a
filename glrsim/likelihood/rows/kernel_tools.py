"""What the kernels of rows call, so that their loops can use vector instructions."""

import numba
import numpy as np

from glrsim.compile.elementary import exp, log


@numba.njit(forceinline=True, error_model="numpy")
def power(base: float, exponent: float) -> float:
    """The C library's is a call for each value."""
    size = exp(exponent * log(abs(base)))
    odd = exponent - 2.0 * np.floor(exponent / 2.0)
    sign = 1.0 if odd == 0.0 else (-1.0 if odd == 1.0 else np.nan)
    return 1.0 if exponent == 0 else (sign * size if base < 0 else size)
