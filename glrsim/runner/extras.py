"""The libraries that only some backends need."""

from importlib import import_module
from typing import Any

from glrsim.errors import InputError

_LIBRARIES = {"dask": "distributed", "slurm": "submitit"}


def backend_library(backend: str) -> Any:
    try:
        return import_module(_LIBRARIES[backend])
    except ImportError:
        raise InputError(
            f"--backend {backend} needs the package {_LIBRARIES[backend]}. "
            f"Install it with: pip install 'glrsim[{backend}]'"
        ) from None
