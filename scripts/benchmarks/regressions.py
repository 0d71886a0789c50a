"""Regressions with closed-form likelihoods, against the libraries that specialise in them.

Each side goes from a DataFrame to estimates and standard errors, in a repeated call.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import glrsim
from benchmarks.harness import Ratio, best_times

SIZES = (10_000, 100_000)
COVARIATES = 4
AGREEMENT = 0.01  # of a standard error, in the estimates and in the errors

Answer = tuple[np.ndarray, np.ndarray]


def design(rows: int) -> tuple[pd.DataFrame, np.ndarray, str, np.random.Generator]:
    """The covariates, the true linear predictor, and its expression."""
    generator = np.random.default_rng(1)
    table = pd.DataFrame({f"x{k}": generator.normal(size=rows) for k in range(1, COVARIATES + 1)})
    predictor = " + ".join(["b0", *(f"b{k} * x{k}" for k in range(1, COVARIATES + 1))])
    return table, 0.3 + table.to_numpy() @ np.linspace(-0.5, 0.5, COVARIATES), predictor, generator


def compare(
    work: str,
    law: str,
    starts: dict[str, float],
    data: dict[str, Any],
    against: str,
    theirs: Callable[[], Answer],
) -> Iterator[Ratio]:
    model = {"parameters": starts, "inputs": {"y": law}, "output": "y"}
    config = {"task": "fit", "model": model, "data": data, "fit": list(starts)}
    ours = partial(glrsim.run, config, jobs=1)
    fit, (estimate, error) = ours().summary.iloc[: len(starts)], theirs()
    gap = max(np.abs((fit.estimate - estimate) / error).max(), np.abs(fit.std_error / error - 1).max())
    yield Ratio(f"{work}, {len(data['file']):,} rows", against, *best_times(ours, theirs), 2, gap < AGREEMENT)


def as_data(values: np.ndarray, table: pd.DataFrame) -> dict[str, Any]:
    return {"file": table.assign(seen=values.astype(float)), "column": "seen"}


def generalised_linear(rows: int) -> Iterator[Ratio]:
    import statsmodels.api as sm

    table, truth, predictor, generator = design(rows)
    starts = {f"b{k}": 0.0 for k in range(COVARIATES + 1)}
    for work, law, values, kind in (
        ("logit", f"bernoulli(logistic({predictor}))", generator.logistic(truth) > 0, sm.Logit),
        ("Poisson regression", f"poisson(exp({predictor}))", generator.poisson(np.exp(truth)), sm.Poisson),
    ):

        def theirs(kind: Any = kind, values: np.ndarray = values) -> Answer:
            result = kind(values.astype(float), sm.add_constant(table.to_numpy())).fit(disp=False)
            return result.params, result.bse

        yield from compare(work, law, starts, as_data(values, table), "statsmodels", theirs)


def censored_weibull(rows: int) -> Iterator[Ratio]:
    try:
        from lifelines import WeibullAFTFitter
    except ImportError:
        print(
            "lifelines is not installed, so its rows are left out: pip install '.[benchmark]'",
            file=sys.stderr,
        )
        return
    table, truth, predictor, generator = design(rows)
    life, limit = np.exp(truth) * generator.weibull(1.5, rows), generator.exponential(3, rows)
    seen = table.assign(died=(life < limit).astype(float))
    frame = seen.assign(time=np.minimum(life, limit))

    def theirs() -> Answer:
        fitter = WeibullAFTFitter().fit(frame, "time", "died")
        order = [*(("lambda_", name) for name in ("Intercept", *table)), ("rho_", "Intercept")]
        return fitter.params_[order].to_numpy(), fitter.standard_errors_[order].to_numpy()

    starts = {f"b{k}": 0.0 for k in range(COVARIATES + 1)} | {"log_shape": 0.0}
    data = as_data(frame["time"].to_numpy(), seen) | {"censored": {"right": "died == 0"}}
    law = f"weibull(shape=exp(log_shape), scale=exp({predictor}))"
    yield from compare("censored Weibull regression", law, starts, data, "lifelines", theirs)


def predictions(rows: int) -> Iterator[Ratio]:
    """From a fit to 1,000 rows that both sides have made already."""
    import statsmodels.api as sm

    (table, truth, predictor, generator), new = design(1000), design(rows)[0]
    starts, values = {f"b{k}": 0.0 for k in range(COVARIATES + 1)} | {"s": 1}, generator.normal(truth)
    model = {"parameters": starts, "inputs": {"y": f"normal(mean={predictor}, sd=s)"}, "output": "y"}
    fit = glrsim.run({"task": "fit", "model": model, "data": as_data(values, table), "fit": list(starts)})
    other, ours = sm.OLS(values, sm.add_constant(table)).fit(), partial(fit.predict, new)

    def theirs() -> pd.DataFrame:
        return other.get_prediction(sm.add_constant(new)).summary_frame()

    agrees = np.allclose(ours()["ci_high"], theirs()["obs_ci_upper"], atol=1e-3)
    yield Ratio(f"{rows:,} predictions of a regression", "statsmodels", *best_times(ours, theirs), 1, agrees)


def measure() -> Iterator[Ratio]:
    for rows in SIZES:
        yield from generalised_linear(rows)
        yield from censored_weibull(rows)
        yield from predictions(rows)
