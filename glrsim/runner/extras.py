"""The libraries that only some features need."""

from importlib import import_module
from typing import Any

from glrsim.errors import InputError

_LIBRARIES = {"dask": "distributed", "slurm": "submitit", "arviz": "arviz"}


def extra_library(extra: str, user: str) -> Any:
    try:
        return import_module(_LIBRARIES[extra])
    except ImportError:
        raise InputError(
            f"{user} needs the package {_LIBRARIES[extra]}. Install it with: pip install {_LIBRARIES[extra]}"
        ) from None


def backend_library(backend: str) -> Any:
    return extra_library(backend, f"--backend {backend}")
