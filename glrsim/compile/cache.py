"""Machine code on disk, safe under concurrent writers, damaged files and a full disk.

Numba's own cache numbers its files through a shared index, so two processes can leave one signature
pointing at another's code. Here a file is named by the hash of everything that it depends on.
"""

import hashlib
import os
import pickle
import secrets
import stat
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from glrsim.limits import cache_folder
from glrsim.source import source_digest

MOST_BYTES = 256_000_000
_DIGEST = hashlib.sha256().digest_size
_NAME_LENGTH = 40
_USER = os.geteuid() if hasattr(os, "geteuid") else None  # Windows has no such owners and modes


@cache
def cache_directory() -> Path | None:
    """GLRSIM_CACHE or the user's cache folder, or a private one in it if it is shared; else None."""
    given = cache_folder()
    for folder in (given, given / f"user-{_USER}"):
        with suppress(OSError):
            folder.mkdir(0o700, parents=True, exist_ok=True)
            if _is_private(folder.stat()):
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None


def _is_private(status: os.stat_result) -> bool:
    """Loading a kernel runs its code, so nobody else may have been able to write it."""
    return _USER is None or (status.st_uid == _USER and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH))


def _evict(folder: Path) -> None:
    """Deletes the least recently used kernels beyond the limit."""
    files, total = [], 0
    for path in folder.glob("[0-9a-f]" * _NAME_LENGTH + "*.kernel"):
        with suppress(FileNotFoundError):  # another process is evicting too
            files.append((path.stat(), path))
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        if (total := total + status.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


class KernelCache(caching.NullCache):
    """Stands in for a Numba dispatcher's cache. A generated module's name must hold its source's hash."""

    def __init__(self, function: Callable[..., Any], folder: Path) -> None:
        self.function, self.folder = function, folder

    def _path(self, signature: Any, codegen: Any) -> Path:
        function = self.function
        # A kernel that it calls may be a generated one, whose source is in no file.
        callees = [
            getattr(function.__globals__.get(name), "__module__", None) for name in function.__code__.co_names
        ]
        names = (function.__module__, function.__qualname__, str(signature), callees)
        # All of the source counts, as a kernel holds the constants and kernels of other modules.
        versions = (source_digest(), numba.__version__, sys.version, codegen.magic_tuple())
        name = hashlib.sha256(repr((names, versions)).encode()).hexdigest()[:_NAME_LENGTH]
        return self.folder / f"{name}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        path = self._path(sig, target_context.codegen())
        try:
            with path.open("rb") as file:
                stored = file.read() if _is_private(os.fstat(file.fileno())) else b""
            os.utime(path)  # for the order of eviction
        except OSError:
            return None
        if hashlib.sha256(stored[_DIGEST:]).digest() != stored[:_DIGEST]:
            return None
        target_context.refresh()
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(stored[_DIGEST:]))

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # addresses in this process
            return
        path, payload = self._path(sig, cres.codegen), serialize.dumps(cres._reduce())
        draft = path.with_suffix(f".{secrets.token_hex(4)}.kernel")
        with suppress(OSError):
            try:
                draft.touch(0o600)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            _evict(self.folder)
