"""Regressions with closed-form likelihoods, against the libraries that specialise in them.

Each side goes from data in memory to estimates and standard errors. glrsim's further work in `glrsim.fit`
(reading the config, and the checks of the model) has a row of its own.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import glrsim
from benchmarks.harness import Ratio, best_time, best_times
from glrsim.data.files.options import with_frames_named
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task

ROWS = 100_000
AGREEMENT = 0.01  # of a standard error, in the estimates and in the errors

Answer = tuple[np.ndarray, np.ndarray]


def design(covariates: int) -> tuple[pd.DataFrame, np.ndarray, str, np.random.Generator]:
    """The covariates, the true linear predictor, and its expression."""
    generator = np.random.default_rng(1)
    table = pd.DataFrame({f"x{k}": generator.normal(size=ROWS) for k in range(1, covariates + 1)})
    predictor = " + ".join(["b0", *(f"b{k} * x{k}" for k in range(1, covariates + 1))])
    return table, 0.3 + table.to_numpy() @ np.linspace(-0.5, 0.5, covariates), predictor, generator


def compare(
    work: str,
    law: str,
    starts: dict[str, float],
    data: dict[str, Any],
    against: str,
    theirs: Callable[[], Answer],
    target: float,
) -> Iterator[Ratio]:
    model = {"parameters": starts, "inputs": {"y": law}, "output": "y"}
    config = {"task": "fit", "model": model, "data": data, "fit": list(starts)}
    task: Any = make_task(with_frames_named(config), Path())
    ours = partial(task.plans["auto"].fit_with_intervals, task.source.sample(Stream(1)), Stream(2))
    fit, (estimate, error) = ours(), theirs()
    gap = max(np.abs((fit.estimate - estimate) / error).max(), np.abs(fit.std_error / error - 1).max())
    (seconds, baseline), work = best_times(ours, theirs), f"{work}, {ROWS:,} rows, {len(starts)} parameters"
    yield Ratio(work, against, seconds, baseline, target, gap < AGREEMENT)
    whole = best_time(lambda: glrsim.run(config, jobs=1), 3, warm_up=False)
    yield Ratio(f"{work}, with the config and the checks", against, whole, baseline)


def as_data(values: np.ndarray, table: pd.DataFrame) -> dict[str, Any]:
    return {"file": table.assign(seen=values.astype(float)), "column": "seen"}


def generalised_linear(covariates: int) -> Iterator[Ratio]:
    import statsmodels.api as sm

    table, truth, predictor, generator = design(covariates)
    matrix, starts = sm.add_constant(table.to_numpy()), {f"b{k}": 0.0 for k in range(covariates + 1)}
    for work, law, values, kind in (
        ("logit", f"bernoulli(logistic({predictor}))", generator.logistic(truth) > 0, sm.Logit),
        ("Poisson regression", f"poisson(exp({predictor}))", generator.poisson(np.exp(truth)), sm.Poisson),
    ):

        def theirs(kind: Any = kind, values: np.ndarray = values) -> Answer:
            result = kind(values.astype(float), matrix).fit(disp=False)
            return result.params, result.bse

        yield from compare(work, law, starts, as_data(values, table), "statsmodels", theirs, 1)


def censored_weibull(covariates: int) -> Iterator[Ratio]:
    try:
        from lifelines import WeibullAFTFitter
    except ImportError:
        print(
            "lifelines is not installed, so its rows are left out: pip install '.[benchmark]'",
            file=sys.stderr,
        )
        return
    table, truth, predictor, generator = design(covariates)
    life, limit = np.exp(truth) * generator.weibull(1.5, ROWS), generator.exponential(3, ROWS)
    seen = table.assign(died=(life < limit).astype(float))
    frame = seen.assign(time=np.minimum(life, limit))

    def theirs() -> Answer:
        fitter = WeibullAFTFitter().fit(frame, "time", "died")
        order = [*(("lambda_", name) for name in ("Intercept", *table)), ("rho_", "Intercept")]
        return fitter.params_[order].to_numpy(), fitter.standard_errors_[order].to_numpy()

    starts = {f"b{k}": 0.0 for k in range(covariates + 1)} | {"log_shape": 0.0}
    data = as_data(frame["time"].to_numpy(), seen) | {"censored": {"right": "died == 0"}}
    law = f"weibull(shape=exp(log_shape), scale=exp({predictor}))"
    yield from compare("censored Weibull regression", law, starts, data, "lifelines", theirs, 3)


def measure() -> Iterator[Ratio]:
    yield from generalised_linear(4)
    yield from generalised_linear(10)
    yield from censored_weibull(4)
