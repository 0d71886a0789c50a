"""The `model` key: a built-in's name, a built-in with other parameter values, or a full definition."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, field_validator

from glrsim.config.document import load_config
from glrsim.config.settings import Count, Formula, Number, Settings
from glrsim.config.vectors import flat_parameters, vector_name
from glrsim.errors import InputError, suggest

BUILTINS = Path(__file__).parent / "builtins"
MAX_NAMES = 1_000
MAX_LETS = 10_000
MAX_LAG = 400  # a year of days; each step of a lag is one more value to carry
MAX_SUBSTEPS = 1_000


def _as_text(value: object) -> object:
    """A YAML list is the list literal that has the same entries."""
    if not isinstance(value := value.tolist() if hasattr(value, "tolist") else value, list | tuple):
        return value
    if not value or any(item is None or isinstance(item, Mapping | bool) for item in value):
        raise ValueError("a list here needs one or more numbers or expressions")
    return f"[{', '.join(str(_as_text(item)) for item in value)}]"


VectorFormula = Annotated[Formula, BeforeValidator(_as_text)]


class StateSpec(Settings):
    initial: VectorFormula
    next: VectorFormula


class ModelSpec(Settings):
    """A model in the expression language."""

    name: str = "model"
    description: str = ""
    parameters: dict[str, Number] = Field(default_factory=dict, max_length=MAX_NAMES)
    per_subject: dict[str, VectorFormula] = Field(default_factory=dict, max_length=MAX_NAMES)
    inputs: dict[str, VectorFormula] = Field(max_length=MAX_NAMES)
    let: dict[str, VectorFormula] = Field(default_factory=dict, max_length=MAX_LETS)
    state: dict[str, StateSpec] = Field(default_factory=dict, max_length=MAX_NAMES)
    substeps: Annotated[Count, Field(le=MAX_SUBSTEPS)] = 1
    initial: Formula | list[VectorFormula] | None = None
    output: Formula | list[VectorFormula]

    @field_validator("parameters", mode="before")
    @classmethod
    def _spell_out_vectors(cls, given: object) -> object:
        return flat_parameters(given) if isinstance(given, Mapping) else given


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
