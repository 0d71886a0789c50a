"""Crossed normal effects, against lme4. Needs `Rscript` with that package."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import glrsim
from benchmarks.harness import Ratio, best_time

MODEL = {
    "parameters": {"m": 0, "c": 0, "su": 1, "sw": 1, "sd": 2},
    "per": {"a": {"u": "normal(sd=su)"}, "b": {"w": "normal(sd=sw)"}},
    "inputs": {"e": "normal(sd=sd)"},
    "output": "m + c * x + u + w + e",
}
LME4 = """
suppressMessages(library(lme4)); rows <- read.csv(commandArgs(TRUE))
for (k in 1:2) took <- system.time(fit <- lmer(y ~ x + (1 | a) + (1 | b), rows, REML = FALSE))
cat(took[["user.self"]] + took[["sys.self"]], sprintf("%.4f", logLik(fit)))
"""


def measure() -> Iterator[Ratio]:
    if not shutil.which("Rscript"):
        print("effects: skipped, as it needs R with lme4.", file=sys.stderr)
        return
    for rows in (10_000, 100_000):
        generator, sizes = np.random.default_rng(1), (rows // 25, rows // 100)
        (a, b), x = (generator.integers(0, size, rows) for size in sizes), generator.normal(size=rows)
        effects = generator.normal(0, 0.7, sizes[0])[a] + generator.normal(0, 0.4, sizes[1])[b]
        frame = pd.DataFrame({"a": a, "b": b, "x": x, "y": generator.normal(0.3 + 0.5 * x + effects)})
        config = {"model": MODEL, "data": {"file": frame, "column": "y"}, "fit": list(MODEL["parameters"])}
        loglik = (ours := partial(glrsim.run, {**config, "seed": 1}, jobs=1))().summary["estimate"].iloc[-1]
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(file := Path(folder, "rows.csv"), index=False)
            said = subprocess.run(["Rscript", "-e", LME4, file], check=True, capture_output=True).stdout
        seconds, theirs = map(float, said.split())
        work = f"crossed effects, {rows:,} rows and {sum(sizes):,} levels"
        yield Ratio(work, "lme4", best_time(ours, 2, False), seconds, 2, abs(loglik - theirs) < 0.01)
