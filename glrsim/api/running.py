"""Runs a config."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from glrsim.config.document import Document, load_config
from glrsim.errors import InputError, RunError
from glrsim.progress import listening
from glrsim.report.terminal import progress_bar, say
from glrsim.runner.collect import collect
from glrsim.runner.local import execute
from glrsim.runner.plan import Plan, make_plan
from glrsim.store.directory import RunDirectory
from glrsim.store.manifest import describe
from glrsim.store.result import Result

Location = str | os.PathLike[str]
Config = Location | Mapping[str, Any]


def run(
    config: Config,
    out: Location | None = None,
    *,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    force: bool = False,
    progress: bool = False,
) -> Result:
    """Run a config, given as a file or as a mapping.

    Args:
        out: a run directory to write, or to continue. Without it nothing is written.
        overrides: values by dotted key, as with `--set`.
        jobs: worker processes; by default one per available core.
        force: replace the run that `out` holds.
        progress: print notes and a progress bar to stderr.

    Raises:
        InputError: the config or the data is wrong. Nothing was simulated.
        RunError: no unit succeeded. If only some failed, see `Result.complete` and `Result.failures`.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, not {jobs}.")
    directory = None if out is None else RunDirectory(Path(out))
    plan = plan_for(config, directory, overrides or {}, force)
    result = carry_out(plan, directory, jobs=jobs, force=force, progress=progress)
    if not result.info["units"]["done"]:
        raise RunError(result.failures[0])
    return result


def read_document(config: Config) -> Document:
    return Document(dict(config)) if isinstance(config, Mapping) else load_config(Path(config))


def plan_for(
    config: Config, directory: RunDirectory | None, overrides: Mapping[str, Any], force: bool
) -> Plan:
    """A config without a seed takes up the seed of the run that it continues."""
    stored = directory.manifest() if directory and not force else None
    return make_plan(read_document(config), overrides, stored["seed"] if stored else None)


def carry_out(
    plan: Plan, directory: RunDirectory | None, *, jobs: int | None, force: bool, progress: bool
) -> Result:
    records = {}
    if directory:
        directory.claim(plan, force)
        records = directory.units.load()
    pending = [unit for unit in plan.units if unit not in records or records[unit].outcome is None]
    if progress:
        for note in plan.notes:
            say(note)
        if len(pending) < len(plan.units):
            say(f"{len(plan.units) - len(pending)} of {len(plan.units)} units were already done.")
    finished = 0
    with progress_bar(len(pending), progress) as show, listening(lambda share: show(finished + share)):
        for batch in execute(plan, pending, jobs):
            if directory:
                directory.units.save(batch)
            records.update((record.id, record) for record in batch)
            finished += len(batch)
            show(finished)
    tables = collect(plan, records)
    result = Result(tables, describe(plan, records, list(tables)), directory.path if directory else None)
    if directory:
        directory.write(result)
        plot(directory.path)
    return result


def load(directory: Location) -> Result:
    """Read a run directory."""
    return RunDirectory(Path(directory)).read()


def plot(directory: Location) -> list[Path]:
    """Draw a run's figures and report again, from its CSV files. Returns the page and the PNG files."""
    from glrsim.report.page import write_report  # Matplotlib is slow to import

    return write_report(RunDirectory(Path(directory)))


def explain(config: Config, *, overrides: Mapping[str, Any] | None = None, latex: bool = False) -> str:
    """Validate a config, and describe its model, its estimators, their weights and the work ahead."""
    plan = make_plan(read_document(config), overrides or {})
    texts: dict[str, str] = {}
    for cell in plan.cells:
        texts.setdefault(cell.task.explain(latex), f"Sweep cell {cell.name}\n\n" if cell.values else "")
    count = len(plan.units)
    work = f"Work: {count:,} unit{'s' * (count > 1)}" + f" in {len(plan.cells)} sweep cells" * (
        len(plan.cells) > 1
    )
    return "\n\n".join([*(heading + text for text, heading in texts.items()), f"{work}."])
