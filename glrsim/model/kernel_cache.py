"""Machine code on disk, safe under concurrent writers, damaged files and a full disk.

Numba's own cache numbers its files through a shared index, so two processes can leave one signature
pointing at another's code. Here a file is named by the hash of everything that it depends on.
"""

import hashlib
import pickle
import secrets
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, compiler, serialize

from glrsim.config.environment import cache_folder

_DIGEST = hashlib.sha256().digest_size


@cache
def cache_directory() -> Path | None:
    """GLRSIM_CACHE or the user's cache folder; None where it cannot be written."""
    folder = cache_folder()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


@cache
def _package_digest() -> str:
    """Of all modules, as a kernel's code holds the constants and the kernels that it uses from others."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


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
        versions = (_package_digest(), numba.__version__, sys.version, codegen.magic_tuple())
        return self.folder / f"{hashlib.sha256(repr((names, versions)).encode()).hexdigest()[:40]}.kernel"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            stored = self._path(sig, target_context.codegen()).read_bytes()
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
        draft = path.with_suffix(f".{secrets.token_hex(4)}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
