"""Do a fit's default intervals cover the truth, where the likelihood is far from quadratic?

Usage: python scripts/interval_coverage.py [DATA_SETS]
"""

import sys
import warnings

import numpy as np
from scipy import stats

import glrsim

Z = stats.norm.ppf(0.975)
WEIBULL = {"shape": 1.5, "scale": 10}, "weibull(shape=shape, scale=scale)"


def censored_at(lives: np.ndarray, end: float) -> dict:
    return {
        "values": np.minimum(lives, end).tolist(),
        "covariates": {"running": (lives > end).astype(int).tolist()},
        "censored": {"right": "running == 1"},
    }


def first_failures(generator: np.random.Generator) -> dict:
    lives = np.sort(10 * generator.weibull(1.5, 100))
    return censored_at(lives, lives[4])


def fixed_time(generator: np.random.Generator) -> dict:
    """With fewer than two failures nobody would fit two parameters."""
    lives, end = 10 * generator.weibull(1.5, 100), stats.weibull_min.ppf(0.05, 1.5, scale=10)
    return censored_at(lives, end) if np.sum(lives <= end) >= 2 else fixed_time(generator)


# The true parameters, the law, and what draws a data set.
STUDIES = {
    "negative binomial, 30 rows": (
        {"size": 3, "m": 5},
        "negative_binomial(size=size, mean=m)",
        lambda generator: generator.negative_binomial(3, 3 / 8, 30),
    ),
    "Weibull, 100 lives up to a time by which 5 should end": (*WEIBULL, fixed_time),
    "Weibull, 100 lives up to the 5th end": (*WEIBULL, first_failures),
}


def main(count: int = 2000) -> None:
    print(f"| data | parameter | covered of {count:,} | by Wald's interval |\n|---|---|---|---|")
    for name, (truth, law, draw) in STUDIES.items():
        model, generator = (
            {"parameters": truth, "inputs": {"x": law}, "output": "x"},
            np.random.default_rng(1),
        )
        fits = [glrsim.fit(model, draw(generator), list(truth), seed=1).summary for _ in range(count)]
        for index, (parameter, value) in enumerate(truth.items()):
            columns = ["estimate", "std_error", "ci_low", "ci_high"]
            estimate, error, low, high = np.array([fit.loc[index, columns] for fit in fits], float).T
            covered, by_wald = (low <= value) & (value <= high), abs(estimate - value) <= Z * error
            print(f"| {name} | {parameter} | {covered.mean():.1%} | {by_wald.mean():.1%} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", glrsim.GlrsimWarning)
    main(*map(int, sys.argv[1:]))
