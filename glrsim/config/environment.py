"""What the user's environment variables set."""

import os
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

from glrsim.errors import InputError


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
