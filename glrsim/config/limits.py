"""Limits on the size of a run, checked before any of it is computed."""

import math

from glrsim.config.memory import GIGABYTE, memory_bytes
from glrsim.errors import InputError, Key

MAX_UNITS = 1_000_000


def require_memory(needed_bytes: float, what: str, remedy: str, key: Key = ()) -> None:
    """`needed_bytes` should be a low estimate, so that only hopeless work is refused."""
    if needed_bytes > (available := memory_bytes()):
        raise InputError(
            f"{what} need at least {_gigabytes(needed_bytes)} of memory, and there are "
            f"{_gigabytes(available)}. {remedy} If larger machines do the work, set GLRSIM_MEMORY_GB.",
            key,
        )


def _gigabytes(size: float) -> str:
    return f"{math.ceil(size / GIGABYTE):,} GB" if size > 10 * GIGABYTE else f"{size / GIGABYTE:.2g} GB"


def require_listable(units: int) -> None:
    if units > MAX_UNITS:
        raise InputError(
            f"sweep cells × estimators × replications × parts make at least {units:,} units of work, over "
            f"the limit of {MAX_UNITS:,}. Lower 'replications' or 'samples', or split the run.",
            ("replications",),
        )
