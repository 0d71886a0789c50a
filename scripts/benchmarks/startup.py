"""What a user waits for at the command line, in wall seconds."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import yaml

from benchmarks.harness import Ratio
from benchmarks.regressions import design
from glrsim.config.models import builtin_file, builtin_names

QUEUE = Path(__file__).parents[2] / "configs" / "queue.yaml"
SCRIPT = """
import sys, pandas as pd, statsmodels.api as sm
from matplotlib.figure import Figure
rows = pd.read_csv(sys.argv[1])
fit = sm.Logit(rows.pop("y"), sm.add_constant(rows)).fit(disp=False)
print(fit.params, fit.bse)
(figure := Figure()).add_subplot().hist(fit.predict())
figure.savefig(sys.argv[1] + ".png")
"""
# A child starts with its parent's peak memory, so a small process stands between.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Wait(NamedTuple):
    whole: float
    first_line: float
    last_line: bytes


def waited(*arguments: object, repeats: int = 4, **variables: str) -> Wait:
    """The best of some runs of Python. The first fills the caches, Python's own bytecode among them."""
    waits, environment = [], {**os.environ, "PYTHONDONTWRITEBYTECODE": "", **variables}
    for _ in range(repeats):
        began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, env=environment
        ) as child:
            assert child.stdout
            lines, first = [child.stdout.readline()], time.perf_counter() - began
            lines += child.stdout.readlines()
        assert not child.returncode, command
        waits.append(Wait(time.perf_counter() - began, first, lines[-1]))
    return min(waits)


def command(config: Path, folder: Path) -> tuple[object, ...]:
    return "-m", "glrsim", "run", config, "--out", folder / "run", "--force"


def fit_of(table: pd.DataFrame, law: str, starts: dict[str, float], folder: Path) -> tuple[object, ...]:
    table.to_csv(folder / "rows.csv", index=False)
    model = {"parameters": starts, "inputs": {"y": law}, "output": "y"}
    config = {"model": model, "data": {"file": "rows.csv", "column": "y"}, "fit": list(starts), "seed": 1}
    (folder / "fit.yaml").write_text(yaml.safe_dump(config))
    return command(folder / "fit.yaml", folder)


def compiling(name: str, folder: Path) -> float:
    first, second = (
        waited(
            *command(Path(str(builtin_file(name))), folder),
            "--set",
            "seed=1",
            repeats=1,
            GLRSIM_CACHE=str(folder / name),
        )
        for _ in range(2)
    )
    return first.whole - second.whole


def measure() -> Iterator[Ratio]:
    yield Ratio("`glrsim --help`", "its budget", waited("-m", "glrsim", "--help").whole, 0.3, target=1)
    with tempfile.TemporaryDirectory() as name:
        readme = waited(*command(QUEUE, folder := Path(name)))
        yield Ratio("the README's fit, until its table", "its budget", readme.first_line, 1, target=1)
        yield Ratio("the README's fit, figures included", "its budget", readme.whole, 4, target=1)
        for rows in (10_000, 100_000):
            table, truth, predictor, generator = design(rows)
            table, starts = (
                table.assign(y=1 * (generator.logistic(truth) > 0)),
                {f"b{k}": 0.0 for k in range(5)},
            )
            ours = waited(*fit_of(table, f"bernoulli(logistic({predictor}))", starts, folder)).whole
            theirs = waited("-c", SCRIPT, folder / "rows.csv").whole
            yield Ratio(f"a logit as a command, {rows:,} rows", "a script with one figure", ours, theirs, 1)
        table = pd.DataFrame({"y": np.random.default_rng(1).gamma(2, 3, 10**6)})
        large = waited(
            "-c", PEAK, sys.executable, *fit_of(table, "gamma(shape=k, scale=s)", {"k": 1, "s": 1}, folder)
        )
        yield Ratio("a gamma law as a command, a million rows", "its budget", large.whole, 3, 1)
        yield Ratio("the same: peak MB", "its budget", int(large.last_line) / 1024, 500, 1)
        extra = {each: compiling(each, folder) for each in builtin_names()}
        slowest, over = max(extra, key=extra.__getitem__), sum(x > 3 for x in extra.values())
        work = f"compiling in a first run, at most ({slowest}; {over} of {len(extra)} built-ins are over)"
        yield Ratio(work, "its budget", extra[slowest], 3, 1)
