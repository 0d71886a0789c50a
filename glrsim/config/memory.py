"""How much memory this process may use."""

import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from glrsim.config.environment import from_environment

GIGABYTE = 1e9
_IF_UNKNOWN = 64 * GIGABYTE
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def memory_bytes() -> float:
    """All of it, not what is free now, so that a config is accepted or refused alike every time."""
    if given := from_environment("GLRSIM_MEMORY_GB"):
        return given * GIGABYTE
    limits = [*_machine_limits(), *_cgroup_limits()]
    return min((limit for limit in limits if limit > 0), default=_IF_UNKNOWN)


def _machine_limits() -> Iterator[int]:
    """Its memory, and what `ulimit -v` and `ulimit -d` leave of that."""
    if sys.platform != "win32":
        import resource

        with suppress(ValueError, OSError):
            yield os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            yield resource.getrlimit(kind)[0]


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
