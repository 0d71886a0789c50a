"""The score of Peng et al. (2020), and whole fits, against their formulas in NumPy and JAX."""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import glrsim
from benchmarks.harness import Ratio, best_time, best_times
from glrsim.conditioning.schemes import make_scheme
from glrsim.distributions.draws import Draws
from glrsim.likelihood.rows.likelihood import RowLikelihood
from glrsim.likelihood.rows.terms import RowTerm
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task

SAMPLES, ROWS = 10**6, 1_000
ITERATIONS = 100


# Each formula gives the samples' outputs as a function of `previous`, and their two weights.
# All that does not depend on the row is worked out once. A weight may still have a row's factor.
def linear(xp: Any, theta: Any, x: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    output = x[0] + theta * x[1]
    return lambda previous: output, -x[0], x[1] * (1 - x[0] ** 2)


def autoregression(xp: Any, theta: Any, x: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    return lambda previous: theta * previous + x[0], -x[0], 1 - x[0] ** 2


def queue(xp: Any, theta: Any, x: Any) -> tuple[Callable[[Any], Any], Any, Any]:
    service, interarrival = xp.exp(x[0] - 1 + theta), xp.exp(x[1] + 1)
    return lambda previous: xp.maximum(0, previous - interarrival) + service, -x[0], 1 + x[0] - x[0] ** 2


MODELS = {  # name: (title, formula, options, target against NumPy)
    "iid_linear_gaussian": ("independent data", linear, {}, 400),
    "ar1": ("AR(1)", autoregression, {}, 2_000),
    "lognormal_queue": ("lognormal queue", queue, {"change_of_variables": True}, 40),
}


def numpy_score(formula: Any, theta: float, x: np.ndarray, z: np.ndarray, previous: np.ndarray) -> np.ndarray:
    output, *weights = formula(np, theta, x)
    both = np.array(weights)
    density, slope = np.transpose(
        [both @ (output(before) <= now) for now, before in zip(z, previous, strict=True)]
    )
    with np.errstate(all="ignore"):
        return slope / density * (previous if formula is autoregression else 1)


def jax_score(formula: Any) -> Callable[..., Any] | None:
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
    try:
        import jax
    except ImportError:
        print("JAX is not installed, so its rows are left out: pip install '.[benchmark]'", file=sys.stderr)
        return None
    jax.config.update("jax_enable_x64", True)

    def score(theta: Any, x: Any, z: Any, previous: Any) -> Any:
        output, *weights = formula(jax.numpy, theta, x)
        both = jax.numpy.array(weights)
        density, slope = jax.lax.map(lambda row: both @ (output(row[1]) <= row[0]), (z, previous)).T
        return slope / density * (previous if formula is autoregression else 1)

    compiled = jax.jit(score)
    return lambda *arguments: np.asarray(compiled(*arguments))


def scores(name: str) -> Iterator[Ratio]:
    """One iteration, through the same objects as `glrsim run`."""
    title, formula, options, target = MODELS[name]
    estimator = {"name": "glr", "samples": SAMPLES, **options}
    config = {"model": name, "data": {"simulate": ROWS}, "fit": ["theta"], "estimator": estimator}
    task: Any = make_task(config, Path())
    rows, stream, theta = (
        task.plans[next(iter(task.plans))].row_model.rows(task.source.sample(Stream(1))),
        Stream(2),
        task.box.start,
    )
    likelihood, first = task.plans["glr"].glr(task.source.sample(Stream(1))), theta - 0.2
    likelihood.objective(SAMPLES, stream, groups=1)(first)  # compiles
    began = time.process_time()
    surface = likelihood.objective(SAMPLES, stream, groups=1)
    surface(first)  # the samples are sorted or indexed here, away from the value that is timed
    preparing = time.process_time() - began
    ours, found = best_time(lambda: surface(theta), repeats=20), surface(theta).scores[:, 0]

    inputs = task.plans[next(iter(task.plans))].observation.inputs
    x = np.hstack(list(Draws(inputs, SAMPLES, stream.child(0)).chunks([()] * len(inputs))))
    arguments = (theta[0], x, rows.observed, rows.context[0] if len(rows.context) else 0 * rows.observed)
    work = f"the paper's score, {title}, M=1e6, T=1,000"
    for against, baseline, least in (
        ("NumPy, looping over rows", partial(numpy_score, formula), target),
        ("the same under `jax.jit`", jax_score(formula), 5),
    ):
        if baseline:
            agree = np.allclose(baseline(*arguments), found, rtol=1e-6, equal_nan=True)
            theirs = best_time(partial(baseline, *arguments), 2, warm_up=False)
            yield Ratio(work, against, ours, theirs, least, agree)
            if least == target:
                spread = f"{title}, with the drawing and ordering of the samples spread over 100 iterations"
                yield Ratio(spread, against, ours + preparing / ITERATIONS, theirs, None, agree)
    reading = best_time(lambda: x.sum(), repeats=20)
    yield Ratio(work, "floor: reading the samples once", ours, reading)


def whole_fits() -> Iterator[Ratio]:
    """The recipe gets 1e7 samples, which bring it to about 0.01 from the exact estimate."""
    samples, free = 10**7, {"theta": {"start": 0.8, "bounds": [0.5, 2]}}
    series = np.random.default_rng(1).normal(0, 2**0.5, (8, 100))
    exact = np.sqrt(np.mean(series**2, axis=1) - 1).clip(0.5, 2)

    def distance(**settings: Any) -> float:
        fits = [glrsim.fit("iid_linear_gaussian", z, free, seed=k, **settings) for k, z in enumerate(series)]
        return float(np.sqrt(np.mean((np.array([fit.summary["estimate"][0] for fit in fits]) - exact) ** 2)))

    sa = {"method": "robbins_monro", "gain": 0.01, "iterations": ITERATIONS}
    recipe_distance = distance(estimator={"name": "glr", "samples": samples}, sa=sa)
    began = time.process_time()
    auto_distance = distance()
    ours = (time.process_time() - began) / len(series)
    x = np.random.default_rng(2).normal(size=(2, samples))
    iteration = best_time(lambda: numpy_score(linear, 1.0, x, series[0], 0 * series[0]), 2, warm_up=False)
    yield Ratio(
        f"a fit by `auto`, T=100 (RMS {auto_distance:.2g} from the exact MLE)",
        f"the paper's recipe in NumPy, M=1e7 (RMS {recipe_distance:.2g}); 100 times one iteration",
        ours,
        ITERATIONS * iteration,
        1_000,
        agree=auto_distance < 0.01,
    )


def conditional_floor() -> Ratio:
    task: Any = make_task({"model": "iid_linear_t", "data": {"simulate": ROWS}, "fit": ["theta"]}, Path())
    rows, samples = task.plans[next(iter(task.plans))].row_model.rows(task.source.sample(Stream(1))), 4_096
    scheme = make_scheme(task.plans[next(iter(task.plans))].observation, "x1")
    surface = RowLikelihood(
        [RowTerm([scheme], np.arange(ROWS), rows)], 0, ROWS, task.request.parameters
    ).objective(samples, Stream(2))
    exponents = -np.random.default_rng(1).random(samples)
    times = best_times(
        lambda: surface(task.box.start), lambda: [np.exp(exponents).sum() for _ in range(ROWS)], 50
    )
    work = "the conditional density and score, 4,096 points, T=1,000"
    return Ratio(work, "floor: one exponential for each pair", *times, 0.5)


def measure() -> Iterator[Ratio]:
    for name in MODELS:
        yield from scores(name)
    yield conditional_floor()
    yield from whole_fits()
