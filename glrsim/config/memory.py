"""How much memory this process may use."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from glrsim.config.environment import from_environment

GIGABYTE = 1e9
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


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
