"""A study's config at the size asked for."""

from collections.abc import Mapping
from typing import Any

from glrsim.config.document import load_config
from glrsim.config.models import expand_model
from glrsim.config.overrides import overridden
from glrsim.report.charts import REDUCED
from glrsim.store.result import Run
from glrsim.studies.catalogue import config_file

QUICK_SCALE = "quick scale"
_QUICK_REPLICATIONS = 3
_QUICK_SAMPLES = 100_000
_ABOUT_SAMPLE_SIZE = {"dorsman-fd-rate"}  # a rate needs the whole range
_QUICK_RATING = {"data.simulate": 100, "sa.iterations": 25}
_QUICK_KERNELS = [
    {"name": "glr", "samples": 1e4, "particles": 200, "max_particles": 2048, "label": "GSMLE(10,000)"},
    {"name": "conditional", "particles": 200, "max_particles": 2048, "label": "GSMLE(infinity)"},
    {"name": "auto", "sa": "auto", "particles": 200},
]
# Changes beyond the two limits above.
_QUICK: dict[str, dict[str, Any]] = {
    "peng2020-fig3": {"estimator.0": {"name": "glr", "samples": 1e4, "label": "M=1e4"}}
    | {"estimator.1": {"name": "glr", "samples": 1e5, "label": "M=1e5"}},
    "peng2020-fig8-stable-small-gain": _QUICK_RATING | {"estimator": _QUICK_KERNELS, "sa.gain": 0.2},
    "cls-coverage": {"sweep.data.simulate": [250]},
    "cls-work": {"sweep.data.simulate": [10, 20]},
    **{
        f"peng2020-fig8-{queue}{starts}": _QUICK_RATING
        | {"estimator": _QUICK_KERNELS[1:] if starts else _QUICK_KERNELS}
        for queue in ("as-printed", "stable")
        for starts in ("", "-starts")
    },
}


def scaled(
    name: str, scale: str, most_replications: int | None, overrides: Mapping[str, Any] | None = None
) -> tuple[str, dict[str, Any]]:
    """The run's name, which says if it is reduced, and its config."""
    shipped = load_config(config_file(name)).data
    config = dict(shipped)
    if scale == "quick":
        config = overridden(config, _QUICK.get(name, {}))
        config = config if name in _ABOUT_SAMPLE_SIZE else _with_few_samples(config)
        most_replications = most_replications or _QUICK_REPLICATIONS
    config = overridden(config, overrides or {})
    if most_replications and config.get("replications", 1) > most_replications:
        config["replications"] = most_replications
    return name + REDUCED * (config != shipped), config


def _with_few_samples(config: dict[str, Any]) -> dict[str, Any]:
    def is_large(entry: object) -> bool:
        return isinstance(entry, Mapping) and entry.get("samples", 0) > _QUICK_SAMPLES

    entries = config["estimator"] if isinstance(config["estimator"], list) else [config["estimator"]]
    if config["task"] == "fit":  # its labels name M, so an entry is left out and not changed
        config["estimator"] = [entry for entry in entries if not is_large(entry)]
    for entry in filter(is_large, entries):
        entry["samples"] = _QUICK_SAMPLES
    if swept := config.get("sweep", {}).get("estimator.samples"):
        config["sweep"]["estimator.samples"] = [count for count in swept if count <= _QUICK_SAMPLES]
    return config


def shortfall(name: str, run: Run, scale: str) -> str:
    """How a run falls short of the shipped config, in words. Empty if it does not."""
    shipped = load_config(config_file(name)).data
    wanted = int(shipped.get("replications", 1))
    asked = int(run.info["config"].get("replications", 1))
    parts = [QUICK_SCALE] * (scale == "quick" and run.info["name"].endswith(REDUCED))
    if scale == "full":
        shipped["model"] = expand_model(shipped["model"])
        ran = {
            **run.info["config"],
            "model": expand_model(run.info["config"]["model"]),
            "replications": wanted,
        }
        parts += _changes({"seed": run.info["seed"], **ran}, {"replications": wanted, **shipped})
    parts += [f"{asked} of {wanted} replications"] * (asked < wanted)
    parts += [f"{run.info['units']['done']} of {run.info['units']['total']} units"] * (not run.complete)
    return ", ".join(parts)


def _changes(ran: Any, shipped: Any, key: str = "") -> list[str]:
    if isinstance(ran, Mapping) and isinstance(shipped, Mapping):
        inner = (_changes(ran.get(each), shipped.get(each), f"{key}.{each}") for each in {**shipped, **ran})
        return [change for changes in inner for change in changes]
    if ran == shipped:
        return []
    are_numbers = all(isinstance(value, int | float) for value in (ran, shipped))
    return [f"{key[1:]} {ran:g} in place of {shipped:g}" if are_numbers else f"another {key[1:]}"]
