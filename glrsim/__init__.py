"""Gradient estimators and simulated maximum likelihood for stochastic models written in YAML.

The names in `__all__` are the public interface; every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from glrsim.errors import GlrsimError, GlrsimWarning, InputError, NotApplicableError, RunError
from glrsim.garbage import collecting_rarely

if TYPE_CHECKING:
    from glrsim.api.comparing import compare
    from glrsim.api.fitting import fit, posterior
    from glrsim.api.optimizing import optimize
    from glrsim.api.plotting import plot
    from glrsim.api.reproducing import reproduce
    from glrsim.api.result import Result
    from glrsim.api.running import explain, load, run, status
    from glrsim.report.comparison import Comparison
    from glrsim.store.status import Status

__all__ = [
    "Comparison",
    "GlrsimError",
    "GlrsimWarning",
    "InputError",
    "NotApplicableError",
    "Result",
    "RunError",
    "Status",
    "compare",
    "explain",
    "fit",
    "load",
    "optimize",
    "plot",
    "posterior",
    "reproduce",
    "run",
    "status",
]

# Loaded on first use, so that `glrsim --help` imports no numerical library.
_HOMES = {
    "compare": "api.comparing",
    "Comparison": "report.comparison",
    **dict.fromkeys(("fit", "posterior"), "api.fitting"),
    "optimize": "api.optimizing",
    "plot": "api.plotting",
    "reproduce": "api.reproducing",
    "Result": "api.result",
    "Status": "store.status",
    **dict.fromkeys(("explain", "load", "run", "status"), "api.running"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'glrsim' has no attribute '{name}'")
    with collecting_rarely():
        return getattr(import_module(f"glrsim.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
