"""What a user waits for at the command line, in wall seconds."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Ratio

QUEUE = Path(__file__).parents[2] / "configs" / "queue.yaml"


def wall_time(*arguments: str) -> float:
    """The first call fills the caches, Python's own bytecode among them."""
    times, environment = [], {**os.environ, "PYTHONDONTWRITEBYTECODE": ""}
    for _ in range(4):
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "glrsim", *arguments], check=True, capture_output=True, env=environment
        )
        times.append(time.perf_counter() - began)
    return min(times)


def measure() -> Iterator[Ratio]:
    yield Ratio("`glrsim --help`", "its budget", wall_time("--help"), 0.3, target=1)
    with tempfile.TemporaryDirectory() as out:
        seconds = wall_time("run", str(QUEUE), "--out", out, "--force")
    yield Ratio("the README's fit, figures included", "its budget", seconds, 4, target=1)
