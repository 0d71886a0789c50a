"""Do 95% prediction intervals hold the next observation, and derived intervals the truth?

Every data set is drawn by NumPy, and its last value is kept from the fit.
Usage: python scripts/prediction_coverage.py [DATA_SETS [STUDY ...]]
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal, stats

import glrsim

Trial = tuple[float, pd.Series]  # the truth, and the row that should hold it


def fitted(model: dict[str, Any], columns: dict[str, np.ndarray], **keys: Any) -> pd.Series:
    data = {"file": pd.DataFrame(columns), "column": "y"}
    config = {"task": "fit", "model": model, "data": data, "fit": list(model["parameters"]), "seed": 1}
    return glrsim.run(config | keys, jobs=1).summary.query("quantity in ('prediction', 'derived')").iloc[-1]


def regression(generator: np.random.Generator) -> Trial:
    """30 rows, and a new one three standard deviations from their centre."""
    x = np.append(generator.normal(size=30), 3)
    y = generator.normal(1 + 2 * x, 1.5)
    model = {
        "parameters": {"a": 0, "b": 0, "s": 1},
        "inputs": {"e": "normal(sd=s)"},
        "output": "a + b * x + e",
    }
    return y[-1], fitted(model, {"x": x[:-1], "y": y[:-1]}, predict={"covariates": {"x": [3]}})


def autoregression(generator: np.random.Generator) -> Trial:
    """50 rows with a coefficient of 0.8, and the tenth after them."""
    y = signal.lfilter([1], [1, -0.8], generator.normal(size=60))
    model = {"parameters": {"c": 0, "phi": 0.5, "s": 1}, "inputs": {"e": "normal(sd=s)"}}
    model |= {"initial": 0, "output": "c + phi * previous + e"}
    return y[-1], fitted(model, {"y": y[:50]}, predict={"steps": 10})


def regimes(generator: np.random.Generator) -> Trial:
    """200 rows of two hidden states, and the next."""
    states = [0]
    for u in generator.random(201):
        states.append(int(u < (0.1, 0.8)[states[-1]]))
    y = generator.normal(3 * np.array(states[1:]))
    model = {
        "parameters": {"enter": 0.2, "stay": 0.7, "low": 0, "high": 2, "s": 1},
        "inputs": {"u": "uniform()", "e": "normal(sd=s)"},
        "state": {"busy": {"initial": 0, "next": "u < if(busy, stay, enter)"}},
        "output": "if(busy, high, low) + e",
    }
    fit = {name: {"bounds": [0, 1]} if name in ("enter", "stay") else {} for name in model["parameters"]}
    return y[-1], fitted(model, {"y": y[:-1]}, predict={"steps": 1}, fit=fit)


def queue(generator: np.random.Generator) -> Trial:
    """The README's, with 100 customers and the fifth after them."""
    y = [0.0]
    for gap, service in generator.lognormal([1, 0], 1, (105, 2)):
        y.append(max(0, y[-1] - gap) + service)
    model = {
        "parameters": {"theta": 0},
        "inputs": {"service": "lognormal(mu=theta, sigma=1)", "gap": "lognormal(mu=1, sigma=1)"},
        "initial": 0,
        "output": "max(0, previous - gap) + service",
    }
    return y[-1], fitted(model, {"y": np.array(y[1:101])}, predict={"steps": 5})


def flood(generator: np.random.Generator) -> Trial:
    """The 0.99 quantile of a generalised extreme value law, from 50 rows."""
    law = stats.genextreme(-0.1, 100, 20)
    model = {
        "parameters": {"a": 100, "b": 20, "c": 0.1},
        "inputs": {"x": "gev(loc=a, scale=b, shape=c)"},
        "output": "x",
    }
    derived = {"flood": "a + b * ((-log(0.99))^(-c) - 1) / c"}
    return law.ppf(0.99), fitted(model, {"y": law.rvs(50, generator)}, derived=derived)


STUDIES: list[Callable[[np.random.Generator], Trial]] = [regression, autoregression, regimes, queue, flood]


def main(count: int, names: list[str]) -> None:
    print(f"| study | covered of {count:,} | too low | too high | no interval |\n" + "|---" * 5 + "|")
    for number, study in enumerate(STUDIES):
        if names and study.__name__ not in names:
            continue
        trials = []
        for k in range(count):
            try:
                truth, row = study(np.random.default_rng([number, k]))
                trials.append([truth, row["ci_low"], row["ci_high"]])
            except (glrsim.GlrsimError, IndexError):
                trials.append([np.nan] * 3)
        truth, low, high = np.array(trials, float).T
        events = (low <= truth) & (truth <= high), high < truth, low > truth, np.isnan(low) | np.isnan(high)
        print(f"| {study.__name__} | " + " | ".join(f"{x.mean():.1%}" for x in events) + " |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 2000, sys.argv[2:])
