"""Time and peak memory at ten times the usual size, against ten times those at the usual size."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import glrsim
from benchmarks.harness import Ratio

Config = dict[str, Any]


def by_rows(factor: int) -> Config:
    return {"model": "iid_linear_t", "data": {"simulate": 1_000 * factor}, "fit": ["theta"]}


def by_samples(factor: int) -> Config:
    return {
        "model": "iid_linear_gaussian",
        "data": {"simulate": 1_000},
        "fit": {"theta": {"start": 0.8, "bounds": [0.5, 2]}},
        "estimator": {"name": "glr", "samples": 10**6 * factor},
        "sa": {"method": "robbins_monro", "gain": 0.01},
    }


def by_parameters(factor: int) -> Config:
    numbers, generator = range(2 * factor), np.random.default_rng(1)
    model = {
        "parameters": {f"b{k}": 1 for k in numbers},
        "inputs": {"e": "normal(0, 1)", "t": "student_t(3)"},
        "output": "e + t / 2 + " + " + ".join(f"b{k} * x{k}" for k in numbers),
    }
    covariates = {f"x{k}": generator.normal(size=300).tolist() for k in numbers}
    return {
        "model": model,
        "data": {"simulate": 300, "covariates": covariates},
        "fit": list(model["parameters"]),
    }


def by_replications(factor: int) -> Config:
    return {"model": "ar1", "data": {"simulate": 100}, "fit": ["theta"], "replications": 50 * factor}


# The last figure is what the job itself needs: Newton's method takes P scores at each of P points.
SIZES: dict[str, tuple[Callable[[int], Config], int]] = {
    "an `auto` fit, T=10,000": (by_rows, 10),
    "the paper's recipe, M=1e7": (by_samples, 10),
    "an `auto` fit, 20 parameters": (by_parameters, 100),
    "500 replications": (by_replications, 10),
}


def cost(config: Config) -> tuple[float, float]:
    """CPU seconds and peak megabytes, in separate runs, as tracing is slow."""
    tracemalloc.start()
    glrsim.run({**config, "seed": 1}, jobs=1)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    began = time.process_time()
    glrsim.run({**config, "seed": 1}, jobs=1)
    return time.process_time() - began, peak


def measure() -> Iterator[Ratio]:
    for work, (config, need) in SIZES.items():
        glrsim.run({**config(1), "seed": 1}, jobs=1)
        usual, large = cost(config(1)), cost(config(10))
        yield Ratio(work, f"{need} times a tenth of the size", large[0], need * usual[0])
        yield Ratio(f"{work}: peak MB", "10 times a tenth of the size", large[1], 10 * usual[1])
