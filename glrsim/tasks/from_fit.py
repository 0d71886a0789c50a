"""Builds a task whose parameters take a fit's estimates."""

import hashlib
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from glrsim.config.from_fit import KEY
from glrsim.config.models import expand_model
from glrsim.config.vectors import flat_parameters, vector_name
from glrsim.errors import InputError, at_key, listing
from glrsim.estimator.uncertainty import Uncertainty
from glrsim.tasks.base import Task
from glrsim.tasks.input_error import TaskWithInputError, make_probes
from glrsim.tasks.registry import make_task

_DEFINING_KEYS = ("inputs", "per_subject", "let", "state", "states", "events")


@dataclass(frozen=True)
class FittedParameters:
    source: str  # the run, as the config names it
    values: dict[str, float]
    uncertainty: Uncertainty | None  # None if the run stored no covariance
    assumed: dict[str, Any]  # the values in the fit's model, of which it changed only the fitted ones
    warnings: int

    @property
    def checksum(self) -> str:
        covariance = self.uncertainty and self.uncertainty.covariance.tolist()
        return hashlib.sha256(json.dumps([self.values, covariance]).encode()).hexdigest()


def parameters_of(model: object) -> dict[str, Any]:
    """As results name them, so with m[1] and m[2] for a vector m. Mistakes are left to the model's schema."""
    given = model.get("parameters") if isinstance(model, Mapping) else None
    with suppress(ValueError):
        return flat_parameters(given) if isinstance(given, Mapping) else {}
    return {}


def task_from_fit(
    config: Mapping[str, Any], folder: Path, fit: FittedParameters, changes: Collection[str]
) -> Task:
    """`changes` are the dotted keys of `--set` and the sweep, whose values outrank the fit's."""
    if "model" not in config:
        return make_task(config, folder)  # which says what is missing
    with at_key("model"):
        model = expand_model(config["model"])
    own = parameters_of(model)
    shared = [name for name in fit.values if name in own or _is_undefined(model, name)]
    if model.get("parameters") and not own:
        return make_task(config, folder)  # which says what is wrong with them
    if not shared:
        raise InputError(
            f"the model has none of the fitted parameters ({listing(fit.values)}). They are matched by "
            "name, so rename the model's.",
            (KEY,),
        )
    taken = {name: fit.values[name] for name in shared if not _is_changed(name, changes)}

    def build(shifts: Mapping[str, float], keys: Mapping[str, Any]) -> Task:
        values = {name: value + shifts.get(name, 0.0) for name, value in taken.items()}
        changed = {**config, "model": {**model, "parameters": own | values}, **keys}
        return make_task({key: x for key, x in changed.items() if x is not None or key not in keys}, folder)

    task = build({}, {})
    # What the task itself moves only starts from the fit's value.
    fixed = tuple(name for name in taken if name not in getattr(getattr(task, "box", None), "names", ()))
    notes = list(_notes(fit, own, shared, taken))
    uncertainty = fit.uncertainty and fit.uncertainty.of(fixed)
    if cause := _why_no_error(fit, uncertainty, config):
        notes.append(f"input_error is left empty: {cause}")
    probes, more = ([], []) if cause or not uncertainty else make_probes(task, config, build, uncertainty)
    return TaskWithInputError(task, probes, notes + more, {fit.source: fit.checksum})


def _why_no_error(fit: FittedParameters, uncertainty: Uncertainty | None, config: Mapping[str, Any]) -> str:
    if uncertainty is None:
        return f"{fit.source} holds no covariance. Run that fit again, with --force, to store one."
    if not uncertainty.names:
        return "no parameter stays at the fit's estimate."
    if unknown := listing(np.array(uncertainty.names)[~np.isfinite(np.diag(uncertainty.covariance))]):
        return f"the fit has no standard error for {unknown}."
    if not np.isfinite(uncertainty.covariance).all():
        return "the fit's covariance is incomplete."
    data = config.get("data")
    if config.get("task", "fit") == "fit" and isinstance(data, Mapping) and data.get("simulate"):
        return "the data are drawn at the fit's estimates, so these are the truth here."
    return ""


def _notes(
    fit: FittedParameters, own: Mapping[str, Any], shared: Collection[str], taken: Mapping[str, float]
) -> Iterator[str]:
    if taken:
        yield f"From {fit.source}: {listing(f'{name} = {x:.6g}' for name, x in taken.items())}."
    if changed := listing(name for name in shared if name not in taken):
        yield f"The sweep or --set outranks the fit's estimate of {changed}."
    if unused := listing(name for name in fit.values if name not in shared):
        yield f"The fit's {unused} is not used, as this model has no parameter of that name."
    for name, value in fit.assumed.items():
        if name not in fit.values and own.get(name, value) != value:
            yield f"The fit held {name} at {value}, and this model has {own[name]}."
    if fit.warnings:
        yield f"The fit in {fit.source} gave warnings. Read them before you rely on these results."


def _is_changed(name: str, changes: Collection[str]) -> bool:
    by_position = re.sub(r"\[(\d+)\]", lambda match: f".{int(match[1]) - 1}", name)
    forms = (name, vector_name(name), by_position)
    return any(f"model.parameters.{form}" in changes for form in forms)


def _is_undefined(model: Mapping[str, Any], name: str) -> bool:
    """Whether the model uses the name and leaves its value to the fit."""
    stem = vector_name(name)
    sections = (model.get(key) for key in ("parameters", *_DEFINING_KEYS))
    if any(isinstance(each, Mapping | list) and stem in each for each in sections):
        return False
    used = re.compile(rf"(?<![\w.]){re.escape(stem)}(?!\w|\s*(\(|=[^=]))")
    return any(map(used.search, _texts({k: x for k, x in model.items() if k not in ("name", "description")})))


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for each in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(each)
