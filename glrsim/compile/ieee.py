"""NumPy's arithmetic inside kernels, out of the reach of their fast-math flags."""

from typing import Any

import numba
import numpy as np

from glrsim.compile.machine import fenced
from glrsim.symbolic.arithmetic import UFUNCS

_strict = numba.njit(
    forceinline=True, error_model="numpy", fastmath=False, no_cpython_wrapper=True, no_cfunc_wrapper=True
)


def _compiled(ufunc: np.ufunc) -> Any:
    return _strict((lambda x: fenced(ufunc(x))) if ufunc.nin == 1 else (lambda x, y: fenced(ufunc(x, y))))


globals().update({ufunc.__name__: _compiled(ufunc) for ufunc in UFUNCS})
