"""Limits on the size of a run, checked before any of it is computed."""

import math
import os
from contextlib import suppress
from pathlib import Path

from glrsim.config.environment import from_environment
from glrsim.errors import InputError, Key

MAX_UNITS = 1_000_000
_GIGABYTE = 1e9
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_bytes() -> float:
    """All of it, not what is free now, so that a config is accepted or refused alike every time."""
    if given := from_environment("GLRSIM_MEMORY_GB"):
        return given * _GIGABYTE
    limits = []
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text(encoding="ascii")))
    return min((limit for limit in limits if limit > 0), default=64 * _GIGABYTE)


def require_memory(needed_bytes: float, what: str, remedy: str, key: Key = ()) -> None:
    """`needed_bytes` should be a low estimate, so that only hopeless work is refused."""
    if needed_bytes > (available := memory_bytes()):
        raise InputError(
            f"{what} need at least {_gigabytes(needed_bytes)} of memory, and there are "
            f"{_gigabytes(available)}. {remedy} If larger machines do the work, set GLRSIM_MEMORY_GB.",
            key,
        )


def _gigabytes(size: float) -> str:
    return f"{math.ceil(size / _GIGABYTE):,} GB" if size > 10 * _GIGABYTE else f"{size / _GIGABYTE:.2g} GB"


def require_listable(units: int) -> None:
    if units > MAX_UNITS:
        raise InputError(
            f"sweep cells × estimators × replications × parts make at least {units:,} units of work, over "
            f"the limit of {MAX_UNITS:,}. Lower 'replications' or 'samples', or split the run.",
            ("replications",),
        )
