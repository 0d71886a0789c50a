"""A JSON Schema of configs for editors, made from the schemas that validate them.

It accepts whatever glrsim accepts. It lets some mistakes pass, as `glrsim explain` alone can find them.
"""

import types
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from glrsim.config.chain_model import ChainSpec
from glrsim.config.credit import CONTRACTS
from glrsim.config.data import DataSettings, RoundingSettings, SourceSettings
from glrsim.config.distribution import PointGrid
from glrsim.config.execution import NOT_IN_CONFIGS, Execution
from glrsim.config.forms import FORMS, TASKS
from glrsim.config.models import ModelSpec, builtin_model, builtin_names
from glrsim.config.settings import Seed, Settings

Schema = dict[str, Any]

# Numbers to glrsim, but text to some editors: 100_000, 1e5, inf.
_NUMBER_AS_TEXT = r"^[-+]?(\.?[iI][nN][fF]|[0-9._]+([eE][-+]?[0-9]+)?)$"
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_SCALAR = {"type": ["string", "number", "boolean"]}


def config_schema() -> Schema:
    writer = _SchemaWriter()
    by_task = []
    for task in TASKS:
        branch = writer.config(task, "expression")
        for kind in ("hidden", "credit", "chain"):
            if (task, kind) in FORMS:
                own = _any_of(writer.config(task, kind), *[branch] * (kind == "hidden"))
                branch = {"if": _has_model_of(kind), "then": own, "else": branch}
        chosen = {"properties": {"task": {"const": task}}, "required": ["task"] * (task != "fit")}
        by_task.append({"if": chosen, "then": branch})
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "glrsim config",
        "type": "object",
        "properties": {"task": {"enum": list(TASKS), "default": "fit"}},
        "if": {"properties": {"sweep": {"type": "object", "required": ["model"]}}, "required": ["sweep"]},
        "else": {"required": ["model"], "allOf": by_task},
        "definitions": writer.definitions,
    }


def _has_model_of(kind: str) -> Schema:
    key = {"chain": "kind", "credit": "copula", "hidden": "state"}[kind]
    names = [name for name in builtin_names() if key in builtin_model(name)]
    named = {"properties": {"name": {"enum": names}}, "required": ["name"], "not": {"required": ["output"]}}
    # Whether written expressions hide anything, as a lag or a subject's draw may, shows once they are built.
    keys = ("state", "per_subject", "let", "output") if kind == "hidden" else (key,)
    written = ({"type": "object", "required": [each]} for each in keys)
    forms = [{"enum": names}, *written, {"type": "object", **named}]
    return {"properties": {"model": {"anyOf": forms}}, "required": ["model"]}


def _any_of(*forms: Schema) -> Schema:
    return {"anyOf": list(forms)}


def _summary(settings: type[Settings]) -> str:
    return (settings.__doc__ or "").partition("\n")[0]


