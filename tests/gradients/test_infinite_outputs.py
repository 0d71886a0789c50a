"""An output that is infinite with some probability, as the life in a cure model."""

import numpy as np
import pytest
from scipy import stats

import glrsim

LIFE = stats.weibull_min(2, scale=5)
CURE = {
    "parameters": {"p": 0.3},
    "inputs": {"cured": "bernoulli(p=p)", "life": "weibull(shape=2, scale=5)"},
    "output": "if(cured, inf, life)",
}


def assert_close(config, exact):
    rows = glrsim.run({"model": CURE, "seed": 1, **config}).summary.set_index("quantity").loc[list(exact)]
    assert (rows["std_error"] < 0.005).all()
    assert (np.abs(rows["estimate"] - list(exact.values())) <= 4.5 * rows["std_error"] + 1e-9).all()


def test_its_law_is_that_of_the_finite_part_scaled():
    exact = {"cdf": 0.7 * LIFE.cdf(4), "density": 0.7 * LIFE.pdf(4), "quantile": LIFE.ppf(0.5 / 0.7)}
    exact |= {"cdf_derivative": -LIFE.cdf(4), "density_derivative": -LIFE.pdf(4)}
    assert_close({"task": "distribution", "at": [4], "quantiles": [0.5], "wrt": ["p"]}, exact)


@pytest.mark.parametrize(("measure", "mean"), [("output < inf", 0.7), ("output == inf", 0.3)])
def test_it_can_be_compared_with_infinity(measure, mean):
    assert_close({"task": "sensitivity", "wrt": ["p"], "measure": {"mean": measure}}, {"mean": mean})


def test_one_infinite_time_is_not_before_another():
    inputs = {**CURE["inputs"], "safe": "bernoulli(p=0.5)"}
    model = {**CURE, "inputs": inputs, "output": "if(cured, inf, life) < if(safe, inf, 2 * life)"}
    assert_close({"task": "sensitivity", "model": model, "wrt": ["p"]}, {"mean": 0.7})


@pytest.mark.parametrize(
    "config",
    [
        {"task": "sensitivity", "wrt": ["p"]},
        {"task": "distribution", "quantiles": [0.8]},
        {"task": "distribution", "shortfalls": [0.5]},
    ],
)
def test_what_is_infinite_is_refused(config):
    with pytest.raises((glrsim.InputError, glrsim.RunError), match="the measure is infinite in"):
        glrsim.run({"model": CURE, "seed": 1, **config})
