"""What a second worker gains, and what the runner costs per unit. Wall time, so use an idle machine."""

import tempfile
import time
from collections.abc import Iterator
from typing import Any

import glrsim
from benchmarks.harness import Ratio
from glrsim.config.document import Document
from glrsim.runner.plan import make_plan
from glrsim.runner.work import run_batch

WORK_SECONDS = 60
SMALL_UNITS = 10_000
ALLOWED_MILLISECONDS = 2

FITS = {
    "model": "iid_linear_gaussian",
    "data": {"simulate": 100},
    "fit": {"theta": {"start": 0.8, "bounds": [0.5, 2]}},
    "estimator": {"name": "glr", "samples": 200_000},
    "sa": {"method": "robbins_monro", "gain": 0.01, "iterations": 100},
    "seed": 1,
}
DRAWS = {
    "task": "simulate",
    "model": "iid_linear_gaussian",
    "data": {"simulate": 1},
    "replications": SMALL_UNITS,
    "seed": 1,
}


def measure() -> Iterator[Ratio]:
    yield from _overhead()
    yield _speed_up()


def _timed(config: dict[str, Any], jobs: int) -> tuple[float, glrsim.Result]:
    """A whole run: starting workers, storing units, and writing the tables and the report."""
    with tempfile.TemporaryDirectory() as out:
        began = time.perf_counter()
        result = glrsim.run(config, out, jobs=jobs)
        return time.perf_counter() - began, result


def _same(first: glrsim.Result, second: glrsim.Result) -> bool:
    one, other = (each.replications.drop(columns="seconds") for each in (first, second))
    return first.complete and one.equals(other)


def _unit_seconds(config: dict[str, Any], count: int) -> float:
    """The mean time inside the task, once it is compiled."""
    plan = make_plan(Document({**config, "replications": count + 1}), {})
    records = [run_batch(plan.cells[0], [each.unit], plan.seed)[0] for each in plan.units]
    return sum(record.seconds for record in records[1:]) / count


def _overhead() -> Iterator[Ratio]:
    _timed({**DRAWS, "replications": 2}, jobs=1)  # imports and compiles
    runs = {jobs: _timed(DRAWS, jobs) for jobs in (1, 2)}
    for jobs, (seconds, result) in runs.items():
        inside = result.replications["seconds"].sum() / jobs
        yield Ratio(
            f"overhead on each of {SMALL_UNITS:,} small units, --jobs {jobs} (ms)",
            "the allowance",
            1000 * (seconds - inside) / SMALL_UNITS,
            ALLOWED_MILLISECONDS,
            target=1,
            agree=_same(result, runs[1][1]),
        )


def _speed_up() -> Ratio:
    _timed({**FITS, "replications": 2}, jobs=1)
    count = max(2, round(WORK_SECONDS / _unit_seconds(FITS, 4)))
    (one, alone), (two, shared) = (_timed({**FITS, "replications": count}, jobs) for jobs in (1, 2))
    return Ratio(f"{count} fits on two workers", "one worker", two, one, 1.7, _same(alone, shared))
