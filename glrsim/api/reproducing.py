"""Runs the papers' studies into one directory, and judges their claims."""

import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal, Unpack

import pandas as pd
import yaml

from glrsim.api import running
from glrsim.api.options import ExecutionFlags, RunOptions
from glrsim.errors import InputError, listing, warn
from glrsim.report.backend import import_matplotlib
from glrsim.runner.plan import plain
from glrsim.store.directory import RunDirectory
from glrsim.store.files import write_text
from glrsim.store.result import Run
from glrsim.studies.catalogue import STUDIES, select

RECORD = "reproduction.json"
_OUTPUTS = ("verdicts.csv", "report.html", "tables", "figures")


def reproduce(
    *studies: str,
    out: running.Location,
    scale: Literal["quick", "full"] = "quick",
    max_replications: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    force: bool = False,
    progress: bool = False,
    **execution: Unpack[ExecutionFlags],
) -> pd.DataFrame:
    """Run the papers' studies into `out`, by default all, and return the table of verdicts.

    The arguments are those of `glrsim reproduce` and of `run`. A claim whose runs failed, or were left with
    Slurm, says so in its text or has no row.
    """
    if scale not in ("quick", "full"):
        raise InputError(f"unknown scale '{scale}'. Use quick or full.")
    if max_replications is not None and max_replications < 2:
        raise InputError("max_replications must be at least 2, as a verdict needs a standard error.")
    options = RunOptions(execution, force, quiet=not progress)
    for _ in run_studies(studies, Path(out), scale, max_replications, plain(overrides or {}), options):
        pass
    return judge(Path(out))


def run_studies(
    names: Sequence[str],
    out: Path,
    scale: str,
    most_replications: int | None,
    overrides: Mapping[str, Any],
    options: RunOptions,
) -> Iterator[Run]:
    """Yields each config's result as it ends."""
    import_matplotlib()
    from glrsim.studies.scales import scaled

    configs = select(names)
    command = ["glrsim", "reproduce", *names, "--scale", scale]
    command += ["--max-replications", str(most_replications)] * bool(most_replications)
    command += [word for key, value in overrides.items() for word in ("--set", f"{key}={json.dumps(value)}")]
    _claim(out, scale, shlex.join(command))
    with TemporaryDirectory() as folder:
        runs = []
        for name in configs:
            title, config = scaled(name, scale, most_replications, overrides)
            path = Path(folder, f"{title}.yaml")
            path.write_text(yaml.safe_dump(config, sort_keys=False), encoding="utf-8")
            runs.append((path, out / name))
        for result in running.run_all(runs, {}, options):
            for failure in [] if result.detached else result.failures:
                warn(f"{result.info['name']}: {failure}")
            yield result


def _claim(out: Path, scale: str, command: str) -> None:
    if out.is_file():
        raise InputError(f"{out} is a file. Give a directory to --out.")
    record: dict[str, Any] = {"scale": scale, "commands": []}
    if (out / RECORD).exists():
        record = _record(out)
    elif taken := [name for name in _OUTPUTS if (out / name).exists()]:
        raise InputError(f"{out} holds {listing(taken)}, which this would overwrite. Choose another --out.")
    if record["scale"] != scale:
        raise InputError(f"{out} holds studies at --scale {record['scale']}. Choose another --out.")
    record["commands"] = [*(earlier for earlier in record["commands"] if earlier != command), command]
    write_text(out / RECORD, json.dumps(record, indent=2) + "\n")


def _record(out: Path) -> dict[str, Any]:
    try:
        stored = json.loads((out / RECORD).read_text(encoding="utf-8"))
        return {"scale": stored["scale"], "commands": list(stored["commands"])}
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"cannot read {out / RECORD}. Restore it, or choose another directory.") from None


def finished_studies(out: Path) -> list[str]:
    manifests = {name: RunDirectory(out / name).manifest() for study in STUDIES for name in study.configs}
    return [name for name, stored in manifests.items() if stored and "summary" in stored["tables"]]


def judge(out: Path) -> pd.DataFrame:
    """Write the verdicts and the page for every study that the directory holds. Returns the verdicts."""
    import_matplotlib()
    from glrsim.studies.report import write_overview

    return write_overview(
        out, {name: running.load(out / name) for name in finished_studies(out)}, **_record(out)
    )