class _SchemaWriter:
    """No key is required, since a built-in, a sweep or `--set` may supply it."""

    def __init__(self) -> None:
        self.definitions: dict[str, Schema] = {}

    def config(self, task: str, kind: str) -> Schema:
        served_by = FORMS[task, kind]
        keys = self.keys(served_by.settings)
        if kind == "credit":
            keys["model"] = _closed({k: v for each in CONTRACTS.values() for k, v in self.keys(each).items()})
        keys["model"] = _any_of({"enum": builtin_names()}, keys["model"])
        search = {"sa": self.choice(served_by.searches, "method")} if served_by.searches else {}
        if served_by.estimators:
            entry = self.choice(served_by.estimators, "name", search)
            one = self.define(f"{task}.{kind}.estimator", entry)
            keys |= {"estimator": _any_of(one, {"type": "array", "items": one}), **search}
        if task == "distribution":
            keys["at"] = _any_of(self.of(PointGrid), self.of(float), self.of(list[float]), {"type": "null"})
        execution = {key: form for key, form in self.keys(Execution).items() if key not in NOT_IN_CONFIGS}
        execution["time"] = {"type": ["string", "integer", "null"]}
        return _closed(
            keys
            | {
                "seed": self.of(Seed | None),
                "sweep": {"type": ["object", "null"], "additionalProperties": {"type": "array"}},
                "execution": self.define("execution", _closed(execution)),
            }
        )

    def choice(
        self, schemas: Mapping[str, type[Settings]], tag: str, replaced: Mapping[str, Schema] | None = None
    ) -> Schema:
        """A bare name, or a mapping whose `tag` decides its other keys."""
        names = {"enum": list(schemas), "enumDescriptions": list(map(_summary, schemas.values()))}
        options = []
        for name, settings in schemas.items():
            keys = {key: (replaced or {}).get(key, form) for key, form in self.keys(settings).items()}
            # Without the tag, a sweep may be what names it.
            chosen = {"properties": {tag: {"const": name}}, "required": [tag]}
            options.append({"if": chosen, "then": _closed(keys | {tag: names})})
        untagged: dict[str, Schema] = {
            key: {} for settings in schemas.values() for key in self.keys(settings)
        }
        options.append({"if": {"not": {"required": [tag]}}, "then": _closed(untagged)})
        return _any_of(
            names, {"type": "object", "properties": {tag: names}, "allOf": options}, {"type": "null"}
        )

    def keys(self, settings: type[Settings]) -> dict[str, Schema]:
        keys = {}
        for name, field in settings.model_fields.items():
            form = self.constrained(field.annotation, field.metadata)
            if isinstance(field.default, str | int | float):
                form = {**form, "default": field.default}
            keys[field.alias or name] = form
        if settings is DataSettings:
            keys["model"] = _any_of({"enum": [*builtin_names(), None]}, self.of(ModelSpec))
        if issubclass(settings, SourceSettings):
            keys["covariates"] = {"type": ["object", "array", "string", "null"]}
            keys["missing"] = {}
        if settings is DataSettings:
            step = _any_of(self.of(RoundingSettings), _SCALAR, {"type": "null"})
            keys["rounded"] = _any_of(step, {"type": "array", "items": step})
        if issubclass(settings, ModelSpec | ChainSpec):
            values = _any_of(self.of(float), {"type": "array"})
            keys["parameters"] = {"type": "object", "additionalProperties": values}
        if "averaging" in keys:
            keys["averaging"] = _any_of(keys["averaging"], {"type": "boolean"})
        return keys

    def define(self, name: str, schema: Schema) -> Schema:
        self.definitions[name] = schema
        return {"$ref": f"#/definitions/{name}"}

    def constrained(self, annotation: Any, metadata: Iterable[Any]) -> Schema:
        marks = [m for each in metadata for m in (each.metadata if isinstance(each, FieldInfo) else [each])]
        form = self.of(annotation)
        is_converted = any(hasattr(mark, "func") for mark in marks)
        if annotation in (int, float):
            return form | {word: getattr(m, k) for m in marks for k, word in _BOUNDS.items() if hasattr(m, k)}
        if is_converted and get_origin(annotation) is list:  # one item stands for a list of one
            return _any_of(form, form["items"])
        if is_converted and get_origin(annotation) is dict:  # names alone
            return _any_of(form, {"type": ["string", "array"]})
        if is_converted and annotation is str:  # a formula, which may be a number or a vector
            return _any_of(form, _SCALAR, {"type": "array"})
        return _any_of(form, _SCALAR) if is_converted else form

    def of(self, annotation: Any) -> Schema:
        origin, arguments = get_origin(annotation), get_args(annotation)
        if origin is Annotated:
            return self.constrained(arguments[0], arguments[1:])
        if origin in (Union, types.UnionType):
            return _any_of(*(self.of(each) for each in arguments if get_origin(each) is not Callable))
        if origin is Literal:
            return {"enum": list(arguments)}
        if origin is dict:
            return {"type": "object", "additionalProperties": self.of(arguments[1])}
        if origin in (list, tuple):
            return {"type": "array", "items": self.of(arguments[0])}
        if annotation in (int, float):
            return {
                "type": ["integer" if annotation is int else "number", "string"],
                "pattern": _NUMBER_AS_TEXT,
            }
        if isinstance(annotation, type) and issubclass(annotation, Settings):
            keys = self.keys(annotation)
            name = f"{annotation.__module__.rpartition('.')[2]}.{annotation.__name__}"
            return self.define(name, _any_of(_closed(keys), *[{"type": "string"}] * ("file" in keys)))
        simple = {str: "string", bool: "boolean", type(None): "null"}
        return {"type": simple[annotation]} if annotation in simple else {}


def _closed(keys: Mapping[str, Schema]) -> Schema:
    return {"type": ["object", "null"], "properties": dict(keys), "additionalProperties": False}
