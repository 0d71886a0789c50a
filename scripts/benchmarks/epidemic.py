"""A whole command from an empty cache: an epidemic that needs a particle filter.

The data are simulated, to resemble the influenza outbreak of 1978 in an English boarding school of 763.
Each side is a process of its own, with Python's bytecode cached, as an installed package has it.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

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
PARTICLES = 8_192  # which leave a simulation error of under half of that
ITERATED = (1_000, 50)  # particles and iterations; they leave one of about that size
THEIRS_WITHIN = 1.0
BUDGET_SECONDS = 60.0
TURNS = 3
RIVAL = Path(__file__).parent / "rivals" / "iterated_filtering.py"


def measure() -> Iterator[Ratio]:
    _cold_run({"particles": PARTICLES})
    longer, precise = _cold_run({})

    def gap(estimates: Any) -> float:
        return float(((estimates - precise["estimate"]).abs() / precise["std_error"]).max())

    yield Ratio(
        "an epidemic at the default precision, whole process from cold",
        "its budget",
        longer,
        BUDGET_SECONDS,
        1,
    )
    if not find_spec("pypomp"):
        print("pypomp is not installed, so its row is left out: pip install '.[benchmark]'", file=sys.stderr)
        return
    counts, turns = json.dumps(CONFIG["data"]["values"]), []
    for _ in range(TURNS):
        seconds, quick = _cold_run({"particles": PARTICLES})
        rival_seconds, printed = _timed(RIVAL, counts, *ITERATED, CONFIG["seed"])
        turns.append((_cold_call({"particles": PARTICLES}), seconds, rival_seconds))
    call, command, theirs = map(min, zip(*turns, strict=True))
    agree = gap(quick["estimate"]) < WITHIN and gap(json.loads(printed)) < THEIRS_WITHIN
    work, against = (
        f"an epidemic to within {WITHIN} s.e., whole process from cold",
        "pypomp (estimates alone)",
    )
    yield Ratio(work, against, call, theirs, 2, agree)
    yield Ratio("the same as a command, which also draws figures", against, command, theirs, 2, agree)


def _cold_call(estimator: dict[str, int]) -> float:
    config = {**CONFIG, "estimator": {"name": "auto", **estimator}}
    with tempfile.TemporaryDirectory() as cache:
        return _timed(
            "-c", f"import glrsim; print(glrsim.run({config!r}, jobs=1).summary)", GLRSIM_CACHE=cache
        )[0]


def _cold_run(estimator: dict[str, int]) -> tuple[float, pd.DataFrame]:
    """The CPU seconds, and the estimates."""
    with tempfile.TemporaryDirectory() as name:
        config, out = Path(name) / "influenza.yaml", Path(name) / "run"
        config.write_text(json.dumps({**CONFIG, "estimator": {"name": "auto", **estimator}}))
        seconds, _ = _timed(
            "-m", "glrsim", "run", config, "--out", out, "--jobs", 1, GLRSIM_CACHE=f"{name}/cache"
        )
        return seconds, pd.read_csv(out / "summary.csv")[:2]


def _timed(*arguments: object, **environment: str) -> tuple[float, str]:
    """The CPU seconds of a Python process on one core, and what it prints."""
    before = os.times()
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        check=True,
        capture_output=True,
        text=True,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "", **environment},
        preexec_fn=_keep_to_one_core,
    )
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return seconds, done.stdout


def _keep_to_one_core() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
