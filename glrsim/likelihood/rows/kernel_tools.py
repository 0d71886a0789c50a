"""What the kernels of rows call, so that their loops can use vector instructions."""

from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic

from glrsim.model.elementary import exp, log


@numba.njit(forceinline=True, error_model="numpy")
def power(base: float, exponent: float) -> float:
    """The C library's is a call for each value."""
    size = exp(exponent * log(abs(base)))
    odd = exponent - 2.0 * np.floor(exponent / 2.0)
    sign = 1.0 if odd == 0.0 else (-1.0 if odd == 1.0 else np.nan)
    return 1.0 if exponent == 0 else (sign * size if base < 0 else size)


@intrinsic(prefer_literal=True)
def scratch(_context: Any, size: Any) -> Any:
    """So many numbers on the stack, where the compiler knows that they overlap no array."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        return cgutils.alloca_once(builder, context.get_value_type(numba.float64), size.literal_value)

    return numba.types.CPointer(numba.float64)(size), generate
