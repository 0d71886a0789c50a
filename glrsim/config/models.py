"""The `model` key: a built-in's name, a built-in with other parameter values, or a full definition."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Any

from glrsim.config.document import load_config
from glrsim.errors import InputError, suggest
from glrsim.symbolic.elements import vector_name

BUILTINS = Path(__file__).parent / "builtins"


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTINS.glob("*.yaml"))


@cache
def _builtin_config(name: str) -> dict[str, Any]:
    return load_config(BUILTINS / f"{name}.yaml").data


def builtin_file(name: str) -> Path:
    """A built-in is a whole commented config, which also serves as its starter file."""
    if name not in builtin_names():
        raise InputError(f"unknown model '{name}'. {suggest(name, builtin_names())}")
    return BUILTINS / f"{name}.yaml"


def builtin_model(name: str) -> dict[str, Any]:
    return {"name": name, **deepcopy(_builtin_config(builtin_file(name).stem)["model"])}


def expand_model(given: object) -> dict[str, Any]:
    """The full definition. Keys beside a built-in's name replace the built-in's own."""
    entry = {"name": given} if isinstance(given, str) else given
    if not isinstance(entry, Mapping):
        raise InputError("expected a built-in's name (see `glrsim list`) or a model's definition.")
    name = entry.get("name")
    defined_here = "kind" in entry or ("inputs" in entry and "output" in entry)
    if name is None or defined_here:
        return dict(entry)
    model = builtin_model(str(name))
    values = entry.get("parameters") or {}
    if not isinstance(values, Mapping):
        raise InputError(f"expected 'name: value' entries, not {values!r}.", ("parameters",))
    for parameter in values:
        if vector_name(str(parameter)) not in model["parameters"]:
            hint = suggest(parameter, model["parameters"])
            raise InputError(f"{name} has no such parameter. {hint}", ("parameters", parameter))
    return {**model, **entry, "parameters": {**model["parameters"], **values}}
