"""Builds a config's task. Its module is imported on demand, as the libraries are slow to load."""

from collections.abc import Mapping
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Any

from glrsim.config.forms import TASKS, form_of
from glrsim.config.models import expand_model
from glrsim.errors import InputError, at_key, suggest
from glrsim.settings import validate
from glrsim.tasks.base import Task


def make_task(config: Mapping[str, Any], folder: Path) -> Task:
    """Raises InputError for every mistake in the config or its files."""
    task = config.get("task", "fit")
    if not isinstance(task, str) or task not in TASKS:
        raise InputError(f"unknown task '{task}'. {suggest(task, TASKS)}", ("task",))
    if "model" not in config:
        for key in get_close_matches("model", list(config), n=1):
            raise InputError("unknown key. Did you mean 'model'?", (key,))
        raise InputError("'model' is missing. Name a built-in (see `glrsim list`) or define one.")
    with at_key("model"):
        model = expand_model(config["model"])
    form = form_of(task, model)
    try:
        settings = validate(form.settings, {**config, "model": model})
        return getattr(import_module(f"glrsim.tasks.{task}"), f"{task.capitalize()}Task")(settings, folder)
    except InputError as error:
        _point_to_parameter(error, model.get("parameters"))
        raise


def _point_to_parameter(error: InputError, parameters: object) -> None:
    """For `theta: 2` at the top or straight under `model`."""
    is_stray = error.key and error.key[:-1] in ((), ("model",)) and error.message.startswith("unknown key")
    if is_stray and isinstance(parameters, Mapping) and error.key[-1] in parameters:
        error.message = f"unknown key. Did you mean 'model.parameters.{error.key[-1]}'?"
