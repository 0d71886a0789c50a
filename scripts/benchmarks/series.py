"""Fits of series by their exact likelihoods, against the library that specialises in each.

It needs `pip install arch hmmlearn statsmodels`. glrsim's time is that of a repeated `glrsim.run` on a
DataFrame, with its standard errors and checks.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import glrsim
from benchmarks.harness import Ratio, best_times

NEAR = 0.1  # standard errors, between two estimates that agree; and the relative gap between their errors
GARCH = {
    "inputs": {"z": "normal()"},
    "state": {"h": {"initial": 1, "next": "omega + alpha * (previous - mu)^2 + beta * h"}},
    "initial": "mu + 1",
    "output": "mu + sqrt(h) * z",
}
REGIMES = {
    "inputs": {"move": "bernoulli(s * p11 + (1 - s) * (1 - p00))", "z": "normal()"},
    "state": {"s": {"initial": "bernoulli(0.5)", "next": "move"}},
    "output": "if(s, m1 + s1 * z, m0 + s0 * z)",
}
TREND = {
    "inputs": {"e": "normal(sd=sqrt(noise))", "w": "normal(sd=sqrt(step))", "v": "normal(sd=sqrt(bend))"},
    "state": {
        "level": {"initial": "normal(sd=100)", "next": "level + slope + w"},
        "slope": {"initial": "normal(sd=100)", "next": "slope + v"},
    },
    "output": "level + e",
}


def case(
    model: dict[str, Any], truth: dict[str, float], start: list[float], rows: int
) -> tuple[np.ndarray, Callable[[], pd.DataFrame]]:
    """Simulated data, and our fit to them."""
    config = {
        "task": "simulate",
        "model": {**model, "parameters": truth},
        "data": {"simulate": rows},
        "seed": 1,
    }
    y = glrsim.run(config).tables["data"]["output"].to_numpy()
    started = {**model, "parameters": dict(zip(truth, start, strict=True))}
    fit = {"task": "fit", "model": started, "data": {"file": pd.DataFrame({"y": y})}, "fit": list(truth)}
    return y, lambda: glrsim.run(fit, jobs=1).summary.iloc[: len(truth)]


def agree(ours: pd.DataFrame, estimate: Any, errors: Any = None) -> bool:
    is_near = np.all(np.abs(ours.estimate - np.asarray(estimate)) < NEAR * ours.std_error)
    return bool(
        ours.converged.all()
        and is_near
        and (errors is None or np.allclose(ours.std_error, errors, rtol=NEAR))
    )


def garch(rows: int) -> Ratio:
    from arch import arch_model

    y, ours = case(GARCH, {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}, [0, 0.1, 0.1, 0.7], rows)

    def theirs() -> tuple[Any, Any]:
        found = arch_model(y).fit(disp="off", cov_type="classic", backcast=1.0)
        return found.params, found.std_err

    is_same = agree(ours(), *theirs())
    return Ratio(f"GARCH(1,1), {rows:,} rows", "arch", *best_times(ours, theirs), 2, is_same)


def regimes(rows: int) -> Iterator[Ratio]:
    from hmmlearn.hmm import GaussianHMM

    truth = {"m0": 0, "m1": 2, "s0": 0.8, "s1": 1.2, "p00": 0.95, "p11": 0.9}
    y, ours = case(REGIMES, truth, [-1, 3, 1, 1, 0.8, 0.8], rows)

    def theirs(is_tuned: bool) -> list[float]:
        options = {"init_params": "", "implementation": "scaling"} if is_tuned else {}
        model = GaussianHMM(2, n_iter=1_000, random_state=1, **options)
        if is_tuned:
            model.startprob_, model.transmat_ = np.full(2, 0.5), np.array([[0.8, 0.2], [0.2, 0.8]])
            model.means_, model.covars_ = np.array([[-1.0], [3.0]]), np.ones((2, 1))
        order = np.argsort(model.fit(y[:, None]).means_.ravel())
        found = (model.means_.ravel(), np.sqrt(model.covars_.ravel()), model.transmat_.diagonal())
        return [value for each in found for value in each[order]]

    for is_tuned, against in enumerate(("hmmlearn", "hmmlearn, by scaling from our start")):
        fit = partial(theirs, bool(is_tuned))
        work, target = f"two-state Gaussian HMM, {rows:,} rows", 2 if is_tuned else None
        is_same = agree(ours(), fit())
        yield Ratio(work, f"{against} (estimates alone)", *best_times(ours, fit), target, is_same)


def trend(rows: int) -> Ratio:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, ours = case(TREND, {"noise": 4, "step": 1, "bend": 0.01}, [1, 1, 1], rows)

    def theirs() -> tuple[Any, Any]:
        model = UnobservedComponents(y, "lltrend")
        model.initialize_known(np.zeros(2), 1e4 * np.array([[2.0, 1], [1, 1]]))
        model.loglikelihood_burn = 0
        found = model.fit([1, 1, 1], disp=False)  # from its own start it goes astray on the long series
        return found.params, found.bse

    is_same = agree(ours(), *theirs())
    return Ratio(f"local linear trend, {rows:,} rows", "statsmodels", *best_times(ours, theirs), 2, is_same)


def measure() -> Iterator[Ratio]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for rows in (2_000, 20_000):
            yield from (garch(rows), *regimes(rows), trend(rows))
