"""A task whose units call a Python function, and helpers for the tests of the runner.

`python -m runner.toys ARGUMENTS` is the glrsim command, with this task added.
"""

import os
import sys
import time
from pathlib import Path

import pandas as pd

import glrsim
from glrsim.runner import plan
from glrsim.tasks.base import Outcome, Summary, Unit
from glrsim.tasks.registry import make_task

TESTS = Path(__file__).parents[1]
COMMAND = [sys.executable, "-m", "runner.toys"]
FIT = {
    "model": "iid_linear_gaussian",
    "data": {"simulate": 30},
    "fit": {"theta": {"start": 0.8, "bounds": [0.1, 3]}},
    "estimator": {"name": "glr", "samples": 2000},
    "sa": {"method": "robbins_monro", "gain": 0.02, "iterations": 5},
    "sweep": {"data.simulate": [20, 30]},
    "replications": 3,
    "seed": 4,
}


class ToyTask:
    """Each unit draws one normal. `hook(unit)` runs first; `gate` names a folder that can hold units up."""

    def __init__(self, config):
        self.config, self.checksums, self.notes = config, {}, []

    def units(self):
        numbers = range(1, self.config.get("replications", 1) + 1)
        return [Unit("toy", n, part) for n in numbers for part in range(self.config.get("parts", 1))]

    def run(self, unit, streams):
        if "gate" in self.config:
            _pass_gate(Path(self.config["gate"]), unit)
        extra = self.config["hook"](unit) if "hook" in self.config else None
        draw = float(streams.own.generator().normal()) + self.config.get("shift", 0)
        return Outcome({"replications": {"estimate": [draw], "extra": [extra]}})

    def summarise(self, tables):
        draws = tables["replications"]["estimate"]
        row = {"estimator": "toy", "quantity": "toy", "estimate": draws.mean(), "std_error": draws.sem()}
        others = dict.fromkeys(self.config.get("tables", ()), tables["replications"])
        return Summary({"summary": pd.DataFrame([row]), "replications": tables["replications"], **others})


def _pass_gate(gate, unit):
    with (gate / "started").open("a") as log:
        log.write(f"{unit.replication}\n")
    while (gate / "closed").exists() and unit.replication > 1:
        (gate / f"held-{os.getpid()}").touch()
        time.sleep(0.02)


class Gate:
    """Logs each unit that starts. While closed, it holds all replications but the first."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        (folder / "started").touch()

    def close(self):
        (self.folder / "closed").touch()

    def open(self):
        (self.folder / "closed").unlink(missing_ok=True)

    def held(self):
        return [int(path.name.removeprefix("held-")) for path in self.folder.glob("held-*")]

    def started(self):
        """The replications begun since the last call."""
        numbers = sorted(map(int, (self.folder / "started").read_text().split()))
        (self.folder / "started").write_text("")
        return numbers


def make_task_or_toy(config, folder):
    return ToyTask(config) if config.get("task") == "toy" else make_task(config, folder)


def toy(**settings):
    return {"task": "toy", "model": {}, "seed": 1, "replications": 8, **settings}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)


def done(directory):
    return glrsim.status(directory).done if Path(directory, "run.json").exists() else 0


def assert_same(first, second):
    """Every table to the last bit, timings aside."""
    assert first.complete and second.complete
    assert list(first.tables) == list(second.tables)
    for name in first.tables:
        ours, theirs = (
            run.tables[name].drop(columns=["seconds", "variance_time"], errors="ignore")
            for run in (first, second)
        )
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


if __name__ == "__main__":
    from glrsim.cli import main

    plan.make_task = make_task_or_toy
    main(prog_name="glrsim")
