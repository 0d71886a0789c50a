"""Fits of series by their exact likelihoods, against the library that specialises in each.

It needs `pip install arch hmmlearn statsmodels`. glrsim's time is that of a whole fit with its standard
errors, from a model that has been read and derived.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import glrsim
from benchmarks.harness import Ratio, best_times
from glrsim.inference.result import Fit
from glrsim.streams import Stream
from glrsim.tasks.registry import make_task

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
) -> tuple[np.ndarray, Callable[[], Fit]]:
    """Simulated data, and our fit to them."""
    config = {
        "task": "simulate",
        "model": {**model, "parameters": truth},
        "data": {"simulate": rows},
        "seed": 1,
    }
    y = glrsim.run(config).tables["data"]["output"].to_numpy()
    started = {**model, "parameters": dict(zip(truth, start, strict=True))}
    task: Any = make_task({"model": started, "data": {"values": y.tolist()}, "fit": list(truth)}, Path())
    return y, lambda: task.plans["auto"].fit_with_intervals(task.source.layout, Stream(1))


def agree(ours: Fit, estimate: Any, errors: Any = None) -> bool:
    is_near = np.all(np.abs(ours.estimate - estimate) < NEAR * ours.std_error)
    return bool(
        ours.converged and is_near and (errors is None or np.allclose(ours.std_error, errors, rtol=NEAR))
    )


def garch() -> Ratio:
    from arch import arch_model

    y, ours = case(GARCH, {"mu": 0.05, "omega": 0.05, "alpha": 0.1, "beta": 0.85}, [0, 0.1, 0.1, 0.7], 20_000)

    def theirs() -> tuple[Any, Any]:
        found = arch_model(y).fit(disp="off", cov_type="classic", backcast=1.0)
        return found.params, found.std_err

    is_same = agree(ours(), *theirs())
    return Ratio("GARCH(1,1), 20,000 rows", "arch", *best_times(ours, theirs), 1, is_same)


def regimes() -> Iterator[Ratio]:
    from hmmlearn.hmm import GaussianHMM

    truth = {"m0": 0, "m1": 2, "s0": 0.8, "s1": 1.2, "p00": 0.95, "p11": 0.9}
    y, ours = case(REGIMES, truth, [-1, 3, 1, 1, 0.8, 0.8], 20_000)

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
        work, target = "two-state Gaussian HMM, 20,000 rows", None if is_tuned else 3
        is_same = agree(ours(), fit())
        yield Ratio(work, f"{against} (estimates alone)", *best_times(ours, fit), target, is_same)


def trend() -> Ratio:
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    y, ours = case(TREND, {"noise": 4, "step": 1, "bend": 0.01}, [1, 1, 1], 5_000)

    def theirs() -> tuple[Any, Any]:
        model = UnobservedComponents(y, "lltrend")
        model.initialize_known(np.zeros(2), 1e4 * np.array([[2.0, 1], [1, 1]]))
        model.loglikelihood_burn = 0
        found = model.fit(disp=False)
        return found.params, found.bse

    is_same = agree(ours(), *theirs())
    return Ratio("local linear trend, 5,000 rows", "statsmodels", *best_times(ours, theirs), 3, is_same)


def measure() -> Iterator[Ratio]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield from (garch(), *regimes(), trend())
