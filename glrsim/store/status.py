"""How far a run is, from its directory alone."""

import json
from collections import Counter
from dataclasses import dataclass, field

import pandas as pd

from glrsim.errors import RunError
from glrsim.runner.work import may_pass_on_retry, with_refusals
from glrsim.store.directory import RunDirectory
from glrsim.store.manifest import read_manifest

MEND_FIRST = "The failed units would fail the same way in another run. Change what their messages name."


@dataclass(frozen=True)
class Status:
    """A run's progress, counted in units."""

    work: pd.DataFrame = field(repr=False)  # cell, estimator, done, failed, pending
    failures: list[str]  # each distinct cause
    running: bool  # whether a glrsim process or a Slurm job has the run
    advice: str  # what is going on, or what to do next

    @property
    def done(self) -> int:
        return int(self.work["done"].sum())

    @property
    def failed(self) -> int:
        return int(self.work["failed"].sum())

    @property
    def pending(self) -> int:
        return int(self.work["pending"].sum())


def read_status(directory: RunDirectory) -> Status:
    info = read_manifest(directory.path)
    running, activity = _activity(directory)  # first: jobs that end meanwhile must not seem to have quit
    work = {(entry["cell"], entry["estimator"]): entry for entry in info.get("work", ())}
    done: Counter[tuple[str, str]] = Counter()
    failed: Counter[tuple[str, str]] = Counter()
    causes: Counter[str] = Counter()
    for each, record in with_refusals(directory.units().load()).items():
        kind = each.cell, each.unit.estimator
        if kind in work and each.unit.replication <= work[kind]["replications"]:
            (done if record.outcome else failed)[kind] += 1
            if not record.outcome:
                causes[f"{each.unit.estimator}: {record.failure}"] += 1
    # The store may also hold units of another release or number of replications, which the plan lacks.
    done &= Counter({kind: entry["units"] - failed[kind] for kind, entry in work.items()})
    rows = [
        (_spelled(kind[0]), kind[1], done[kind], failed[kind], entry["units"] - done[kind] - failed[kind])
        for kind, entry in work.items()
    ]
    total = sum(entry["units"] for entry in work.values())
    if info["tables"] and info["units"] == {"total": total, "done": total, "failed": 0}:
        next_step = "The results are complete."
        if done.total() < total:
            next_step += " Some stored units are gone, so running the config again would recompute them."
    elif done.total() == total:
        next_step = "Run the same command again to write the results."
    elif done.total() + failed.total() == total and not any(map(may_pass_on_retry, causes)):
        next_step = MEND_FIRST
    else:
        next_step = "Run the same command again to continue."
    return Status(
        pd.DataFrame(rows, columns=["cell", "estimator", "done", "failed", "pending"]),
        [cause + f" ({count} times)" * (count > 1) for cause, count in causes.most_common()],
        running,
        activity or next_step,
    )


def _activity(directory: RunDirectory) -> tuple[bool, str]:
    try:
        jobs = directory.slurm.active()
    except RunError as error:
        return directory.is_locked(), f"The state of its Slurm jobs is unknown: {error}"
    if jobs:
        states = ", ".join(f"{count} {state}" for state, count in sorted(jobs.items()))
        return True, f"Slurm jobs named {directory.slurm.name}: {states}."
    return (True, "glrsim is running in this directory.") if directory.is_locked() else (False, "")


def _spelled(cell: str) -> str:
    return ", ".join(f"{key}={value}" for key, value in json.loads(cell).items())
