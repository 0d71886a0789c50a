"""A config as a list of pure work units."""

import json
import secrets
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path, PurePath
from typing import Any

from glrsim.config.document import Document
from glrsim.config.execution import Execution, configured_execution
from glrsim.config.from_fit import KEY as FROM_FIT
from glrsim.config.models import expand_model
from glrsim.config.overrides import overridden, sweep_cells
from glrsim.data.files.options import with_frames_named
from glrsim.distributions.sample_files import sample_files
from glrsim.errors import GlrsimError, InputError, Key, RunError, at_key, warn
from glrsim.limits import require_listable, require_memory
from glrsim.runner.deadline import limited_derivation
from glrsim.settings import Seed, Settings, validate
from glrsim.tasks.base import Task, Unit
from glrsim.tasks.from_fit import task_from_fits
from glrsim.tasks.registry import make_task

Readers = Mapping[str, Callable[[object, Path], Any]]  # of the keys that name a run: from that and the folder

_PATIENCE = 2.0  # seconds of building cells, after which the rest is forecast
_RUNNER_KEYS = ("seed", "sweep")
_BYTES_PER_VALUE = 64  # as a Python number in a unit's record, and again in the joined tables


class _Seeded(Settings):
    seed: Seed | None = None


@dataclass(frozen=True)
class Cell:
    """One combination of the swept values."""

    values: dict[str, Any]
    task: Task

    @cached_property
    def name(self) -> str:
        return json.dumps(plain(self.values), sort_keys=True)


@dataclass(frozen=True, order=True)
class UnitId:
    cell: str
    unit: Unit


@dataclass(frozen=True)
class Plan:
    name: str
    config: dict[str, Any]  # with overrides applied and a built-in model written out
    seed: int
    cells: tuple[Cell, ...]
    execution: Execution
    reading_notes: tuple[str, ...] = ()
    folder: Path = Path()  # from which the config's paths start
    sample_checksums: Mapping[str, str] = field(default_factory=dict)  # of the files that inputs resample

    @cached_property
    def units(self) -> list[UnitId]:
        return [UnitId(cell.name, unit) for cell in self.cells for unit in cell.task.units()]

    @property
    def checksums(self) -> dict[str, str]:
        of_tasks = {name: value for cell in self.cells for name, value in cell.task.checksums.items()}
        return {**of_tasks, **self.sample_checksums}

    @property
    def notes(self) -> list[str]:
        of_tasks = (note for cell in self.cells for note in cell.task.notes)
        return list(dict.fromkeys([*self.reading_notes, *of_tasks]))


def make_plan(
    document: Document,
    overrides: Mapping[str, Any],
    default_seed: int | None = None,
    readers: Readers | None = None,
) -> Plan:
    """Validates every cell, so that a mistake in the last one shows before the first is run."""
    folder = document.path.parent if document.path else Path()
    with _placed(document, dict.fromkeys(overrides, "--set")):
        config = overridden(with_frames_named(document.data), with_frames_named(overrides))
        seed = validate(_Seeded, {"seed": config.get("seed")}).seed
        combinations = sweep_cells(config.get("sweep"))
        with at_key("execution"):
            execution = configured_execution(config.pop("execution", None))
    shared = {key: value for key, value in config.items() if key not in _RUNNER_KEYS}
    cells, units, stored, began, has_told = [], 0, 0, 0.0, False
    with sample_files(folder) as samples:
        for values in combinations:
            origins = dict.fromkeys(overrides, "--set") | dict.fromkeys(values, "sweep")
            with _placed(document, origins):
                task = _built(overridden(shared, values), folder, readers or {}, origins)
                cells.append(Cell(values, task))
                units, stored = units + len(task.units()), stored + getattr(task, "stored_values", 0)
                to_come = len(combinations) - len(cells)
                began = began or time.monotonic()  # after the first cell, which pays for the imports
                spent = time.monotonic() - began
                if (
                    not has_told
                    and spent > _PATIENCE
                    and (left := spent / len(cells) * to_come) > 5 * _PATIENCE
                ):
                    has_told = True
                    warn(f"checking the sweep's other {to_come:,} cells will take about {left:,.0f} seconds.")
                require_listable(units + to_come * _fewest_units(task, values))
                remedy = "Ask for fewer steps, points, replications or sweep cells."
                require_memory(stored * _BYTES_PER_VALUE, "the results", remedy, ("replications",))
    if seed is None:
        seed = secrets.randbelow(2**31) if default_seed is None else default_seed
    resolved = {"task": "fit", **config, "seed": seed}
    if not any(key.partition(".")[0] == "model" and key.count(".") < 2 for key in combinations[0]):
        resolved["model"] = expand_model(config["model"])
    name = document.path.stem if document.path else "run"
    notes = (*document.notes, *samples.notes)
    return Plan(name, plain(resolved), seed, tuple(cells), execution, notes, folder, dict(samples.checksums))


def _built(config: dict[str, Any], folder: Path, readers: Readers, changes: Collection[str]) -> Task:
    for key in (key for key in readers if config.get(key) is not None):
        with at_key(key):
            config[key] = readers[key](config[key], folder)
    fits = config.pop(FROM_FIT, None) if readers else None
    try:
        with limited_derivation():
            return task_from_fits(config, folder, fits, changes) if fits else make_task(config, folder)
    except RunError as error:  # of a trial simulation, which shows that the model is at fault
        raise InputError(error.message, error.key or ("model",), error.place) from None
    except MemoryError:
        raise InputError(
            "checking this config used up the memory. Make the model or the data smaller."
        ) from None


def _fewest_units(task: Task, swept: Mapping[str, Any]) -> int:
    """Of any other cell, so that a sweep that is too large is refused before all its cells are built."""
    return 1 if "replications" in swept else max(unit.replication for unit in task.units())


@contextmanager
def _placed(document: Document, origins: Mapping[str, str]) -> Iterator[None]:
    """Give an error the file and line of its key, or the sweep or flag that set the key."""
    try:
        yield
    except GlrsimError as error:
        if not error.place:
            error.place = _place(document, error.key, origins)
        raise


def _place(document: Document, key: Key, origins: Mapping[str, str]) -> str:
    at_fault = ".".join(map(str, key)) + "."
    for dotted, origin in origins.items():
        if at_fault.startswith(f"{dotted}."):
            if origin == "sweep":
                return document.place(("sweep", dotted))
            return f"{document.path} with --set" if document.path else ""
    return document.place(key)


def plain(value: Any) -> Any:
    """A config's value as JSON holds it, with one spelling for equal numbers."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        # A long list of data would take a second if each ordinary number took a call.
        return [x if type(x) is int or (type(x) is float and 0 < x % 1 < 1) else plain(x) for x in value]
    if isinstance(value, float):
        is_whole = value.is_integer() and abs(value) < 2**53
        return int(value) if is_whole else (value if abs(value) < float("inf") else str(value))
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, PurePath | date):
        return str(value)
    if hasattr(value, "tables") and hasattr(value, "info"):  # a Result, whose checksum covers its numbers
        return f"<run {value.info['id']}>"
    from glrsim.runner.fingerprint import fingerprint  # slow to import, and few configs need it

    name = getattr(value, "__name__", type(value).__name__)
    return f"<{'function' if callable(value) else 'object'} {name} {fingerprint(value)}>"
