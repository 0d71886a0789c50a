"""Finds values such as -999, which stand for a missing one though nobody said so."""

import re

import numpy as np

from glrsim.arrays import Floats

_CODE = re.compile(r"-9|-?(?:99+(?:\.9+)?|9\.99+|99+[78]|7777+|8888+|1e\+[23]\d|32767|32768|9\.969\d*e\+36)")
_FEWEST_OTHERS = 5
_SHORT_CODE_RANGES = 3  # how far off a lone 99 must lie, as a long tail may well hold one
_LARGEST_SHORT_CODE = 100


def undeclared_codes(values: Floats) -> list[float]:
    """Those that are written like a code, and lie further from the other values than these spread."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    is_code = np.zeros(len(distinct), bool)
    for index in {*range(min(len(distinct), 5)), *range(max(len(distinct) - 5, 0), len(distinct))}:
        is_code[index] = bool(_CODE.fullmatch(f"{distinct[index]:.12g}"))
    if counts[~is_code].sum() < _FEWEST_OTHERS or not is_code.any():
        return []
    low, high = distinct[~is_code][[0, -1]]
    found = []
    for code, count in zip(distinct[is_code].tolist(), counts[is_code], strict=True):
        is_short = abs(code) < _LARGEST_SHORT_CODE
        reach = (high - low) * (_SHORT_CODE_RANGES if is_short and count == 1 else 1)
        is_only_negative = code < 0 <= low and (code != -9 or count > 1)
        if max(low - code, code - high) > max(reach, abs(code) / 4) or is_only_negative:
            found.append(code)
    return found
