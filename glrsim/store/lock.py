"""Keeps two glrsim processes out of one run directory, also where the file system has no `flock`."""

import errno
import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import BaseFileLock, FileLock, SoftFileLease, Timeout

from glrsim.errors import InputError
from glrsim.store.files import cannot_write

LOCK = ".glrsim.lock"
LEASE = ".glrsim.lease"
_WAIT_SECONDS = 1  # `glrsim status` holds the lock for an instant
_LEASE_SECONDS = 30  # without renewal, after which a holder on another machine counts as dead
_NO_FLOCK = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """A killed run needs no cleaning up: the system releases its lock, and its lease lapses."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = _lock_of(folder)
            stack.enter_context(lock.acquire(_WAIT_SECONDS + _LEASE_SECONDS * _is_held_elsewhere(lock)))
        except Timeout:
            raise InputError(
                f"another glrsim is running in {folder}. Wait for it (`glrsim status {folder}` "
                "shows its progress), or choose another --out."
            ) from None
        except OSError as error:
            raise cannot_write(folder, error) from None
        yield


def is_locked(folder: Path) -> bool:
    """Whether a process is at work there."""
    try:
        if not os.path.lexists(folder / LOCK):
            return False
        if _is_held_elsewhere(lock := _lock_of(folder)):
            return time.time() - (folder / LEASE).stat().st_mtime < _LEASE_SECONDS
        with lock.acquire(timeout=0):
            return False
    except Timeout:
        return True
    except OSError:  # as for a user who may only read the directory
        return False


def _lock_of(folder: Path) -> BaseFileLock:
    if _has_flock(folder / LOCK):
        return FileLock(folder / LOCK)
    return SoftFileLease(folder / LEASE, lease_duration=_LEASE_SECONDS)


def _has_flock(path: Path) -> bool:
    """Asked here, as filelock would fall back to a marker that a killed run leaves for ever."""
    if sys.platform == "win32":
        return True
    import fcntl

    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in _NO_FLOCK
    finally:
        os.close(descriptor)
    return True


def _is_held_elsewhere(lock: BaseFileLock) -> bool:
    """Only time can tell whether a process on another machine lives."""
    owner = lock.owner if isinstance(lock, SoftFileLease) else None
    return owner is not None and owner.hostname != socket.gethostname()
