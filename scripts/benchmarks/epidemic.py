"""A whole command from an empty cache: an epidemic that needs a particle filter.

The data are simulated, to resemble the influenza outbreak of 1978 in an English boarding school of 763.
pypomp is not run here. Its iterated filtering took 17 CPU seconds on the real outbreak, which stands in.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.harness import Ratio

CONFIG = {
    "task": "fit",
    "model": {
        "parameters": {"contact": 1.5, "recovery": 0.3},
        "substeps": 4,
        "inputs": {
            "caught": "binomial(n=well, p=1 - exp(-contact * ill / 763 / 4))",
            "cured": "binomial(n=ill, p=1 - exp(-recovery / 4))",
            "counted": "poisson(mean=0.95 * ill + 0.001)",
        },
        "state": {
            "well": {"initial": 762, "next": "well - caught"},
            "ill": {"initial": 1, "next": "ill + caught - cured"},
        },
        "output": "counted",
    },
    "data": {"values": [5, 16, 42, 116, 248, 313, 269, 179, 119, 62, 61, 36, 22, 9]},
    "fit": ["contact", "recovery"],
    "seed": 1,
}
WITHIN = 0.3  # standard errors
PARTICLES = 32_768  # which leave a simulation error of about a quarter of that
PYPOMP_SECONDS, BUDGET_SECONDS = 17.0, 60.0


def measure() -> Iterator[Ratio]:
    (seconds, quick), (longer, precise) = _cold_run({"particles": PARTICLES}), _cold_run({})
    agree = bool(((quick["estimate"] - precise["estimate"]).abs() < WITHIN * precise["std_error"]).all())
    work = f"an epidemic to within {WITHIN} s.e., whole process from cold"
    yield Ratio(work, "pypomp's iterated filtering, as recorded", seconds, PYPOMP_SECONDS, 2, agree)
    yield Ratio("the same, at the default precision", "its budget", longer, BUDGET_SECONDS, 1, agree)


def _cold_run(estimator: dict[str, int]) -> tuple[float, pd.DataFrame]:
    """The CPU seconds, and the estimates."""
    with tempfile.TemporaryDirectory() as name:
        config, out = Path(name) / "influenza.yaml", Path(name) / "run"
        config.write_text(json.dumps({**CONFIG, "estimator": {"name": "auto", **estimator}}))
        before = os.times()
        subprocess.run(
            [sys.executable, "-m", "glrsim", "run", config, "--out", out, "--jobs", "1"],
            check=True,
            capture_output=True,
            env={**os.environ, "GLRSIM_CACHE": str(Path(name) / "cache")},
        )
        after, estimates = os.times(), pd.read_csv(out / "summary.csv")[:2]
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, estimates
