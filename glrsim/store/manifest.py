"""run.json: what was run, on which data, with which versions."""

import json
import platform
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from glrsim.errors import InputError
from glrsim.runner.collect import sweep_column
from glrsim.runner.plan import Plan, UnitId
from glrsim.runner.work import Record

FORMAT_VERSION = 1
MANIFEST = "run.json"
_LIBRARIES = ("glrsim", "numpy", "scipy", "sympy", "numba", "pandas", "matplotlib")
_MAY_DIFFER = ("replications", "execution")  # no unit's result depends on these


def describe(plan: Plan, records: Mapping[UnitId, Record], tables: list[str]) -> dict[str, Any]:
    held = [records[unit] for unit in plan.units if unit in records]
    done = sum(record.outcome is not None for record in held)
    return {
        "format_version": FORMAT_VERSION,
        "name": plan.name,
        "config": plan.config,
        "seed": plan.seed,
        "data_checksums": plan.checksums,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}},
        "sweep_columns": [sweep_column(key) for key in plan.cells[0].values],
        "notes": plan.notes,
        "units": {"total": len(plan.units), "done": done, "failed": len(held) - done},
        "tables": tables,
    }


def read_manifest(directory: Path) -> dict[str, Any]:
    path = directory / MANIFEST
    if not path.is_file():
        raise InputError(
            f"{directory} is not a run directory: it has no {MANIFEST}. Give one that `glrsim run` wrote."
        )
    try:
        info = json.loads(path.read_text(encoding="utf-8"))
        found = int(info["format_version"])
    except (OSError, ValueError, TypeError, KeyError):
        raise InputError(f"{path} is damaged or is not glrsim's. Choose another directory.") from None
    if found > FORMAT_VERSION:
        raise InputError(f"{directory} has format {found}, from a later glrsim. Upgrade glrsim to open it.")
    return info


def differences(stored: Mapping[str, Any], plan: Plan) -> list[str]:
    """How a stored run differs from the plan in ways that change results."""
    old, new = (
        {k: v for k, v in config.items() if k not in _MAY_DIFFER}
        for config in (stored["config"], plan.config)
    )
    changed = [
        name for name, value in plan.checksums.items() if stored["data_checksums"].get(name, value) != value
    ]
    return [*_differences(old, new, ()), *(f"the data in {name} changed" for name in changed)]


def _differences(old: Any, new: Any, key: tuple[str, ...]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for name in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(name), new.get(name), (*key, name))
    elif old != new:
        before, after = ("absent" if value is None else json.dumps(value)[:60] for value in (old, new))
        yield f"{'.'.join(key)} was {before} and is now {after}"
