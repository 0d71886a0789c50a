"""Compiles kernels with Numba, and keeps them on disk under the hash of their source."""

import hashlib
import importlib.util
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from platformdirs import user_cache_path

# Enough freedom to vectorise sums, and none that assumes away NaN or infinity.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
_HEADER = """import math
import numpy as np
from glrsim.model.compilation import kernel, select
from glrsim.model.elementary import exp, log
"""


@cache
def cache_directory() -> Path | None:
    """GLRSIM_CACHE or the user's cache folder; None where it cannot be written."""
    folder = Path(os.environ.get("GLRSIM_CACHE") or user_cache_path("glrsim"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def kernel(function: Callable[..., Any]) -> Any:
    """Decorator: compile on first use, and cache the machine code if there is somewhere to put it."""
    folder = cache_directory()
    if folder is None or not Path(function.__code__.co_filename).is_file():
        return numba.njit(**_OPTIONS)(function)
    # Numba settles on a function's folder when it is decorated, so other libraries keep theirs.
    original, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder / "machine")
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = original


@numba.njit(inline="always")
def select(surface: float, above: float, below: float) -> float:
    return above if surface > 0 else (below if surface <= 0 else np.nan)


@cache
def compiled(source: str) -> ModuleType:
    """The module that `source` defines. It may use the names that _HEADER imports."""
    text = _HEADER + source
    digest = hashlib.sha256(text.encode() + _support_code()).hexdigest()
    name = f"glrsim_kernel_{digest[:32]}"
    path = _stored(name, text)
    spec = importlib.util.spec_from_file_location(name, path) if path else None
    module = sys.modules[name] = importlib.util.module_from_spec(spec) if spec else ModuleType(name)
    exec(compile(text, str(path or "<kernel>"), "exec"), module.__dict__)
    return module


@cache
def _support_code() -> bytes:
    """Numba would not notice a change in what a kernel calls."""
    return Path(__file__).read_bytes() + Path(__file__).with_name("elementary.py").read_bytes()


def _stored(name: str, text: str) -> Path | None:
    """Numba caches only functions that have a file, and ties the cache to that file's date."""
    folder = cache_directory()
    if folder is None:
        return None
    path = folder / f"{name}.py"
    try:
        if not path.exists():
            with tempfile.NamedTemporaryFile("w", dir=folder, delete=False, encoding="utf-8") as draft:
                draft.write(text)
            os.utime(draft.name, (1e9, 1e9))  # writers that race leave the same date
            Path(draft.name).replace(path)
    except OSError:
        return None
    return path


def indented(lines: list[str], levels: int) -> str:
    """Lines for a place `levels` deep in a source template, whose own line is already indented."""
    return f"\n{'    ' * levels}".join(lines) or "pass"
