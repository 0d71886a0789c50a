"""What a run may use of the machine, checked before any of it is computed."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
from platformdirs import user_cache_path

from glrsim.errors import InputError, Key

GIGABYTE = 1e9
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")
MAX_UNITS = 1_000_000


def cache_folder() -> Path:
    return Path(os.environ.get("GLRSIM_CACHE") or user_cache_path("glrsim"))


def from_environment(name: str) -> float | None:
    """A limit that the user has set."""
    if not (text := os.environ.get(name)):
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise InputError(f"expected a number above 0, not {text!r}.", place=name)


def memory_bytes() -> float:
    """All of it, not what is free now, so that a config is accepted or refused alike every time."""
    if given := from_environment("GLRSIM_MEMORY_GB"):
        return given * GIGABYTE
    kinds = [getattr(psutil, name) for name in ("RLIMIT_AS", "RLIMIT_DATA") if hasattr(psutil, name)]
    ulimits = [psutil.Process().rlimit(kind)[0] for kind in kinds]
    return min(limit for limit in (psutil.virtual_memory().total, *ulimits, *_cgroup_limits()) if limit > 0)


def _cgroup_limits() -> Iterator[int]:
    """Of this process's group and all above it. Slurm limits the job, whose steps are groups within."""
    own = {"": "/", "memory": "/"}  # by controller; version 2 names none
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIPS.read_text(encoding="utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), group)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        path = PurePosixPath(own[controller].lstrip("/"))
        for folder in (path, *path.parents):
            with suppress(OSError, ValueError):  # which "max" raises
                yield int((_CGROUPS / controller / folder / name).read_text(encoding="ascii"))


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
