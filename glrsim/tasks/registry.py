"""Which class serves a config. Classes are imported on demand, as their libraries are slow to load."""

from collections.abc import Mapping
from difflib import get_close_matches
from importlib import import_module
from pathlib import Path
from typing import Any

from glrsim.config.models import expand_model
from glrsim.errors import InputError, at_key, suggest
from glrsim.tasks.base import Task

# (task, kind of model) -> "module:class" in this package
TASKS = {
    ("fit", "expression"): "fit:FitTask",
    ("fit", "vector"): "fit:FitTask",
    ("fit", "hidden"): "hidden_fit:HiddenFitTask",
    ("fit", "chain"): "chain_fit:ChainFitTask",
    ("sensitivity", "expression"): "sensitivity:SensitivityTask",
    ("sensitivity", "hidden"): "sensitivity:SensitivityTask",
    ("sensitivity", "credit"): "credit:CreditTask",
    ("sensitivity", "chain"): "chain_sensitivity:ChainSensitivityTask",
    ("distribution", "expression"): "distribution:DistributionTask",
    ("simulate", "expression"): "simulate:SimulateTask",
    ("simulate", "vector"): "simulate:SimulateTask",
    ("simulate", "hidden"): "simulate:SimulateTask",
    ("simulate", "chain"): "chain_simulate:ChainSimulateTask",
}
KINDS = {
    "expression": "independent or Markov model",
    "vector": "model with several outputs",
    "hidden": "model with a hidden state",
    "chain": "Markov chain or event system",
    "credit": "credit portfolio",
}


def model_kind(model: Mapping[str, Any]) -> str:
    if "kind" in model:
        return "chain"
    if "copula" in model:
        return "credit"
    if isinstance(model.get("output"), list | tuple) and len(model["output"]) > 1:
        return "vector"
    return "hidden" if model.get("state") else "expression"


def task_class(task: str, kind: str) -> Any:
    module, name = TASKS[task, kind].split(":")
    return getattr(import_module(f"glrsim.tasks.{module}"), name)


def make_task(config: Mapping[str, Any], folder: Path) -> Task:
    task, tasks = config.get("task", "fit"), dict.fromkeys(task for task, _ in TASKS)
    if not isinstance(task, str) or task not in tasks:
        raise InputError(f"unknown task '{task}'. {suggest(task, tasks)}", ("task",))
    if "model" not in config:
        for key in get_close_matches("model", list(config), n=1):
            raise InputError("unknown key. Did you mean 'model'?", (key,))
        raise InputError("'model' is missing. Name a built-in (see `glrsim list`) or define one.")
    with at_key("model"):
        model = expand_model(config["model"])
    kind = model_kind(model)
    if (task, kind) not in TASKS:
        others = " or ".join(other for other in tasks if (other, kind) in TASKS)
        raise InputError(f"'{task}' does not apply to a {KINDS[kind]}. Use {others}.", ("task",))
    try:
        return task_class(task, kind)({**config, "model": model}, folder)
    except InputError as error:
        _point_to_parameter(error, model.get("parameters"))
        raise


def _point_to_parameter(error: InputError, parameters: object) -> None:
    """For `theta: 2` at the top or straight under `model`."""
    is_stray = error.key and error.key[:-1] in ((), ("model",)) and error.message.startswith("unknown key")
    if is_stray and isinstance(parameters, Mapping) and error.key[-1] in parameters:
        error.message = f"unknown key. Did you mean 'model.parameters.{error.key[-1]}'?"
