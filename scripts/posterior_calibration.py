"""Simulation-based calibration (Talts et al. 2018): is the truth's rank among the draws uniform?

Parameters are drawn from the prior and data from the model, both by NumPy.
Usage: python scripts/posterior_calibration.py [DATA_SETS [STUDY ...]]
"""

import sys
import warnings
from typing import Any

import numpy as np
from scipy import signal, stats

import glrsim

Case = tuple[dict[str, float], dict[str, Any], dict[str, Any], dict[str, str]]  # truth, model, data, prior


def queue(generator: np.random.Generator) -> Case:
    theta, y = generator.normal(0, 0.5), [0.0]
    for gap, service in generator.lognormal([1, theta], 1, (20, 2)):
        y.append(max(0, y[-1] - gap) + service)
    inputs = {"service": "lognormal(mu=theta, sigma=1)", "gap": "lognormal(mu=1, sigma=1)"}
    model = {"inputs": inputs, "initial": 0, "output": "max(0, previous - gap) + service"}
    return {"theta": theta}, model, {"values": y[1:]}, {"theta": "normal(0, 0.5)"}


def weibull(generator: np.random.Generator) -> Case:
    """25 lives, of which those beyond 8 are censored."""
    truth = {"shape": generator.lognormal(0.5, 0.5), "scale": generator.gamma(4, 3)}
    lives = truth["scale"] * generator.weibull(truth["shape"], 25)
    data = {
        "values": lives.clip(max=8).tolist(),
        "covariates": {"alive": (1 * (lives > 8)).tolist()},
        "censored": {"right": "alive == 1"},
    }
    model = {"inputs": {"life": "weibull(shape=shape, scale=scale)"}, "output": "life"}
    return truth, model, data, {"shape": "lognormal(mu=0.5, sigma=0.5)", "scale": "gamma(shape=4, scale=3)"}


def counts(generator: np.random.Generator) -> Case:
    """30 Poisson counts, whose log mean is a hidden autoregression."""
    truth = {"memory": generator.beta(4, 3), "step": generator.gamma(8, 0.05)}
    level = signal.lfilter([1], [1, -truth["memory"]], generator.normal(0, truth["step"], 30))
    model = {
        "inputs": {"shock": "normal(sd=step)", "n": "poisson(exp(1 + level))"},
        "state": {"level": {"initial": 0, "next": "memory * level + shock"}},
        "output": "n",
    }
    data = {"values": generator.poisson(np.exp(1 + level)).tolist()}
    return truth, model, data, {"memory": "beta(4, 3)", "step": "gamma(shape=8, scale=0.05)"}


def main(count: int, names: list[str]) -> None:
    print(
        f"| study | parameter | ranks are uniform, p | 95% intervals of {count} cover | converged |\n"
        + "|---" * 5
        + "|"
    )
    for number, study in enumerate((queue, weibull, counts)):
        ranks, converged = [], []
        for k in range(count * (not names or study.__name__ in names)):
            truth, model, data, prior = study(np.random.default_rng([number, k]))
            keys = {"model": {**model, "parameters": dict.fromkeys(truth, 0.5)}, "data": data, "prior": prior}
            result = glrsim.run(
                {"task": "posterior", **keys, "chains": 2, "precision": 0.03, "seed": k}, jobs=1
            )
            ranks.append([(result.tables["draws"][name] < x).mean() for name, x in truth.items()])
            converged.append(result.summary["converged"].all())
        for name, own in zip(truth if ranks else (), np.transpose(ranks), strict=True):
            figures = f"{stats.kstest(own, 'uniform').pvalue:.2f} | {np.mean(abs(own - 0.5) <= 0.475):.1%}"
            print(f"| {study.__name__} | {name} | {figures} | {np.mean(converged):.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    main(int(sys.argv[1]) if sys.argv[1:] else 300, sys.argv[2:])
