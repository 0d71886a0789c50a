"""Features that are used together."""

import numpy as np
import pandas as pd
import pytest
from likelihood.references import assert_is_maximum
from scipy import stats

import glrsim

pytestmark = pytest.mark.filterwarnings("ignore::glrsim.GlrsimWarning")


def fit(model, data):
    config = {"task": "fit", "model": model, "data": data, "fit": list(model["parameters"])}
    return glrsim.run({**config, "intervals": "wald", "seed": 1})


def test_two_correlated_outputs_that_are_both_censored():
    a, b = np.random.default_rng(1).multivariate_normal([0.3, 0.3], [[1, 0.6], [0.6, 1]], 80).clip(0).T
    inputs = {"x": "multivariate_normal(mean=[m, m], sd=[1, 1], correlation=rho)"}
    data = {"file": pd.DataFrame({"a": a, "b": b}), "columns": ["a", "b"]}
    z, h = np.linspace(-8, 0, 4001, retstep=True)

    def loglik(m, rho):
        high, low, sd = np.maximum(a, b), np.minimum(a, b), np.sqrt(1 - rho**2)
        given = stats.norm(m + rho * (high - m), sd)
        seen = stats.norm.pdf(high, m) * np.where(low > 0, given.pdf(low), given.cdf(0))
        neither = np.trapezoid(stats.norm.pdf(z, m) * stats.norm.cdf(0, m + rho * (z - m), sd), dx=h)
        return np.log(np.where(high > 0, seen, neither)).sum()

    model = {"parameters": {"m": 0, "rho": 0.2}, "inputs": inputs, "output": "x"}
    assert_is_maximum(fit(model, {**data, "censored": [{"left": "a <= 0"}, {"left": "b <= 0"}]}), loglik)


def test_a_compound_whose_count_follows_a_covariate():
    generator = np.random.default_rng(2)
    exposure = generator.uniform(0.2, 2, 100)
    y, n = generator.gamma(2 * generator.poisson(1.5 * exposure), 3), np.arange(1, 60)[:, None]
    inputs = {"total": "compound(count=poisson(mean=rate * exposure), size=gamma(shape=2, scale=s))"}

    def loglik(rate, s):
        some = (stats.poisson.pmf(n, rate * exposure) * stats.gamma.pdf(y, 2 * n, scale=s)).sum(0)
        return np.log(np.where(y > 0, some, np.exp(-rate * exposure))).sum()

    model = {"parameters": {"rate": 1, "s": 1}, "inputs": inputs, "output": "total"}
    assert_is_maximum(
        fit(model, {"file": pd.DataFrame({"y": y, "exposure": exposure}), "column": "y"}), loglik
    )


def test_a_service_edge_seen_through_departures_is_refused():
    model = {
        "parameters": {"longest": 7},
        "inputs": {"service": "uniform(low=1, high=longest)", "arrival": "exponential(rate=0.2)"},
        "state": {
            "stay": {"initial": 0, "next": "max(0, stay - arrival) + service"},
            "gap": {"initial": 0, "next": "max(0, arrival - stay) + service"},
        },
        "output": "gap",
    }
    with pytest.raises(glrsim.InputError, match=r"no gradient can find 'longest'.*'service' alone"):
        fit(model, {"simulate": 30})


def test_the_shortfall_of_a_count_with_a_continuous_decision():
    model = {"parameters": {"c": 1}, "inputs": {"n": "poisson(mean=4)"}, "output": "n / c + c"}
    config = {"task": "optimize", "model": model, "minimize": "shortfall(output, 0.7)", "seed": 1}
    best = glrsim.run({**config, "over": {"c": {"bounds": [0.5, 10]}}}).summary.iloc[0]
    n, q = np.arange(60), stats.poisson.ppf(0.7, 4)
    shortfall = q + stats.poisson.pmf(n, 4) @ np.maximum(n - q, 0) / 0.3
    assert best.std_error < 0.02
    assert best.estimate == pytest.approx(np.sqrt(shortfall), abs=4 * best.std_error + 1e-3)
