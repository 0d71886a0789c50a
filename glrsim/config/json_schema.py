"""A JSON Schema of configs for editors, which pydantic makes from the schemas that validate them.

It accepts whatever glrsim accepts. It lets some mistakes pass, as `glrsim explain` alone can find them.
"""

from collections.abc import Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from glrsim.config.execution import NOT_IN_CONFIGS, Execution
from glrsim.config.forms import FORMS, TASKS
from glrsim.config.models import builtin_model, builtin_names
from glrsim.gradients.laws.options import PointGrid
from glrsim.models.credit.spec import CONTRACTS
from glrsim.settings import Settings

Schema = dict[str, Any]
# Numbers to glrsim, but text to some editors: 100_000, 1e5, inf.
_AS_TEXT = {"pattern": r"^[-+]?(\.?[iI][nN][fF]|[0-9._]+([eE][-+]?[0-9]+)?)$"}
_BOUNDS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}


class _Lenient(GenerateJsonSchema):
    def field_is_required(self, *_: Any, **__: Any) -> bool:
        return False  # a built-in, a sweep or `--set` may supply any key

    def callable_schema(self, schema: Any) -> Schema:
        return {"not": {}}

    def int_schema(self, schema: Any) -> Schema:
        return {**super().int_schema(schema), "type": ["integer", "string"], **_AS_TEXT}

    def float_schema(self, schema: Any) -> Schema:
        return {**super().float_schema(schema), "type": ["number", "string"], **_AS_TEXT}

    def function_before_schema(self, schema: Any) -> Schema:
        """Such a validator takes a shorthand, as an item is for a list of one."""
        form, name = self.generate_inner(schema["schema"]), schema["function"]["function"].__name__
        if name == "_spell_out_vectors":
            return {"type": "object"}
        if "properties" in form:
            return form | {"type": ["object", "null", *["string", "number"] * name.endswith("_alone")]}
        if name in ("_not_boolean", "_countable"):
            return form
        return _any_of(
            form, form.get("items", {"not": {}}), {"type": ["string", "number", "boolean", "array"]}
        )

    def sort(self, value: Any, parent_key: str | None = None) -> Any:
        """Also names the bounds that pydantic leaves in its own words behind a validator."""
        if isinstance(value, dict) and "pattern" in value:
            return {_BOUNDS.get(key, key): each for key, each in value.items()}
        if isinstance(value, dict):
            return {key: self.sort(each) for key, each in value.items()}
        return list(map(self.sort, value)) if isinstance(value, list) else value


def config_schema() -> Schema:
    used = {PointGrid, Execution, *CONTRACTS.values()}
    used |= {x for f in FORMS.values() for x in (f.settings, *f.estimators.values(), *f.searches.values())}
    listed = [(each, "validation") for each in sorted(used, key=str)]
    references, whole = models_json_schema(listed, schema_generator=_Lenient)  # type: ignore[arg-type]
    keys = {x: whole["$defs"][ref["$ref"].split("/")[-1]]["properties"] for (x, _), ref in references.items()}
    by_task = []
    for task in TASKS:
        branch = _config(task, "expression", keys, whole["$defs"])
        for kind in (kind for kind in ("hidden", "credit", "chain", "network") if (task, kind) in FORMS):
            own = _any_of(_config(task, kind, keys, whole["$defs"]), *[branch] * (kind == "hidden"))
            branch = {"if": _has_model_of(kind), "then": own, "else": branch}
        chosen = {"properties": {"task": {"const": task}}, "required": ["task"] * (task != "fit")}
        by_task.append({"if": chosen, "then": branch})
    return whole | {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "glrsim config",
        "type": "object",
        "properties": {"task": {"enum": list(TASKS), "default": "fit"}},
        "if": {"properties": {"sweep": {"type": "object", "required": ["model"]}}, "required": ["sweep"]},
        "else": {"required": ["model"], "allOf": by_task},
    }


def _config(task: str, kind: str, keys_of: Mapping[Any, Schema], definitions: Schema) -> Schema:
    keys = dict(keys_of[(form := FORMS[task, kind]).settings])
    if kind == "credit":
        keys["model"] = _closed({k: v for each in CONTRACTS.values() for k, v in keys_of[each].items()})
    keys["model"] = _any_of({"enum": builtin_names()}, keys["model"])
    search = {"sa": _choice(form.searches, "method", keys_of, {})} if form.searches else {}
    if form.estimators:
        definitions[name := f"{task}.{kind}"] = _choice(form.estimators, "name", keys_of, search)
        one = {"$ref": f"#/$defs/{name}"}
        keys |= {"estimator": _any_of(one, {"type": "array", "items": one}), **search}
    if task == "distribution":
        keys["at"] = _any_of(_closed(keys_of[PointGrid]), {"type": ["number", "string", "array"]})
    return _closed(
        keys
        | {
            "seed": {"type": ["integer", "string", "null"], **_AS_TEXT},
            "sweep": {"type": ["object", "null"], "additionalProperties": {"type": "array"}},
            "execution": _closed({k: x for k, x in keys_of[Execution].items() if k not in NOT_IN_CONFIGS}),
        }
    )


def _choice(
    schemas: Mapping[str, type[Settings]], tag: str, keys_of: Mapping[Any, Schema], replaced: Schema
) -> Schema:
    """A bare name, or a mapping whose `tag` decides its other keys. Without it, a sweep may name it."""
    summaries = [(each.__doc__ or "").partition("\n")[0] for each in schemas.values()]
    names = {"enum": list(schemas), "enumDescriptions": summaries}
    options = [
        {
            "if": {"properties": {tag: {"const": name}}, "required": [tag]},
            "then": _closed(keys_of[settings] | replaced),
        }
        for name, settings in schemas.items()
    ]
    any_key: Schema = {key: {} for settings in schemas.values() for key in keys_of[settings]}
    return _any_of(names, _closed(any_key | {tag: names}) | {"allOf": options})


def _has_model_of(kind: str) -> Schema:
    key = {"network": "stations", "chain": "kind", "credit": "copula", "hidden": "state"}[kind]
    names = [name for name in builtin_names() if key in builtin_model(name)]
    named = {"properties": {"name": {"enum": names}}, "required": ["name"], "not": {"required": ["output"]}}
    # Whether written expressions hide anything, as a lag or a subject's draw may, shows once they are built.
    keys = ("state", "per_subject", "per", "let", "output") if kind == "hidden" else (key,)
    written = ({"type": "object", "required": [each]} for each in keys)
    forms = [{"enum": names}, *written, {"type": "object", **named}]
    return {"properties": {"model": {"anyOf": forms}}, "required": ["model"]}


def _any_of(*forms: Schema) -> Schema:
    return {"anyOf": list(forms)}


def _closed(keys: Mapping[str, Schema]) -> Schema:
    return {"type": ["object", "null"], "properties": dict(keys), "additionalProperties": False}
