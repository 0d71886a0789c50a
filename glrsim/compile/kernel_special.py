"""SciPy's special functions inside kernels.

A kernel calls each by a symbol's name, which keeps it fit for the cache. The last argument is a flag of
Cython's, and is always 0.
"""

import ctypes
import math
from typing import Any

import numba
from llvmlite import binding
from numba.extending import get_cython_function_address
from scipy.special import cython_special

_ARGUMENTS = {
    **dict.fromkeys(["erfcx", "expm1", "log_ndtr", "ndtr", "ndtri", "ndtri_exp", "psi"], 1),
    **dict.fromkeys(["gammainc", "gammaincc", "gammaincinv", "gammainccinv", "stdtr", "stdtrit"], 2),
    **dict.fromkeys(["betainc", "betaincc", "betaincinv", "betainccinv"], 3),
}
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730)
_ASYMPTOTIC = 20.0  # from here on those six terms give all the digits
_signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))


def _linked(name: str, count: int) -> Any:
    """Of a function's variants for several types, the one for doubles."""
    wanted = f"double ({'double, ' * count}int".encode()
    variants = (name, *(f"__pyx_fuse_{k}{name}" for k in range(3)))
    exported = cython_special.__pyx_capi__
    variant = next(x for x in variants if x in exported and _signature(exported[x]).startswith(wanted))
    binding.add_symbol(f"glrsim_{name}", get_cython_function_address(cython_special.__name__, variant))
    return numba.types.ExternalFunction(f"glrsim_{name}", numba.float64(*[numba.float64] * count, numba.intc))


globals().update({name: _linked(name, count) for name, count in _ARGUMENTS.items()})


@numba.njit(error_model="numpy")
def polygamma(n: float, x: float) -> float:
    """For n ≥ 1, by its recurrence and its asymptotic series."""
    if not x > -1e6:
        return math.nan
    total = 0.0
    while x < _ASYMPTOTIC:
        total += x ** -(n + 1)
        x += 1
    term = (n + 1) / 2 * x ** -(n + 2)
    total += x**-n / n + x ** -(n + 1) / 2
    for k, number in enumerate(_BERNOULLI):
        total += number * term
        term *= (n + 2 * k + 2) * (n + 2 * k + 3) / ((2 * k + 3) * (2 * k + 4) * x * x)
    return (1 if n % 2 else -1) * math.gamma(n + 1) * total
