"""Tells a network's file system, whose answers may be out of date, from a local one."""

from pathlib import Path

_MOUNTS = Path("/proc/self/mounts")
_ON_NETWORK = (
    "nfs",
    "lustre",
    "gpfs",
    "beegfs",
    "panfs",
    "ceph",
    "cifs",
    "smb",
    "afs",
    "wekafs",
    "dvs",
    "fuse.",
)


def is_on_network(folder: Path) -> bool:
    """`folder` has no links in it. Where the system does not say, it may be."""
    try:
        lines = _MOUNTS.read_text(encoding="utf-8", errors="replace").splitlines()
    except OSError:
        return True
    kinds = {Path(point.replace("\\040", " ")): kind for _, point, kind, *_ in map(str.split, lines)}
    return next((kinds[each] for each in (folder, *folder.parents) if each in kinds), "").startswith(
        _ON_NETWORK
    )
