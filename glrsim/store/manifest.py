"""run.json: what was run, on which data, with which versions."""

import hashlib
import json
import platform
from collections import Counter
from collections.abc import Iterator, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from glrsim.errors import InputError
from glrsim.runner.collect import sweep_column
from glrsim.runner.plan import Plan, UnitId
from glrsim.runner.work import Record
from glrsim.source import source_digest

FORMAT_VERSION = 1
MANIFEST = "run.json"
_LIBRARIES = ("glrsim", "numpy", "scipy", "sympy", "numba", "pandas", "matplotlib")
_COMPUTING_LIBRARIES = _LIBRARIES[:5]
_FIELDS = {
    "config": dict,
    "seed": int,
    "data_checksums": dict,
    "versions": dict,
    "units": dict,
    "tables": list,
}


def describe(plan: Plan, records: Mapping[UnitId, Record], tables: list[str]) -> dict[str, Any]:
    held = [records[unit] for unit in plan.units if unit in records]
    done = sum(record.outcome is not None for record in held)
    identity = json.dumps([_deciding(plan.config), plan.checksums], sort_keys=True)
    return {
        "format_version": FORMAT_VERSION,
        "id": hashlib.sha256(identity.encode()).hexdigest()[:12],
        "name": plan.name,
        "config": plan.config,
        "seed": plan.seed,
        "data_checksums": plan.checksums,
        "versions": {**_versions(), "source": source_digest()},
        "sweep_columns": [sweep_column(key) for key in plan.cells[0].values],
        "notes": plan.notes,
        "units": {"total": len(plan.units), "done": done, "failed": len(held) - done},
        "work": _work(plan),
        "tables": tables,
    }


@cache
def _versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: version(name) for name in _LIBRARIES}}


def _work(plan: Plan) -> list[dict[str, Any]]:
    """Enough to tell what is pending without the config's files."""
    counts: Counter[tuple[str, str]] = Counter()
    last: Counter[tuple[str, str]] = Counter()
    for each in plan.units:
        kind = each.cell, each.unit.estimator
        counts[kind] += 1
        last[kind] = max(last[kind], each.unit.replication)
    return [
        {"cell": cell, "estimator": estimator, "replications": last[cell, estimator], "units": count}
        for (cell, estimator), count in counts.items()
    ]


def read_manifest(directory: Path) -> dict[str, Any]:
    path = directory / MANIFEST
    foreign = InputError(f"{path} is damaged or is not glrsim's. Choose another directory.")
    try:
        info = json.loads(path.read_text(encoding="utf-8"))
        found = int(info["format_version"])
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{directory} is not a run directory: it has no {MANIFEST}. Give one that `glrsim run` wrote."
        ) from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None
    except (ValueError, TypeError, KeyError):
        raise foreign from None
    if found > FORMAT_VERSION:
        raise InputError(f"{directory} has format {found}, from a later glrsim. Upgrade glrsim to open it.")
    if not all(isinstance(info.get(name), kind) for name, kind in _FIELDS.items()):
        raise foreign
    if "glrsim" not in info["versions"]:
        raise foreign
    return info


def changed_versions(stored: Mapping[str, Any]) -> list[str]:
    """The stored run's libraries that have other versions now."""
    old = stored["versions"]
    names = [name for name in _COMPUTING_LIBRARIES if old.get(name) != _versions()[name]]
    is_rebuilt = "glrsim" not in names and old.get("source") != source_digest()
    rebuilt = [f"another build of glrsim {old['glrsim']}"] * is_rebuilt
    return rebuilt + [f"{name} {old.get(name)}" for name in names]


def differences(stored: Mapping[str, Any], plan: Plan) -> list[str]:
    """How a stored run differs from the plan in ways that change results."""
    changed = [
        name for name, value in plan.checksums.items() if stored["data_checksums"].get(name, value) != value
    ]
    return [
        *_differences(_deciding(stored["config"]), _deciding(plan.config), ()),
        *(f"the data in {name} changed" for name in changed),
    ]


def _deciding(config: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a config on which a unit's result depends."""
    return {key: value for key, value in config.items() if key != "replications"}


def _differences(old: Any, new: Any, key: tuple[str, ...]) -> Iterator[str]:
    dotted = ".".join(key)
    if isinstance(old, dict) and isinstance(new, dict):
        for name in dict.fromkeys([*old, *new]):
            yield from _differences(old.get(name), new.get(name), (*key, name))
        # The order of these decides which random numbers, or which column, a name gets.
        is_ordered = key in (("fit",), ("over",), ("prior",)) or key[-1:] in (
            ("inputs",),
            ("parameters",),
            ("state",),
        )
        if is_ordered and old.keys() == new.keys() and list(old) != list(new):
            yield f"the entries of {dotted} were in another order"
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from _differences(*pair, (*key, str(index)))
    elif old != new:
        yield f"{dotted} was {_shown(old)} and is now {_shown(new)}"


def _shown(value: Any) -> str:
    text = "absent" if value is None else json.dumps(value, ensure_ascii=False)
    return text if len(text) <= 70 else f"{text[:67]}..."
