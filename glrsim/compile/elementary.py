"""Elementary functions for kernels, without branches or calls, so that the loops around them vectorise.

Numba's own are calls into the C library, one value at a time. These are within two units in the last
place, and treat zero, infinity and NaN as NumPy does.
"""

import math
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from glrsim.compile.kernels import inlined

_LN2 = math.log(2)
_LOG2_E = 1 / _LN2
_LN2_HIGH = 0.693359375  # short enough that whole multiples of it are exact
_LN2_LOW = -2.121944400546905827679e-4
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(2, 14))
_SHORT_EXP_SERIES = (1.0, 1.0, *_EXP_SERIES[:10])
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(12))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(12))
_ATANH_SERIES = tuple(2 / k for k in range(3, 27, 2))


def _reinterpret(source: Any, target: Any) -> Any:
    @intrinsic
    def cast(_context: Any, _value: Any) -> Any:
        def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.bitcast(arguments[0], context.get_value_type(target))

        return target(source), generate

    return cast


_bits = _reinterpret(numba.float64, numba.int64)
_from_bits = _reinterpret(numba.int64, numba.float64)


@inlined
def _twelve_terms(x: float, c: tuple[float, ...]) -> float:
    """A polynomial by Estrin's scheme, whose products need not wait for each other as Horner's do."""
    square = x * x
    first = (c[0] + c[1] * x) + (c[2] + c[3] * x) * square
    second = (c[4] + c[5] * x) + (c[6] + c[7] * x) * square
    third = (c[8] + c[9] * x) + (c[10] + c[11] * x) * square
    return first + (square * square) * (second + (square * square) * third)


@inlined
def exp(x: float) -> float:
    """2^n exp(r), with |r| at most log(2) / 2."""
    x = -750.0 if x < -750.0 else (710.0 if x > 710.0 else x)
    shifted = x * _LOG2_E + _ROUNDER
    whole, n = shifted - _ROUNDER, _bits(shifted) - _ROUNDER_BITS
    r = (x - whole * _LN2_HIGH) - whole * _LN2_LOW
    series = 1.0 + r * (1.0 + r * _twelve_terms(r, _EXP_SERIES))
    half = n >> 1  # 2^n in two factors, as it alone may overflow or be subnormal
    return series * _from_bits((half + 1023) << 52) * _from_bits((n - half + 1023) << 52)


@inlined
def bounded_exp(x: float) -> float:
    """In two thirds of the time, for |x| up to 700. It errs by about as much as the rounding of x does."""
    shifted = x * _LOG2_E + _ROUNDER
    series = _twelve_terms(x - (shifted - _ROUNDER) * _LN2, _SHORT_EXP_SERIES)
    return _from_bits(_bits(series) + (_bits(shifted) << 52))


@inlined
def log(x: float) -> float:
    """n log(2) + 2 atanh((m − 1) / (m + 1)), where x = 2^n m and m is within a factor √2 of 1."""
    is_tiny = x < 1e-300
    bits = _bits(x * 2.0**64 if is_tiny else x * 1.0)
    n = (bits - _SQRT_HALF_BITS) >> 52
    m = _from_bits(bits - (n << 52))
    whole = _from_bits(n + _ROUNDER_BITS) - _ROUNDER - (64.0 if is_tiny else 0.0)
    s = (m - 1.0) / (m + 1.0)
    series = s * s * _twelve_terms(s * s, _ATANH_SERIES)
    value = whole * _LN2_HIGH + (2.0 * s + (s * series + whole * _LN2_LOW))
    special = -np.inf if x == 0.0 else (np.inf if x == np.inf else np.nan)
    return value if (x > 0.0) & (x < np.inf) else special


@inlined
def log1p(x: float) -> float:
    """The second term gives back what rounding 1 + x has lost."""
    rounded = 1.0 + x
    lost = (x - (rounded - 1.0)) / rounded
    return log(rounded) + (lost if abs(x) < 0.5 else 0.0)


@inlined
def sine_and_cosine(x: float) -> tuple[float, float]:
    """For |x| up to π/2, to within 1e-15."""
    return x * _twelve_terms(x * x, _SINE_SERIES), _twelve_terms(x * x, _COSINE_SERIES)


@inlined
def power(base: float, exponent: float) -> float:
    """The C library's is a call for each value."""
    size = exp(exponent * log(abs(base)))
    odd = exponent - 2.0 * np.floor(exponent / 2.0)
    sign = 1.0 if odd == 0.0 else (-1.0 if odd == 1.0 else np.nan)
    return 1.0 if exponent == 0 else (sign * size if base < 0 else size)
